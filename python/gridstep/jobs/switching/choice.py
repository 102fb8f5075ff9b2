"""Choosing the topology for one state: which search runs, and how its winner gets its final set points."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.errors import InputError
from gridstep.grid.state import State
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.switching.search import Search, Trial
from gridstep.jobs.switching.sequence import safe_order
from gridstep.jobs.switching.space import Space
from gridstep.jobs.switching.trials import Trials, trial_of
from gridstep.jobs.topologies import Topologies
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.run import Outcome, run_method

CONVERTED = 16
"""Up to so many topologies are each converted by pandapower, without the closed grid's model."""
LISTED = (64, 1024)
_LISTED_BUSES = 12_000
"""All topologies are tried if together they have at most so many buses, within the range of `LISTED`."""
_CONFIRMED = 4
_AGREEMENT = 1e-3


class Optimised(NamedTuple):
    trial: Trial
    optimiser: Optimiser
    run: Run


class Finding(NamedTuple):
    topology: Bools
    order: list[int]
    """The switches to operate."""
    tried: int
    """How many topologies were optimised; 0 if a plan has chosen."""
    exhaustive: bool
    timed_out: bool


def _no_worse_than(known: Floats, problem: Problem, options: Options, start: Dispatch) -> Outcome:
    """The method, with the search's own set points to fall back on if the time is short."""
    outcome = run_method(problem, options, start)
    if len(known) != len(start.setting) or not problem.variables.candidates.admit(known):
        return outcome
    checked = problem.check(known)
    return replace(outcome, best=checked) if problem.improves(checked, outcome.best) else outcome


class Choice:
    def __init__(
        self, grid: Topologies, space: Space, state: State, options: Options, deadline: float
    ) -> None:
        self._grid, self._space, self._state, self._options = grid, space, state, options
        self._deadline = deadline
        self._best: Optimised | None = None
        self._refusal: InputError | None = None

    def make(
        self, given: Optimised | None, seconds_per_solve: float, goes_on: bool
    ) -> tuple[Optimised, Finding]:
        """`given` is the grid as it stands, if that may stay. `goes_on` is as for `Search`."""
        space, self._best = self._space, given
        listed = int(np.clip(_LISTED_BUSES // len(space.graph.is_source), *LISTED))
        topologies = space.everything(listed)
        if topologies is not None and len(topologies) <= CONVERTED:
            tried, exhaustive, timed_out = len(topologies), True, self._convert_all(topologies)
        else:
            # The winner is solved once more, which must fit into the time too.
            deadline = self._deadline - seconds_per_solve
            trials = Trials(self._grid, space, self._state, self._options, deadline)
            search = Search(space, trials, goes_on=goes_on)
            if topologies is None:
                search.explore()
                topologies = None if trials.timed_out else search.rivals(listed)
            if topologies is not None:
                search.try_all(topologies)
            self._confirm(search.ranking(), trials)
            tried, exhaustive, timed_out = search.tried, topologies is not None, trials.timed_out
        if (best := self._best) is None:
            raise self._refusal or InputError("no topology is allowed")
        order = safe_order(space.graph, best.trial.topology)
        return best, Finding(best.trial.topology, order, tried, exhaustive and not timed_out, timed_out)

    def _convert(self, topology: Bools, known: Floats | None = None) -> None:
        if (topology == self._space.graph.present).all():
            return
        try:
            optimiser = self._grid.optimiser(self._state, topology)
            optimiser.model.injections.check(self._state)
        except InputError as error:  # such as a coupler that joins generators with different voltages
            self._refusal = error
            return
        method = run_method if known is None else partial(_no_worse_than, known)
        run = optimiser.run(self._state, self._options, self._deadline, method)
        trial = trial_of(self._space, topology, optimiser, run)
        if self._best is None or trial.beats(self._best.trial):
            self._best = Optimised(trial, optimiser, run)

    def _convert_all(self, topologies: Bools) -> bool:
        """Returns whether the time ran out."""
        space, floor = self._space, -np.inf if self._grid.modelling.generator_costs else 0.0
        for topology in topologies[np.lexsort((space.operations(topologies), space.price(topologies)))]:
            if self._best is None or Trial.at_best(space, topology, floor).beats(self._best.trial):
                if self._best is not None and time.monotonic() > self._deadline:
                    return True
                self._convert(topology)
        return False

    def _confirm(self, ranking: list[Trial], trials: Trials) -> None:
        """Convert the search's winner, and the runners-up if it falls short of what the search saw."""
        for found in ranking[:_CONFIRMED]:
            if self._best is not None:
                hoped = found._replace(
                    cost=found.cost + _AGREEMENT * abs(found.cost) * (found is not ranking[0])
                )
                if not hoped.beats(self._best.trial):
                    return
            self._convert(found.topology, trials.settings[found.topology.tobytes()])
