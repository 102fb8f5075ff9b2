"""The second stage: the least curative moves that clear one outage, with the preventive set points fixed.

Where no moves can, the outage joins the preventive problem with curative variables of its own.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.formulation import Couplings, Formulation
from gridstep.core.variables import Candidates, Variables
from gridstep.grid.state import State
from gridstep.jobs.instant.contingencies import Contingencies
from gridstep.jobs.instant.screening import ADDED_PER_ROUND, Screening
from gridstep.optimise.enumeration import few_small_moves
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.optimise.run import run_method

_TIE_WEIGHT = 1e-2
"""In the preventive problem a curative move is free, and must not outweigh even a tie of that problem."""


class CurativeAction(NamedTuple):
    """The curative moves after one outage; if none clear it, those that come nearest."""

    setting: Floats
    """Of all controls."""
    quantities: Floats
    cleared: bool
    beyond_reach: bool
    """Whether no set points could clear the outage, even without steps."""
    size: Floats
    """Of the moves: at the table's prices, in MW, and in positions."""


class SecondStage:
    """For one state of a grid. `curative` marks the variables of `intact` that may move after an outage."""

    def __init__(
        self,
        contingencies: Contingencies,
        intact: Formulation,
        state: State,
        curative: Bools,
        pose: Callable[[Formulation], Problem],
        options: Options,
        least_moves: bool = True,
    ) -> None:
        self.least_moves = least_moves
        self._contingencies, self._intact, self._state, self._pose = contingencies, intact, state, pose
        self._options = Options("exact" if options.method == "exact" else "auto", gap=options.gap)
        variables = intact.variables
        movable = variables.candidates.upper > variables.candidates.lower
        self._curative = curative & movable & (variables.active | variables.reactive | variables.positions)
        self._independent = intact.couplings is None and not (
            intact.wiring.regulators or (movable & ~self._curative).any()
        )
        """Then the preventive set points have no bearing on whether an outage can be cured."""
        self._cures: dict[tuple[int, bytes], CurativeAction] = {}
        self.known: dict[int, Floats] = {}
        """For some outages, a setting that has cleared them."""
        self._curable: set[tuple[int, bytes]] = set()
        self.timed_out = False

    def movable(self, outage: int) -> Bools:
        movable = self._curative.copy()
        movable[self._contingencies.trips[outage].lost_controls] = False
        return movable

    def follows(self, outage: int, setting: Floats) -> Bools:
        """The preventive set points that have a bearing on whether an outage can be cured."""
        candidates = self._intact.variables.candidates
        follows: Bools = ~self.movable(outage) | (setting < candidates.lower) | (setting > candidates.upper)
        return follows | bool(self._intact.wiring.regulators)

    def _is_independent(self, setting: Floats) -> bool:
        return self._independent and self._intact.variables.candidates.admit(setting)

    def problem(self, outage: int, setting: Floats) -> Problem:
        """Moves count from the preventive set points, within each control's whole range."""
        intact, movable = self._intact, self.movable(outage)
        old, point = intact.variables, intact.scenarios[0].point
        lower, upper = np.where(movable, [old.candidates.lower, old.candidates.upper], setting)
        lower, upper = (
            np.minimum(lower, setting),
            np.maximum(upper, setting),
        )  # a plan's storage may be beyond
        candidates = Candidates(lower, upper, np.where(movable[:, None], old.candidates.levels, np.nan))
        feeds_in, consumes, reactive, positions = movable & [
            old.feeds_in,
            old.consumes,
            old.reactive,
            old.positions,
        ]
        variables = Variables(
            candidates,
            setting,
            old.price,
            old.price_up,
            feeds_in,
            consumes,
            reactive,
            positions,
            reactive_rest=setting,
        )
        if (state := self._contingencies.settled(self._state, setting)) is not self._state:
            point = self._contingencies.model.point(state)
        scenario = self._contingencies.scenario(outage, point, state, cured=True)
        problem = self._pose(Formulation(intact.wiring, variables, (scenario,), intact.couplings))
        problem.seeks_least_violation = False  # there may be a hundred outages without a cure
        return problem

    def _guess(self, problem: Problem, outage: int) -> Dispatch:
        """The best of what has cleared this outage before, and of the greatest curtailment."""
        variables = problem.variables
        guesses = [self.known.get(outage, variables.present), *variables.fallback_starts()]
        return problem.best_of(np.clip(guesses, variables.candidates.lower, variables.candidates.upper))

    def cure(self, outage: int, setting: Floats) -> CurativeAction:
        matters = setting if self.least_moves else setting[self.follows(outage, setting)]
        if (key := (outage, matters.tobytes())) not in self._cures:
            problem = self.problem(outage, setting)
            best = relaxed = few_small_moves(problem) if self.least_moves else self._guess(problem, outage)
            if not best.feasible and problem.out_of_time():
                best = relaxed = self._guess(problem, outage)
            if not best.feasible:
                outcome = run_method(problem, self._options, Dispatch.unchecked(setting))
                best, relaxed = outcome.best, outcome.relaxed
                best = best if best.feasible else problem.best(best, self._guess(problem, outage))
            if best.feasible:
                self.known[outage] = best.setting
            variables, moved = problem.variables, np.abs(best.setting - setting)
            size = [variables.cost(best.setting), moved @ variables.active, moved @ variables.positions]
            beyond_reach = self._is_independent(setting) and not (best.feasible or relaxed.feasible)
            quantities = self._contingencies.whole(problem, best.setting)
            self._cures[key] = CurativeAction(
                best.setting, quantities, best.feasible, beyond_reach, np.array(size)
            )
            self.timed_out |= problem.timed_out
        return self._cures[key]

    @staticmethod
    def in_need(screening: Screening) -> list[int]:
        """The outages that converge, and break a lasting limit unless something moves; the worst first."""
        outages = np.flatnonzero((screening.excess > 1) & np.isfinite(screening.excess))
        return sorted(outages.tolist(), key=lambda outage: -screening.excess[outage])

    def curable(self, outage: int, setting: Floats, *, relaxed: bool = False) -> bool:
        """With `relaxed`, by moves without steps."""
        if self._is_independent(setting) and outage in self.known:
            return True
        if (key := (outage, setting[self.follows(outage, setting)].tobytes())) in self._curable:
            return True
        problem = self.problem(outage, setting)
        if (guess := self._guess(problem, outage)).feasible:
            self._curable.add(key)
            return True
        if relaxed:
            return relax(problem, problem.variables.candidates, guess).feasible
        return self.cure(outage, setting).cleared

    def incurable(
        self,
        setting: Floats,
        screening: Screening,
        known: Collection[int],
        *,
        relaxed: bool = False,
        all_: bool = False,
    ) -> list[int]:
        """A few new outages that call for other preventive set points; with `all_`, any without a cure."""
        found: list[int] = []
        for outage in () if self._is_independent(setting) and not all_ else self.in_need(screening):
            if len(found) == ADDED_PER_ROUND:
                break
            if outage not in known and not self.curable(outage, setting, relaxed=relaxed):
                found.append(outage)
        return found

    def origins(self, outages: Sequence[int]) -> Ints:
        """For each variable of the `joint` formulation, the preventive one of the same control."""
        own = [np.flatnonzero(self.movable(outage)) for outage in outages]
        return np.concatenate([np.arange(len(self._curative)), *own])

    def _drives(self, outages: Sequence[int]) -> list[Ints]:
        found, first = [], len(self._curative)
        for outage in outages:
            drives, movable = np.arange(len(self._curative)), self.movable(outage)
            drives[movable], first = first + np.arange(movable.sum()), first + int(movable.sum())
            found.append(drives)
        return found

    def joint(self, preventive: Formulation, outages: Sequence[int]) -> Formulation:
        """With the lasting stage of each of these outages. The couplings hold in each of them too."""
        if not outages:
            return preventive
        origins, drives, count = self.origins(outages), self._drives(outages), len(self._curative)
        own, variables = np.arange(len(origins)) < count, preventive.variables.taking(origins)
        costs = preventive.variables.costs
        variables = replace(
            variables,
            price=variables.price * own,
            price_up=variables.price_up * own,
            costs=costs and replace(costs, polynomial=costs.polynomial[origins] * own[:, None]),
            tie_weight=np.where(own, 1.0, _TIE_WEIGHT),
        )
        point, scenarios = preventive.scenarios[0].point, list(preventive.scenarios)
        for outage, mine in zip(outages, drives, strict=True):
            scenario = self._contingencies.scenario(outage, point, self._state, cured=True)
            scenarios.append(replace(scenario, drives=mine))
        couplings = preventive.couplings
        if couplings is not None:
            matrix, stages = couplings.matrix, [np.arange(count), *drives]
            shape = (matrix.shape[0], len(origins))
            blocks = [csr_array((matrix.data, mine[matrix.indices], matrix.indptr), shape) for mine in stages]
            couplings = Couplings(
                vstack(blocks, "csr"), *(np.tile(end, len(stages)) for end in couplings[1:])
            )
        return replace(preventive, variables=variables, scenarios=tuple(scenarios), couplings=couplings)

    def learn(self, outages: Sequence[int], setting: Floats) -> None:
        """Remember the curative moves of a `joint` setting that clears the grid."""
        self.known |= {
            outage: setting[mine] for outage, mine in zip(outages, self._drives(outages), strict=True)
        }
        self._cures = {key: cure for key, cure in self._cures.items() if cure.cleared}

    def joint_setting(
        self, outages: Sequence[int], setting: Floats, cures: Mapping[int, CurativeAction]
    ) -> Floats:
        own = [(cures[o].setting if o in cures else setting)[self.movable(o)] for o in outages]
        return np.concatenate([setting, *own])
