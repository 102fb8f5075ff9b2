"""All steps of a plan as one sparse (mixed-integer) linear program, each step linearised alone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.limits import TOLERANCE
from gridstep.optimise.linear.program import Program
from gridstep.optimise.plan.problem import Plan, PlanProblem
from gridstep.optimise.plan.stages import StepRows, StepTangent

_ROW_SCALE = 1e3
"""StepRows count in thousandths of an excess, so that HiGHS's tolerance times the penalty stays small."""
_PENALTIES = (10.0, 0.1)
"""Of a step that is to be cleared and of one that is given up, as multiples of the problem's."""
_ADDED_PER_STEP = 3
_MOST_BRANCHED_PAIRS = 256
_WINDOW_PAIRS, _MEDIUM = 12, 3000
"""Up to so many variables, a long plan gets binaries for one window of pairs after the other."""
_MOST_DIVES = 5
"""Rounds that part only the pairs that clash. The last parts them all."""
_SMALL = 800
"""Variables, up to which HiGHS may search in earnest. With some thousands, its root node takes seconds."""
_SMALL_SEARCH, _LARGE_SEARCH = (200, 0.0), (10, 1e-2)
"""The most nodes, and the relative gap."""
_NEGLIGIBLE = 1e-8


class Proposal(NamedTuple):
    setting: Floats
    states: Ints


class CoupledModel:
    """The variables within `lower` and `upper`, with their costs and couplings, around a plan."""

    def __init__(
        self, problem: PlanProblem, plan: Plan, lower: Floats, upper: Floats, given_up: Bools
    ) -> None:
        self._problem, self._plan, self._lower, self._upper = problem, plan, lower, upper
        self._dives = 0
        self._is_small = len(lower) <= _SMALL
        self._in_windows = not self._is_small and len(lower) <= _MEDIUM and not problem.chains
        self._window = np.zeros(0, np.int64)
        """The binaries of the pairs that were parted last."""
        earnest = self._is_small or self._in_windows
        self._program = Program(*(_SMALL_SEARCH if earnest else _LARGE_SEARCH), sub_milps=self._is_small)
        self._penalties = np.where(given_up, _PENALTIES[1], _PENALTIES[0]) * problem.penalty / _ROW_SCALE
        self._freed: dict[int, tuple[Ints, Ints]] = {}
        self._unwatched: dict[int, StepRows] = {}
        self._pairs = problem.exclusive

    def build(self, pieces: Mapping[int, Sequence[StepTangent]], free: Sequence[int], cuts: bool) -> None:
        """Add the `free` chains, and each step's limits: by `pieces` if it has them, else by its tangent."""
        problem, slopes = self._problem, np.zeros(len(self._lower))
        tangents = {t: tangent for t, tangent in enumerate(self._plan.tangents) if t not in pieces}
        for step, tangent in tangents.items():
            slopes[problem.stages[step].drives] = tangent.slope
        self._add_variables(slopes)
        for chain in free:
            self._add_chain(chain)
        for step, tangent in tangents.items():
            stage = problem.stages[step]
            rows = self._unwatched[step] = (
                tangent.rows.joined(stage.cuts(tangent.setting)) if cuts else tangent.rows
            )
            self._watch(step, np.isin(rows.limit, list(stage.watched)))
            self._watch_broken(step, tangent.setting)
        for step, alternatives in pieces.items():
            self._add_pieces(step, alternatives)

    def _add_variables(self, slopes: Floats) -> None:
        """They are the first columns. One that may pass its rest has another for how far it is below."""
        program, objective, lower, upper = self._program, self._problem.objective, self._lower, self._upper
        below = upper <= objective.rest
        program.columns(slopes + np.where(below, -objective.down, objective.up), lower, upper)
        kinked = np.flatnonzero(~below & (lower < objective.rest) & (objective.up > 0))
        fall = program.columns((objective.up + objective.down)[kinked], 0.0, np.inf)
        program.rows(np.column_stack([kinked, fall]), 1.0, objective.rest[kinked], np.inf)
        if self._problem.couplings is not None:
            program.matrix(*self._problem.couplings)
        # The convex hull of each exclusive pair.
        program.rows(self._pairs, 1 / self._problem.box.upper[self._pairs], -np.inf, 1.0)

    def _add_chain(self, number: int) -> None:
        """A binary for each step and state, and columns that count the moves between them."""
        program, chain = self._program, self._problem.chains[number]
        inside = (chain.values >= self._lower[chain.variables, None]) & (
            chain.values <= self._upper[chain.variables, None]
        )
        if chain.barred is not None:
            inside &= ~chain.barred
        states = np.union1d(np.flatnonzero(inside.any(axis=0)), [chain.first])
        chosen = program.columns(0.0, 0.0, inside[:, states])
        self._freed[number] = states, chosen
        program.rows(chosen, 1.0, 1.0, 1.0)
        factors = np.column_stack([chain.values[:, states], np.full(len(chosen), -1.0)])
        program.rows(np.column_stack([chosen, chain.variables]), factors, 0.0, 0.0)

        start = program.columns(0.0, states == chain.first, states == chain.first)
        both, at_once = np.hstack([chosen, np.vstack([start, chosen[:-1]])]), []
        for device, price in enumerate(self._problem.move_prices[number].T):
            taken, places = np.unique(chain.positions[states, device], return_inverse=True)
            if chain.by_distance:  # each gap between two positions is crossed upwards or downwards
                above = np.where(places > np.arange(len(taken) - 1)[:, None], np.diff(taken)[:, None], 0.0)
                rises = np.vstack([above, -above])
            else:  # each position is entered
                rises = (places == np.arange(len(taken))[:, None]).astype(float)
            at_once.append(moves := program.columns(np.outer(price, np.ones(len(rises))), 0.0, np.inf))
            for kind, rise in enumerate(rises):
                program.rows(np.column_stack([both, moves[:, kind]]), [*rise, *-rise, -1.0], -np.inf, 0.0)
            for period in np.flatnonzero(np.isfinite(budgets := chain.budgets[:, device])):
                program.rows(moves[chain.periods == period].reshape(1, -1), 1.0, -np.inf, budgets[period])
        if chain.most_at_once < np.inf:
            program.rows(np.hstack(at_once), 1.0, -np.inf, chain.most_at_once)

    def _add_elastic(self, step: int, columns: Ints, a: Floats, b: Floats) -> None:
        slack = self._program.columns(np.full(len(b), self._penalties[step]), 0.0, np.inf)
        columns = np.column_stack([np.broadcast_to(columns, a.shape), slack])
        factors = np.column_stack([_ROW_SCALE * a, np.full(len(b), -1.0)])
        self._program.rows(columns, factors, -np.inf, _ROW_SCALE * b)

    def _watch(self, step: int, chosen: Bools) -> None:
        rows, stage = self._unwatched[step], self._problem.stages[step]
        if chosen.any():
            self._add_elastic(step, stage.drives, rows.a[chosen], rows.b[chosen])
            stage.watched.update(rows.limit[chosen].tolist())
            self._unwatched[step] = rows.only(np.flatnonzero(~chosen))

    def _watch_broken(self, step: int, setting: Floats) -> bool:
        """Of hundreds of limits few ever matter, so each enters only once a solution breaks it."""
        excess = self._unwatched[step].excess(setting)
        chosen = excess > TOLERANCE / 10
        chosen[np.argsort(-excess, kind="stable")[_ADDED_PER_STEP:]] = False
        self._watch(step, chosen)
        return bool(chosen.any())

    def _add_pieces(self, step: int, pieces: Sequence[StepTangent]) -> None:
        """Balas's convex hull of a linear model for each combination of the chains' values."""
        program, problem = self._program, self._problem
        drives, settings = problem.stages[step].drives, np.array([piece.setting for piece in pieces])
        free = np.flatnonzero(problem.continuous[drives])
        held, slopes = settings.copy(), np.array([piece.slope[free] for piece in pieces])
        held[:, free] = 0.0
        costs = np.array([piece.own_cost for piece in pieces]) - (slopes * settings[:, free]).sum(axis=1)
        costs += [piece.diverged * self._penalties[step] * _ROW_SCALE for piece in pieces]
        shares, parts = program.columns(costs, 0.0, 1.0), program.columns(slopes, -np.inf, np.inf)
        program.rows(np.column_stack([parts.T, drives[free]]), [*np.ones(len(pieces)), -1.0], 0.0, 0.0)
        pairs = np.stack(np.broadcast_arrays(parts, shares[:, None]), axis=-1)
        for bound, span in ((self._lower, (0.0, np.inf)), (self._upper, (-np.inf, 0.0))):
            program.rows(pairs, np.column_stack([np.ones(len(free)), -bound[drives[free]]]), *span)
        for number, (states, chosen) in self._freed.items():
            values, taken = problem.chains[number].values[step, states], settings[:, problem.places[number]]
            distinct = np.unique(values)[:, None]
            factors = np.hstack([taken == distinct, -1.0 * (values == distinct)])
            program.rows(np.append(shares, chosen[step]), factors, 0.0, 0.0)
        program.rows(shares[None], 1.0, 1.0, 1.0)
        limits = [piece.rows for piece in pieces]
        columns = np.repeat(np.column_stack([parts, shares]), [len(rows.b) for rows in limits], axis=0)
        terms = [
            np.column_stack([r.a[:, free], r.excess(fixed)]) for r, fixed in zip(limits, held, strict=True)
        ]
        self._add_elastic(step, columns, np.vstack(terms), np.zeros(len(columns)))

    def _separate(self, setting: Floats, branch: bool) -> bool:
        """Part the exclusive pairs that are both above 0: by a binary, or by keeping the plan's choice."""
        upper, pairs = self._problem.box.upper[self._pairs], self._pairs
        shares = setting[pairs] / upper
        clash = shares.min(axis=1) > _NEGLIGIBLE
        if not clash.any():
            return False
        if branch and (self._in_windows or (self._is_small and len(pairs) <= _MOST_BRANCHED_PAIRS)):
            ahead = np.arange(len(pairs)) - clash.argmax()
            # Parting a single pair would only move the clash on to the next.
            clash = (ahead < _WINDOW_PAIRS) & (ahead >= -1) | self._is_small
            if self._in_windows:  # relax and fix
                self._program.fix(self._window, setting[self._window].round())
            first = self._window = self._program.columns(np.zeros(clash.sum()), 0.0, 1.0)
            self._program.make_whole(first)
            for side, sign in enumerate((-1.0, 1.0)):
                factors = np.column_stack([1 / upper[clash, side], np.full(len(first), sign)])
                self._program.rows(np.column_stack([pairs[clash, side], first]), factors, -np.inf, side)
        else:
            self._dives += 1
            clash |= self._dives >= _MOST_DIVES
            before = self._plan.setting[pairs] / upper
            shares = np.where(before.max(axis=1, keepdims=True) > _NEGLIGIBLE, before, shares)
            self._program.fix(pairs[clash, shares[clash].argmin(axis=1)], np.zeros(clash.sum()))
        self._pairs = pairs[~clash]
        return True

    def _grow(self, solution: Floats) -> bool:
        stages = self._problem.stages
        return sum(self._watch_broken(step, solution[stages[step].drives]) for step in self._unwatched) > 0

    def _marks(self, states: Ints) -> tuple[Ints, Floats]:
        """The binaries of the free chains, and their values for some states."""
        columns = [chosen.ravel() for _, chosen in self._freed.values()]
        marks = [(states[number][:, None] == own).ravel() for number, (own, _) in self._freed.items()]
        return np.concatenate(columns), np.concatenate(marks).astype(float)

    def solve(self, *, branch: bool) -> Proposal | None:
        """None if HiGHS finds no solution within its limits.

        Each limit or pair that a solution breaks means another solve. A large plan gets only one MILP.
        """
        problem, states = self._problem, self._plan.states.copy()
        if self._freed:  # the relaxation finds most of the limits that matter, and far sooner
            while (solution := self._program.solve(problem.deadline)) is not None and self._grow(solution):
                pass
            self._program.make_whole(self._marks(states)[0])
        while True:
            if self._freed:
                self._program.suggest(*self._marks(states))
            if (solution := self._program.solve(problem.deadline)) is None:
                return None
            for number, (own, chosen) in self._freed.items():
                states[number] = own[solution[chosen].argmax(axis=1)]
            if self._freed and not self._is_small:
                self._program.fix(*self._marks(states))
                self._freed = {}
            if not self._grow(solution) and not self._separate(solution, branch):
                return Proposal(self._tidy(solution[: len(self._lower)]), states)

    def _tidy(self, setting: Floats) -> Floats:
        """Just off its rest, a unit would count as curtailed."""
        problem = self._problem
        for mark in (problem.box.lower, problem.box.upper, np.zeros(len(setting)), problem.objective.rest):
            setting = np.where(np.abs(setting - mark) < _NEGLIGIBLE, mark, setting)
        return np.clip(setting, self._lower, self._upper)
