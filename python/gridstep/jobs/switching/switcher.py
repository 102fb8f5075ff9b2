"""Solving one state of a grid whose topology may change."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net
from gridstep.grid.state import State
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.verdict import verdict
from gridstep.jobs.switching.answer import with_switching
from gridstep.jobs.switching.choice import Choice, Finding, Solved
from gridstep.jobs.switching.models import Models
from gridstep.jobs.switching.trials import trial_of
from gridstep.optimise.options import Options
from gridstep.progress import doing
from gridstep.result import Result
from gridstep.verify.check import Check

_NO_BOUND = "No lower bound: it cannot state switching, and that of one topology holds for no other."


def require_radial(optimiser: Optimiser) -> None:
    """For a grid without switching controls: raises InputError, which names the loop, if it has one."""
    Models(optimiser.model.net, (), optimiser).space(Options(radial=True))


class Switcher:
    """Holds for every state that `optimiser`, which is that of the net as given, holds for."""

    def __init__(self, net: Net, table: Sequence[ControlRow], optimiser: Optimiser) -> None:
        self._optimiser, self._models = optimiser, Models(net, table, optimiser)

    def solve(
        self,
        state: State,
        options: Options,
        *,
        check: Check,
        net: Net = None,
        remedies: bool = True,
        notes: Sequence[str] = (),
    ) -> Result:
        """The arguments are those of `solve_state`. The grid as given has half of the time limit."""
        started, optimiser, models = time.monotonic(), self._optimiser, self._models
        switches, seconds = models.switches, math.inf if options.time_limit is None else options.time_limit
        optimiser.model.injections.check(state)
        deadline = optimiser.start_clock(state, options.time_limit)
        started = started if math.isinf(deadline) else deadline - seconds
        if options.lower_bound:
            notes, options = [*notes, _NO_BOUND], replace(options, lower_bound=False)
        may_stay = not options.radial or bool(models.space(options).admits(switches.present[None])[0])
        run = optimiser.run(state, options, started + seconds / 2)
        judged = partial(verdict, options=options, started=started, remedies=remedies, notes=notes)

        finding = Finding(switches.present, [], 1, exhaustive=True, timed_out=False)
        if not may_stay or run.outcome or run.error:
            space = models.space(options)
            given = Solved(trial_of(space, switches.present, optimiser, run), optimiser, run)
            with doing("Searching over topologies"):
                choice = Choice(models, space, state, options, started + seconds)
                best, finding = choice.make(given if may_stay else None, time.monotonic() - started)
            best.run.problem.timed_out |= finding.timed_out
        if finding.order:
            unswitched = judged(optimiser, run, check=False, remedies=False)
            net = None if net is None else switches.applied(net, finding.topology)
            result = judged(best.optimiser, best.run, check=check, net=net)
        else:
            result = unswitched = judged(optimiser, run, check=check, net=net)
        return with_switching(result, unswitched, switches, finding)
