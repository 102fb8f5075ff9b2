"""Linearise at an AC point, solve over all steps, check in AC, repeat.

A linear model overstates how the voltage rises, and so can rule out the true optimum. Each limit is
therefore moved out by a multiple of the linearisation error on the settings checked so far, and all the
cheap combinations that this lets in go through one batch of power flows. Where they are too many to list,
`exchange` takes over.
"""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.optimise.exchange import exchange
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.refinement import Refinement

_ROUNDS_PER_STAGE = 8


class _Width(NamedTuple):
    error_share: float
    """The limits are moved out by this multiple of the linearisation error."""
    listed: int
    """The most solutions that one round checks."""


_AS_IT_IS, _WIDER, _WIDEST = _Width(0.0, 32), _Width(0.4, 256), _Width(1.5, 1024)


class Refined(NamedTuple):
    best: Dispatch
    conclusive: bool
    """Whether every cheaper combination within the widest overshoot was checked."""
    large: bool = False
    """Whether even the linear model had too many combinations for a tree."""


class _Round(NamedTuple):
    exhausted: bool
    """Whether the tree was searched to its end."""
    complete: bool
    """Whether the model has no other solution below the cutoff."""
    improved: bool = False
    covered: bool = True
    """Whether the overshoot was at least the linearisation error on all that was checked."""
    cheapest: Floats | None = None


_CUT_SHORT = _Round(exhausted=False, complete=False)


class _Stages:
    """Each returns its last round."""

    def __init__(self, work: Refinement, relaxed: Dispatch, highs: bool) -> None:
        self._work, self._relaxed, self._highs = work, relaxed, highs

    def _round(self, error_share: float, wanted: int, *, past_best: bool = False) -> _Round:
        """List the model's cheapest solutions, check them, and linearise at the best."""
        work, problem, before = self._work, self._work.problem, self._work.best
        if problem.closes_gap(before, self._relaxed) or problem.out_of_time():
            return _CUT_SHORT
        (model, overshoot), wanted = work.model(error_share), min(wanted, problem.batch_size)
        milp = model.milp(overshoot, elastic=work.elastic)
        cutoff = problem.cutoff(before) - model.offset if work.has_answer and not past_best else np.inf
        z, exhausted, _ = milp.cheapest(cutoff, wanted, milp.node_limit)
        complete = exhausted and len(z) < wanted
        if self._highs:
            from gridstep.optimise.linear.highs import solve_milp  # most solves never need it

            z = np.vstack([solve_milp(milp, cutoff, problem.deadline), z])
        work.left_unsettled = False
        if not len(z):
            return _Round(exhausted, complete)
        checked = work.check(model.settings(z))
        problem.record(work.best, "refined")
        if (improved := problem.improves(work.best, before)) or past_best:
            work.move_to_best()
        covered = bool((model.error(*checked) <= overshoot + 1e-12).all())
        return _Round(exhausted, complete, improved, covered, next(iter(checked.settings), None))

    def _cut_off_cheapest(self, last: _Round) -> bool:
        """If an incomplete list began with a setting that breaks a limit, teach the model why."""
        work, problem = self._work, self._work.problem
        if last.complete or last.cheapest is None or work.elastic:
            return False
        if (point := problem.tangent(last.cheapest)) is None or problem.judge(point).feasible:
            return False
        work.cut_off(point)
        work.point = work.point if work.best.feasible else point
        return True

    def survey(self) -> _Round:
        """One list that reaches past the best known, to learn how the model errs around the optimum."""
        last = self._round(*_AS_IT_IS, past_best=True)
        self._cut_off_cheapest(last)
        return last

    def descend(self) -> _Round:
        """The model as it is, for as long as a round improves on the best or yields a cut."""
        for _ in range(_ROUNDS_PER_STAGE):
            last = self._round(*_AS_IT_IS)
            if not last.exhausted or not (self._cut_off_cheapest(last) or last.improved):
                break
        return last

    def widen(self) -> _Round:
        """The limits moved out by a part of the error, for as long as a round improves on the best."""
        for _ in range(_ROUNDS_PER_STAGE):
            last = self._round(*_WIDER)
            if not (last.exhausted and last.improved):
                break
        return last

    def confirm(self) -> _Round:
        """By more than the error, until a complete list has no better setting and shows no larger error."""
        for _ in range(_ROUNDS_PER_STAGE):
            last = self._round(*_WIDEST)
            if not last.exhausted or (not last.improved and (last.covered or not last.complete)):
                return last
        return _CUT_SHORT


def refine(
    problem: Problem,
    relaxed: Dispatch,
    best: Dispatch,
    *,
    highs: bool = False,
    elastic: bool = False,
    start: Dispatch | None = None,
) -> Refined:
    """Improve on `best`. With `elastic`, settings that break limits compete too, at a price.

    With `highs`, each list is headed by the optimum that HiGHS finds. The first linear model is that at
    `start`, by default the relaxed optimum.
    """
    point = problem.linearisation(start or relaxed)
    if point is None or not problem.variables.candidates.undecided.any():
        return Refined(best, conclusive=point is not None)
    work = Refinement(problem, point, best, elastic=elastic)
    stages = _Stages(work, relaxed, highs)
    large = not (stages.survey().exhausted and stages.descend().exhausted)
    if not large and stages.widen().complete and stages.confirm().complete:
        return Refined(work.best, conclusive=not work.left_unsettled)
    if not problem.closes_gap(work.best, relaxed):
        exchange(work, relaxed, listed=not large and work.has_answer)
    return Refined(work.best, conclusive=False, large=large)
