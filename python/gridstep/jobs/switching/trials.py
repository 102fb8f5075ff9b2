"""Optimising one topology with the ordinary methods, and what that tells the search."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.state import State
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.switching.estimate import CostEstimate
from gridstep.jobs.switching.search import Trial
from gridstep.jobs.switching.space import Space
from gridstep.jobs.topologies import Topologies
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.optimise.response import relax_thoroughly
from gridstep.optimise.run import Outcome

_KEPT_RELAXATIONS = 32
_FEW_VARIABLES = 16
"""With more, looking for a better local optimum takes most of a relaxation's time."""
_FLOWS_PER_IPOPT = 500
_DIVERGED_OUTAGE = 1e9
"""In tolerances: worse than any violation, and better than an intact grid that diverges."""


def trial_of(space: Space, topology: Bools, optimiser: Optimiser, run: Run) -> Trial:
    watchlist, after = optimiser.model.watchlist, run.after
    operations = int(space.operations(topology))
    if run.error or np.isnan(after.quantities).any() or optimiser.model.runaway(after.setting):
        return Trial(topology, np.inf, np.inf, operations)
    violation = abs(run.imbalance_mw)
    if not optimiser.clear(after):
        excess = np.append(watchlist.excess(watchlist.values(after.quantities)), after.screening.excess)
        excess = np.append(excess, temporary.excess if (temporary := after.screening.temporary) else [])
        violation += float(np.clip(excess, 0.0, _DIVERGED_OUTAGE).sum())
    cost = run.problem.cost(run.outcome.best) if run.outcome else 0.0
    return Trial(topology, violation, cost + float(space.price(topology)), operations)


def _relaxation_alone(problem: Problem, options: Options, start: Dispatch) -> Outcome:
    if len(start.setting) <= _FEW_VARIABLES:
        relaxed = relax_thoroughly(problem, start)
    else:
        relaxed = relax(problem, problem.variables.candidates, start)
    return Outcome(relaxed, relaxed, relaxed)


class Trials:
    """The `Judge` of a search, on the closed grid's model."""

    def __init__(
        self,
        grid: Topologies,
        space: Space,
        state: State,
        options: Options,
        deadline: float,
    ) -> None:
        self._grid, self._topologies, self._space = grid.closed(state), grid, space
        self._state, self._options, self._deadline = state, options, deadline
        self.floor = -np.inf if self._grid.model.dispatched else 0.0
        # A dispatch by costs takes Ipopt, which is worth some hundreds of power flows.
        self.screening_is_cheap = bool(self._grid.model.dispatched) and len(space.prices) <= _FLOWS_PER_IPOPT
        self.timed_out = self._has_cleared = False
        self.settings: dict[bytes, Floats] = {}
        """The best that `optimise` found for each topology."""
        self._optimiser = lru_cache(_KEPT_RELAXATIONS)(self._optimiser_of)
        self._relaxation = lru_cache(_KEPT_RELAXATIONS)(self._run_relaxation)

    def out_of_time(self) -> bool:
        """Ask only when there is work left: a yes marks the answer as cut short."""
        return self._is_past(self._deadline)

    def time_share(self, share: float) -> Callable[[], bool]:
        return partial(self._is_past, (1 - share) * time.monotonic() + share * self._deadline)

    def _is_past(self, moment: float) -> bool:
        is_past = time.monotonic() > moment
        self.timed_out |= is_past
        return is_past

    def _run_relaxation(self, key: bytes) -> tuple[Optimiser, Run]:
        """Once a topology has resupplied all load, the others must show that only with their steps."""
        optimiser = self._optimiser(key)
        options = replace(self._options, resupply=False) if self._has_cleared else self._options
        return optimiser, optimiser.run(
            self._state, options, self._deadline, _relaxation_alone, least_moves=False
        )

    def _optimiser_of(self, key: bytes) -> Optimiser:
        topology = np.frombuffer(key, bool)
        return self._topologies.optimiser_of(self._grid.switched(topology), lambda: self._grid, topology)

    def relax(self, topology: Bools) -> Trial:
        return trial_of(self._space, topology, *self._relaxation(topology.tobytes()))

    def optimise(self, topology: Bools) -> Trial:
        optimiser = self._optimiser(topology.tobytes())
        run = optimiser.run(self._state, self._options, self._deadline, least_moves=False)
        self.timed_out |= run.problem.timed_out
        self.settings[topology.tobytes()] = run.after.setting
        trial = trial_of(self._space, topology, optimiser, run)
        self._has_cleared |= not trial.violation
        return trial

    def estimate_at(self, topology: Bools) -> CostEstimate:
        run = self._relaxation(topology.tobytes())[1]
        return CostEstimate(self._grid, self._space, topology, run)
