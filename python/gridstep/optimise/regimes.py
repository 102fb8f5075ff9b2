"""The search over what the grid's own regulators do, whose dead bands make the power flow jump.

The settings on which they take one course form a *regime*. Within it the power flow is smooth, so any method
solves it. The search begins with the regime of the start, and goes on to those that the answers lie in, that
lie just beyond a dead band's edge, or that another set point brings about. Each answer is judged with the
regulators free. Where that breaks a limit, seeded settings around it show which other regimes are near.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from itertools import count, product
from typing import TYPE_CHECKING

import numpy as np

from gridstep.choices import PAPER_METHODS
from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.variables import Candidates
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.physics.control_loop import Course
from gridstep.physics.controlled import LEAST_ROOM, ControlledEngine

if TYPE_CHECKING:
    from gridstep.optimise.run import Outcome

Method = Callable[[Problem, Options, Dispatch], "Outcome"]

_FEW_COMBINATIONS = 1024
_FLOWS_PER_REGIME = 800
_LEAST_REGIMES = 6
_SCATTERED, _APPROACHES = 128, 6
_OVERSHOOTS = np.array([1.02, 1.5])
"""How far past an edge a probe aims, since the voltage is not linear in the setting."""


def _combinations(candidates: Candidates, variables: Ints, around: Floats) -> Floats:
    """All combinations of the levels of some variables; none if they are many."""
    if np.log(candidates.counts[variables]).sum() > np.log(_FEW_COMBINATIONS + 0.5):
        return np.zeros((0, len(around)))
    choices = list(product(*(levels[~np.isnan(levels)] for levels in candidates.levels[variables])))
    settings = np.tile(around, (len(choices), 1))
    settings[:, variables] = choices
    return settings


class _Search:
    def __init__(self, problem: Problem, engine: ControlledEngine, options: Options, method: Method) -> None:
        self._problem, self._engine, self._options, self._method = problem, engine, options, method
        least = problem.network.reading_min.copy()
        least[engine.room - problem.network.blocks.readings.start] = LEAST_ROOM
        self._guarded = replace(problem.network, reading_min=least)
        self._queue: list[tuple[float, int, Floats, Course]] = []
        self._seen: set[tuple[object, ...]] = set()
        self._order, self._rng = count(), np.random.default_rng(0)
        self._samples = self._is_wide = False
        """With very many combinations, a search within one regime's narrow edges costs more than it gains."""
        self.best: Dispatch | None = None
        self._outcome: tuple[float, Outcome, Problem] | None = None

    def _charge(self, settings: Floats) -> Floats:
        """For the set points that change, on the scale of the objective."""
        return self._problem.variables.cost_of_changes(settings) / self._problem.formulation.cost_scale

    def _merit(self, dispatch: Dispatch) -> float:
        return self._problem.merit(dispatch) + float(self._charge(dispatch.setting))

    def _may_win(self, merit: Floats | float) -> Bools:
        best = self._merit(self.best) if self.best and self.best.feasible else np.inf
        return np.asarray(merit < best - 1e-7 * abs(best) if best < np.inf else np.ones_like(merit, bool))

    def probe(self, settings: Floats, *, answers: bool = False) -> list[Course]:
        """Queue the regimes of these settings. If they are `answers`, the best of them is kept."""
        problem, found = self._problem, []
        for batch in problem.batches(settings):
            quantities, courses = self._engine.courses(batch)
            if (couplings := problem.formulation.couplings) is not None:
                quantities = np.hstack([quantities, (couplings.matrix @ batch.T).T])
            objectives, violations = (
                problem.objectives(batch, quantities),
                problem.limits.violation(quantities),
            )
            merits = objectives + self._charge(batch) + problem.penalty * violations
            for i in np.argsort(merits, kind="stable").tolist():
                key = *courses[i].key, batch[i, self._engine.set_points].tobytes()
                if key not in self._seen and (violations[i] < np.inf or not self._seen):
                    self._seen.add(key)
                    heapq.heappush(self._queue, (merits[i], next(self._order), batch[i], courses[i]))
            if answers:
                i = int(np.lexsort((merits, violations > 0))[0])
                new = Dispatch(batch[i], float(objectives[i]), float(violations[i]))
                self.best = min(
                    filter(None, (self.best, new)), key=lambda d: (not d.feasible, self._merit(d))
                )
            found += courses
        return found

    def _regime(self, anchor: Floats, course: Course, *, guarded: bool) -> Problem:
        problem, sent = self._problem, self._engine.set_points
        formulation = problem.formulation
        if len(sent):
            candidates = problem.variables.candidates
            for variable in sent.tolist():
                candidates = candidates.keeping(variable, candidates.levels[variable] == anchor[variable])
            formulation = replace(formulation, variables=replace(problem.variables, candidates=candidates))
        engine, network = (
            self._engine.following(course, guarded=guarded),
            self._guarded if guarded else problem.network,
        )
        return replace(problem, engine=engine, network=network, formulation=formulation, trace=[])

    def _solve(self, anchor: Floats, course: Course) -> Floats:
        """First without regard to the edges of the dead bands, of which most never matter."""
        problem, start = self._problem, Dispatch.unchecked(anchor)
        for guarded in (False, True):
            regime = self._regime(anchor, course, guarded=guarded)
            if self._outcome:
                start = relax(regime, regime.variables.candidates, start._replace(linearisation=None))
                if self.best and not self._merit(start) < self._merit(self.best):
                    return start.setting
            outcome, before = self._method(regime, self._options, start), self.best
            problem.timed_out |= regime.timed_out
            reached = self.probe(outcome.best.setting[None], answers=True)[0]
            is_true = reached.key == course.key
            rank = self._merit(outcome.best) if is_true or self.best is not before else np.inf
            if not self._outcome or rank < self._outcome[0]:
                self._outcome = rank, outcome, regime
            if is_true or not len(self._engine.room) or problem.out_of_time():
                break
            if self._samples and not guarded:
                self._probe_cheaper(self._scattered(outcome.best.setting))
                self._towards(outcome.best.setting)
                if self._is_wide and self.best and self.best.feasible:
                    break
        return outcome.best.setting

    def _scattered(self, origin: Floats) -> Floats:
        """Settings in which a few variables or many have other values. No unit feeds in more."""
        variables, shape = self._problem.variables, (_SCATTERED, len(origin))
        box, rng = variables.candidates, self._rng
        drawn = rng.uniform(
            box.lower, np.where(variables.active, np.maximum(origin, box.lower), box.upper), shape
        )
        drawn = np.array([box.around(one, 0.0)[0] for one in drawn])
        shares = np.geomspace(1 / len(origin), 0.5, _SCATTERED)[:, None]
        return np.where(rng.random(shape) < shares, drawn, origin)

    def _towards(self, goal: Floats) -> None:
        """Move the best answer to a cheaper setting, as far as the true power flows allow."""
        for _ in range(_APPROACHES):
            if not ((here := self.best) and here.feasible) or self._problem.out_of_time():
                return
            shares = np.geomspace(1 / len(goal), 0.9, _SCATTERED)[:, None]
            mixed = np.where(self._rng.random((_SCATTERED, len(goal))) < shares, goal, here.setting)
            self._probe_cheaper(np.unique(mixed, axis=0))
            if self.best is here:
                return

    def _cheaper(self, settings: Floats) -> Floats:
        """Those that may beat the best answer, as far as that shows without a power flow."""
        if not (objective := self._problem.objective).movement_only:
            return settings
        return settings[self._may_win(objective.of_variables(settings) + self._charge(settings))]

    def _probe_cheaper(self, settings: Floats) -> None:
        if len(settings := self._cheaper(settings)):
            self.probe(settings, answers=True)

    def _beyond_the_edges(self, origin: Floats) -> Floats:
        """For each edge of a dead band, the cheapest settings that cross it by the linear model."""
        problem, edges = self._problem, self._engine.room
        if not len(edges) or (point := self._engine.linearise(origin, edges)) is None:
            return np.zeros((0, len(origin)))
        box, slopes, objective = problem.variables.candidates, point.gradient, problem.objective
        moves = np.where(slopes > 0, box.lower, box.upper) - origin
        prices = np.where(moves > 0, objective.up, objective.down) * (moves * (origin - objective.rest) >= 0)
        order = np.argsort((prices + 1e-12 / problem.variables.span) / (np.abs(slopes) + 1e-300), axis=1)
        gains = np.take_along_axis(-slopes * moves, order, axis=1)
        needed = (point.quantities[edges] + LEAST_ROOM)[:, None] * _OVERSHOOTS[:, None, None]
        shares = np.clip((needed - gains.cumsum(axis=1) + gains) / (gains + 1e-300), 0.0, 1.0) * (gains > 0)
        settings = origin + moves * np.take_along_axis(shares, order.argsort(axis=1)[None], axis=2)
        crossing: Floats = settings[:, _OVERSHOOTS[-1] * gains.sum(axis=1) > point.quantities[edges]]
        return crossing.reshape(-1, len(origin))

    def _neighbours(self, anchor: Floats, reached: Floats) -> Floats:
        problem, sent, variables = self._problem, self._engine.set_points, self._problem.variables
        settings = [self._beyond_the_edges(anchor)]
        for variable, origin in product(sent.tolist(), (anchor, reached)):
            settings.append(_combinations(variables.candidates, np.array([variable]), origin))
        if not (self.best and self.best.feasible):
            ends = np.clip(
                variables.fallback_starts() or [anchor],
                variables.candidates.lower,
                variables.candidates.upper,
            )
            ends[:, sent] = anchor[sent]
            settings += [ends, (ends + anchor) / 2]
        found = np.vstack(settings)
        if problem.objective.movement_only:  # a probe lies beyond its edge, so a dearer one may still lead on
            found = found[
                self._may_win(problem.objective.of_variables(found) / _OVERSHOOTS[-1] + self._charge(found))
            ]
        return found

    def run(self, start: Floats) -> "Outcome":
        problem, options, candidates = self._problem, self._options, self._problem.variables.candidates
        self.probe(start[None], answers=candidates.admit(start))
        is_free = options.method not in PAPER_METHODS and problem.formulation.sharing is None
        everything = np.zeros((0, len(start)))
        if is_free:
            around = np.clip(start, candidates.lower, candidates.upper)
            combinations = _combinations(candidates, np.flatnonzero(candidates.stepwise), around)
            self._is_wide = not len(combinations) and options.method != "exact"
            everything = everything if candidates.continuous.any() else combinations
        self._samples = is_free and not len(everything)
        budget = max(problem.flow_budget // _FLOWS_PER_REGIME, _LEAST_REGIMES)
        while self._queue and not (self._outcome and problem.out_of_time()):
            if budget == 0 and options.method != "exact":
                problem.note_budget("The search over the regulators' positions")
                break
            _, _, anchor, course = heapq.heappop(self._queue)
            reached, budget = self._solve(anchor, course), budget - 1
            if len(everything):
                everything = self._cheaper(everything)
                self.probe(np.vstack([start[None][: candidates.admit(start)], everything]), answers=True)
                break
            if len(neighbours := self._neighbours(anchor, reached)):
                self.probe(neighbours)
        return self._finished()

    def _finished(self) -> "Outcome":
        """With the figures of the regime that the answer comes from."""
        assert self._outcome
        assert self.best
        problem, best, (_, outcome, regime) = self._problem, self.best, self._outcome
        problem.trace += regime.trace
        problem.has_concluded, problem.last_stall = regime.has_concluded, regime.last_stall
        problem.relaxation_cut_short = regime.relaxation_cut_short or (
            problem.timed_out and not best.feasible
        )
        relaxed = outcome.relaxed._replace(linearisation=None)
        if not best.feasible:
            relaxed = problem.check(relaxed.setting)
        elif not relaxed.feasible or self._merit(best) < self._merit(relaxed):
            relaxed = best
        rounded = best if outcome.rounded.setting is best.setting else problem.check(outcome.rounded.setting)
        return replace(outcome, best=best, relaxed=relaxed, rounded=rounded, open_objective=None)


def over_regimes(problem: Problem, options: Options, start: Dispatch, method: Method) -> "Outcome":
    """What `method` finds, on a grid with regulators too."""
    if not isinstance(problem.engine, ControlledEngine):
        return method(problem, options, start)
    return _Search(problem, problem.engine, options, method).run(start.setting)
