"""The second stage: the least curative moves that clear one outage, with the preventive set points fixed.

Where no moves can, the outage joins the preventive problem with curative variables of its own.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.core.formulation import Formulation
from gridstep.core.stacking import Scenario
from gridstep.core.variables import Candidates, Variables
from gridstep.grid.state import State
from gridstep.jobs.instant.contingencies import Contingencies
from gridstep.jobs.instant.curative_options import CurativeOption, Reconfigurations, with_few_devices
from gridstep.jobs.instant.screening import ADDED_PER_ROUND, Screening
from gridstep.optimise.enumeration import few_small_moves
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.optimise.run import run_method

MOVED = 1e-9
_MOST_RIVALS = 24
_DIGITS = 9


class CurativeAction(NamedTuple):
    """The curative moves after one outage; if none clear it, those that come nearest."""

    option: CurativeOption
    setting: Floats
    """Of all controls."""
    quantities: Floats
    """As the option's grid numbers them."""
    holds: bool
    """Whether every limit is kept."""
    beyond_reach: bool
    """Whether no set points could clear the outage, even without steps."""
    size: Floats
    """Of the moves: at the table's prices, in MW, and in positions and operations."""

    @property
    def cleared(self) -> bool:
        return self.holds and not self.option.unsupplied_mw

    @property
    def rank(self) -> tuple[float, ...]:
        return (0, self.option.unsupplied_mw, *self.size.round(_DIGITS)) if self.holds else (1,)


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
        switching: Reconfigurations | None = None,
    ) -> None:
        self.least_moves, self._switching = least_moves, switching
        self._contingencies, self._intact, self._state, self._pose = contingencies, intact, state, pose
        self._options = Options("exact" if options.method == "exact" else "auto", gap=options.gap)
        self._most = np.inf if options.max_curative_actions is None else options.max_curative_actions
        variables = intact.variables
        self._movable = variables.candidates.upper > variables.candidates.lower
        self._curative = (
            curative & self._movable & (variables.active | variables.reactive | variables.positions)
        )
        self._all_follow = bool(intact.wiring.regulators) or self._most < np.inf
        self._independent = intact.couplings is None and not (
            self._all_follow or (self._movable & ~self._curative).any()
        )
        """Then the preventive set points have no bearing on whether an outage can be cured."""
        self.has_options = switching is not None or self._most < np.inf
        self._cures: dict[tuple[object, ...], CurativeAction] = {}
        self.known: dict[int, Floats] = {}
        """For some outages, a setting that has cleared them."""
        self._curable: set[tuple[int, bytes]] = set()
        self._rivals: dict[int, list[CurativeOption]] = {}
        self.chosen: dict[int, CurativeOption] = {}
        """For the outages in the preventive problem: the option that it leaves room for."""
        self.timed_out = False

    def _unswitched(self, outage: int) -> CurativeOption:
        dark_mw = self._switching.unsupplied_mw(outage) if self._switching else 0.0
        held = np.zeros(len(self._curative), bool)
        return CurativeOption(lambda: (self._contingencies, outage), held, unsupplied_mw=dark_mw)

    def count_dark_load(self, screening: Screening, cures: Mapping[int, CurativeAction]) -> None:
        """Load that is to be resupplied counts like a broken lasting limit."""
        for outage in range(len(screening.excess)) if self._switching else ():
            option = cures[outage].option if outage in cures else self._unswitched(outage)
            screening.record_unsupplied(outage, option.unsupplied_mw)

    def movable(self, option: CurativeOption, among: Bools | None = None) -> Bools:
        contingencies, outage = option.stage()
        movable = (self._curative if among is None else among) & ~option.held
        movable[contingencies.trips[outage].lost_controls] = False
        return movable

    def follows(self, setting: Floats) -> Bools:
        """The preventive set points that have a bearing on whether an outage can be cured."""
        candidates = self._intact.variables.candidates
        follows: Bools = ~self._curative | (setting < candidates.lower) | (setting > candidates.upper)
        return follows | self._all_follow

    def _is_independent(self, setting: Floats) -> bool:
        return self._independent and self._intact.variables.candidates.admit(setting)

    def scenario(self, option: CurativeOption, state: State | None = None) -> Scenario:
        (contingencies, outage), state = option.stage(), state or self._state
        model = contingencies.model
        is_own = contingencies is self._contingencies and state is self._state
        point = self._intact.scenarios[0].point if is_own else model.point(state)
        scenario = contingencies.scenario(outage, point, state, cured=True)
        return replace(scenario, wiring=scenario.wiring or model.wiring) if option.operations else scenario

    def problem(self, option: CurativeOption, setting: Floats, among: Bools | None = None) -> Problem:
        """Moves count from the preventive set points, within each control's whole range."""
        intact, movable = self._intact, self.movable(option, among)
        old = intact.variables
        lower, upper = np.where(movable, [old.candidates.lower, old.candidates.upper], setting)
        box = np.minimum(lower, setting), np.maximum(upper, setting)  # a plan's storage may be beyond
        candidates = Candidates(box[0], box[1], np.where(movable[:, None], old.candidates.levels, np.nan))
        kinds = movable & [old.feeds_in, old.consumes, old.reactive, old.positions]
        variables = Variables(
            candidates,
            setting,
            old.price,
            old.price_up,
            kinds[0],
            kinds[1],
            kinds[2],
            kinds[3],
            reactive_rest=setting,
        )
        scenario = self.scenario(option, self._contingencies.settled(self._state, setting))
        problem = self._pose(Formulation(intact.wiring, variables, (scenario,), intact.couplings))
        problem.seeks_least_violation = False  # there may be a hundred outages without a cure
        return problem

    def _guess(self, problem: Problem, outage: int) -> Dispatch:
        """The best of what has cleared this outage before, and of the greatest curtailment."""
        variables = problem.variables
        guesses = [self.known.get(outage, variables.present), *variables.fallback_starts()]
        guesses += [variables.present] * self.has_options
        return problem.best_of(np.clip(guesses, variables.candidates.lower, variables.candidates.upper))

    def _solve(self, problem: Problem, outage: int, least_moves: bool) -> tuple[Dispatch, Dispatch]:
        """The best moves, and their relaxation."""
        box, setting = problem.variables.candidates, problem.variables.present
        if self.has_options and (
            (stays := problem.check(setting)).feasible or (box.lower == box.upper).all()
        ):
            return stays, stays
        best = relaxed = few_small_moves(problem) if least_moves else self._guess(problem, outage)
        if not best.feasible and problem.out_of_time():
            best = relaxed = self._guess(problem, outage)
        if not best.feasible:
            outcome = run_method(problem, self._options, Dispatch.unchecked(setting))
            best, relaxed = outcome.best, outcome.relaxed
            best = best if best.feasible else problem.best(best, self._guess(problem, outage))
        self.timed_out |= problem.timed_out
        return best, relaxed

    def _key(self, outage: int, setting: Floats) -> tuple[int, bytes]:
        return outage, (setting if self.least_moves else setting[self.follows(setting)]).tobytes()

    def carry_out(self, outage: int, option: CurativeOption, setting: Floats) -> CurativeAction:
        """The least moves that one option needs."""
        if (key := (*self._key(outage, setting), option.key)) not in self._cures:
            problem = self.problem(option, setting)
            best, relaxed = self._solve(problem, outage, self.least_moves)
            variables, moved = problem.variables, np.abs(best.setting - setting)
            size = np.array(
                [variables.cost(best.setting), moved @ variables.active, moved @ variables.positions]
            )
            beyond_reach = self._is_independent(setting) and not (best.feasible or relaxed.feasible)
            quantities = option.stage()[0].whole(problem, best.setting)
            size += option.price, 0, len(option.operations)
            self._cures[key] = CurativeAction(
                option, best.setting, quantities, best.feasible, beyond_reach, size
            )
            if self._cures[key].cleared:
                self.known[outage] = best.setting
        return self._cures[key]

    def _options_for(self, outage: int, setting: Floats, among: Bools) -> list[CurativeOption]:
        options = [self._unswitched(outage)]
        if self._switching:
            relief = self._intact.variables.fallback_starts() if among.any() else []
            settings = np.array([setting, *(np.where(among, end, setting) for end in relief)])
            options += self._switching.options(outage, settings, self._most)
        return sorted(options, key=lambda option: option.unsupplied_mw)

    def _within_the_cap(
        self, outage: int, option: CurativeOption, setting: Floats
    ) -> Iterator[CurativeAction]:
        action, devices = self.carry_out(outage, option, setting), self._contingencies.model.owners
        left = self._most - len(option.operations)
        if len(set(devices[np.abs(action.setting - setting) > MOVED])) <= left:
            yield action
        elif action.holds or not option.operations:
            for fewer in with_few_devices(
                option, self.problem(option, setting), devices, int(left), action.setting
            ):
                yield self.carry_out(outage, fewer, setting)

    def cure(self, outage: int, setting: Floats) -> CurativeAction:
        """The best of all options. If none keeps the limits, nothing is switched."""
        if (key := self._key(outage, setting)) not in self._cures:
            best: CurativeAction | None = None
            for option in self._options_for(outage, setting, self._curative):
                hope = 0, option.unsupplied_mw, round(option.price, _DIGITS), 0, len(option.operations)
                if best and (best.rank <= hope or (best.holds and not self.least_moves)):
                    continue
                for action in self._within_the_cap(outage, option, setting):
                    if (action.holds or not option.operations) and (not best or action.rank < best.rank):
                        best = action
            assert best
            self._cures[key] = best
        return self._cures[key]

    def rivals(self, outage: int, setting: Floats) -> list[CurativeOption]:
        """The options that resupply most and that some preventive set points leave room for, if any do."""
        if outage not in self._rivals:
            found = list(islice(self._attainable(outage, setting), _MOST_RIVALS)) if self.has_options else []
            self._rivals[outage] = found or [
                self.cure(outage, setting).option if self.has_options else self._unswitched(outage)
            ]
        return self._rivals[outage]

    def _attainable(self, outage: int, setting: Floats) -> Iterator[CurativeOption]:
        least_mw, devices = np.inf, self._contingencies.model.owners
        for option in self._options_for(outage, setting, self._movable):
            if option.unsupplied_mw > least_mw:
                return
            best = self._solve(self.problem(option, setting, self._movable), outage, False)[0]
            if best.feasible:
                least_mw, left = (
                    option.unsupplied_mw,
                    int(min(self._most - len(option.operations), len(devices))),
                )
                yield from with_few_devices(
                    option, self.problem(option, setting), devices, left, best.setting
                )

    def join(self, outages: Collection[int], setting: Floats) -> None:
        """They enter the preventive problem."""
        self.chosen = {outage: self.rivals(outage, setting)[0] for outage in outages} | self.chosen

    def suffices(self, outage: int, cure: CurativeAction) -> bool:
        """Whether other preventive set points could do no better."""
        if cure.cleared or not cure.holds:
            return cure.cleared
        return (
            self._independent
            or cure.option.unsupplied_mw <= self.rivals(outage, cure.setting)[0].unsupplied_mw
        )

    @staticmethod
    def in_need(screening: Screening) -> list[int]:
        """The outages that converge, and break a lasting limit unless something moves; the worst first."""
        outages = np.flatnonzero((screening.excess > 1) & np.isfinite(screening.excess))
        return sorted(outages.tolist(), key=lambda outage: -screening.excess[outage])

    def curable(self, outage: int, setting: Floats, *, relaxed: bool = False) -> bool:
        """With `relaxed`, by moves without steps. Options are searched for set points on steps alone."""
        if self._is_independent(setting) and outage in self.known:
            return True
        if self.has_options:
            return relaxed or self.cure(outage, setting).cleared
        if (key := (outage, setting[self.follows(setting)].tobytes())) in self._curable:
            return True
        problem = self.problem(self._unswitched(outage), setting)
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
            if outage in known or self.curable(outage, setting, relaxed=relaxed):
                continue
            if all_ or not (self.has_options and self.suffices(outage, self.cure(outage, setting))):
                found.append(outage)
        return found

    def learn(self, cures: Mapping[int, Floats]) -> None:
        """Remember the curative moves with which the preventive problem has cleared these outages."""
        self.known |= {o: setting for o, setting in cures.items() if not self.chosen[o].unsupplied_mw}
        self._cures = {key: cure for key, cure in self._cures.items() if cure.cleared or key[0] not in cures}
