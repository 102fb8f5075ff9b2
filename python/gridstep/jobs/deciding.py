"""One instant from its state to its result: the topology, the set points, and the verdict on both."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.internals import Net
from gridstep.grid.state import State
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.run import Hints, Run
from gridstep.jobs.instant.verdict import verdict
from gridstep.jobs.merging import PartRun, merged
from gridstep.jobs.switching.answer import with_switching
from gridstep.jobs.switching.choice import Choice, Finding, Optimised
from gridstep.jobs.switching.sequence import safe_order
from gridstep.jobs.switching.trials import trial_of
from gridstep.jobs.topologies import Topologies
from gridstep.optimise.options import Options
from gridstep.progress import doing
from gridstep.result import Result
from gridstep.verify.check import Check, Confirmation

_NO_BOUND = "No lower bound: it cannot state switching, and that of one topology holds for no other."

_SMALL = 16
"""Up to so many controls and outages, converting the parts takes longer than solving the whole."""


class Decision(NamedTuple):
    """The run in the chosen topology. Its state is that before any switching."""

    optimiser: Optimiser
    run: Run
    finding: Finding | None = None
    """With switching controls."""
    unswitched: "Decision | None" = None
    """If any of them is operated: what happens without that."""

    @property
    def has_searched(self) -> bool:
        return self.finding is not None and not self.finding.exhaustive

    @property
    def acts(self) -> bool:
        """Whether the grid is congested, or anything moves."""
        run = self.run
        moves = self.unswitched is not None or bool((run.after.setting != run.before.setting).any())
        return moves or not self.optimiser.clear(run.before)


def decide(
    grid: Topologies, state: State, options: Options, *, least_moves: bool = True, goes_on: bool = False
) -> Decision:
    """With switching controls, the topology as it stands has half of the time limit.

    It `goes_on` if the time step before has searched over topologies, and left the state's.
    """
    optimiser = grid.optimiser(state)
    optimiser.model.injections.check(state)
    may_stay, deadline = grid.may_stay(state, options), optimiser.start_clock(state, options.time_limit)
    size = len(grid.rows) + len(optimiser.contingencies)
    may_split = (grid.switches or len(optimiser.contingencies)) and size > _SMALL and _is_separable(options)
    if may_split and (decision := _by_parts(grid, state, options, deadline, goes_on)):
        return decision
    if not grid.switches:
        return Decision(optimiser, optimiser.run(state, options, deadline, least_moves=least_moves))
    started, present = time.monotonic(), grid.switches.topology(state)
    run = optimiser.run(state, options, (started + deadline) / 2, least_moves=least_moves)
    if may_stay and not (run.outcome or run.error):
        return Decision(optimiser, run, Finding(present, [], 1, exhaustive=True, timed_out=False))
    space = grid.space(state, options)
    given = Optimised(trial_of(space, present, optimiser, run), optimiser, run) if may_stay else None
    if given and not (
        given.trial.violation
        or given.trial.cost
        or run.problem.formulation.reading_costs
        or optimiser.model.dispatched
    ):
        return Decision(optimiser, run, Finding(present, [], 1, exhaustive=True, timed_out=False))
    # With curative switches each topology takes a search for each outage, so few are tried.
    goes_on |= grid.has_curative_switches
    with doing("Searching over topologies"):
        best, finding = Choice(grid, space, state, options, deadline).make(
            given, time.monotonic() - started, goes_on
        )
    best.run.problem.timed_out |= finding.timed_out
    return Decision(best.optimiser, best.run, finding, Decision(optimiser, run) if finding.order else None)


def _is_separable(options: Options) -> bool:
    return options.method == "auto" and not (options.balanced or options.sharing or options.lower_bound)


def _by_parts(
    grid: Topologies, state: State, options: Options, deadline: float, goes_on: bool
) -> Decision | None:
    """None if the grid is one part, or if its parts together switch more than they may."""
    if not (parts := grid.parts(state)):
        return None
    topology, runs, stays, findings = grid.switches.topology(state), [], [], []
    for left, (part, rows, own) in zip(range(len(parts), 0, -1), parts, strict=True):
        seconds = None if deadline == np.inf else max(deadline - time.monotonic(), 0.0) / left
        limited = replace(options, time_limit=seconds, radial=options.radial and bool(part.switches))
        optimiser, run, finding, before = decide(part, own, limited, least_moves=False, goes_on=goes_on)
        runs.append(PartRun(optimiser, run, rows))
        stays.append(PartRun(*before[:2], rows) if before else runs[-1])
        if finding:
            topology[np.isin(grid.switches.places, rows)] = finding.topology
            findings.append(finding)
    order = [
        int(np.flatnonzero(np.isin(grid.switches.places, rows))[switch])
        for (part, rows, _), finding in zip((p for p in parts if p[0].switches), findings, strict=True)
        for switch in finding.order
    ]
    if options.max_switchings is not None and len(order) > options.max_switchings:
        return None
    is_exhaustive, timed_out = all(f.exhaustive for f in findings), any(f.timed_out for f in findings)
    finding = (
        Finding(topology, order, sum(f.tried for f in findings), is_exhaustive, timed_out)
        if findings
        else None
    )
    given, optimiser = grid.optimiser(state), grid.optimiser(state, topology)
    unswitched = Decision(given, merged(given, state, options, stays)) if order else None
    return Decision(optimiser, merged(optimiser, state, options, runs), finding, unswitched)


def carry_out(
    grid: Topologies, state: State, topology: Bools, setting: Floats, options: Options, hints: Hints
) -> Decision:
    """What happens under a topology and set points that a plan has chosen."""
    optimiser, finding, unswitched = grid.optimiser(state, topology), None, None
    if grid.switches:
        order = (
            safe_order(grid.graph(state), topology)
            if (topology != grid.switches.topology(state)).any()
            else []
        )
        finding = Finding(topology, order, 0, exhaustive=False, timed_out=False)
        if order:
            before = grid.optimiser(state)
            unswitched = Decision(before, before.given(state, before.model.present(state), options, Hints()))
    return Decision(optimiser, optimiser.given(state, setting, options, hints), finding, unswitched)


def result_of(
    grid: Topologies,
    decision: Decision,
    options: Options,
    started: float,
    *,
    check: Check | Confirmation,
    net: Net = None,
    remedies: bool = True,
    notes: Sequence[str] = (),
) -> Result:
    """`net` is the user's own net in the decision's state, if any. `started` is by `time.monotonic`."""
    optimiser, run, finding, unswitched = decision
    if finding and options.lower_bound:
        notes, options = [*notes, _NO_BOUND], replace(options, lower_bound=False)
    judged = partial(verdict, options=options, started=started, notes=notes)
    before = unswitched and judged(unswitched.optimiser, unswitched.run, check=False, remedies=False)
    result = judged(optimiser, run, check=check, net=net, remedies=remedies)
    return with_switching(result, before or result, grid, finding) if finding else result


def solve_instant(grid: Topologies, state: State, options: Options, **more: Any) -> Result:
    """`more` are the keywords of `result_of`."""
    started = time.monotonic()
    return result_of(grid, decide(grid, state, options), options, started, **more)
