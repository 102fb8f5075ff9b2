"""Linearise at an AC point, solve over all steps, check in AC, repeat.

A linear model overstates how the voltage rises, and so can rule out the true optimum. Each limit is
therefore moved out by a multiple of the error that the model has shown on the settings checked so far,
and all the cheap combinations that this lets in go through one batch of power flows.
"""

from typing import NamedTuple, Self

import numpy as np

from gridstep.engines.protocol import Linearisation
from gridstep.methods.linear.model import LinearModel, cuts_at
from gridstep.methods.linear.rows import Rows
from gridstep.methods.linear.search import Proposals, list_cheapest, with_highs
from gridstep.methods.problem import Dispatch, Problem
from gridstep.methods.relaxation import settle
from gridstep.methods.response import estimated_merits, respond
from gridstep.model.arrays import Floats
from gridstep.model.limits import TOLERANCE
from gridstep.model.variables import Candidates

_STAGES = ((0.0, 32), (0.4, 256), (1.5, 1024))
"""The overshoot as a multiple of the error seen, and how many combinations to check. A stage lasts as
long as it improves on the best."""
_ROUNDS = 20
_LARGE_ROUNDS = 4
"""Rounds on a model too large for the tree, once the grid is cleared. Each may take a second."""
_TRUSTED_POSITIONS = 1.5
_SETTLED_PER_ROUND = 3
_WITNESSES_PER_ROUND = 128


class Refined(NamedTuple):
    best: Dispatch
    conclusive: bool
    """Whether every cheaper combination within the widest overshoot was checked."""


class _Checked(NamedTuple):
    """Settings with their power flows, none diverged."""

    settings: Floats
    quantities: Floats

    def joined(self, other: Self) -> Self:
        every = len(other.settings) // _WITNESSES_PER_ROUND + 1
        return type(self)(*(np.vstack([old, new[::every]]) for old, new in zip(self, other, strict=True)))


def _trusted(problem: Problem, centre: Floats) -> Candidates:
    """The candidates over which a linear model holds: taps and shunts only near their position."""
    variables, candidates = problem.variables, problem.variables.candidates
    if not variables.positions.any():
        return candidates
    far = variables.positions[:, None] & (np.abs(candidates.levels - centre[:, None]) > _TRUSTED_POSITIONS)
    return candidates.with_levels(np.where(far, np.nan, candidates.levels))


class _Refinement:
    """The point of linearisation, the best so far, and all that the checks have shown of the model."""

    def __init__(self, problem: Problem, point: Linearisation, best: Dispatch, elastic: bool) -> None:
        self.problem, self.point, self.best, self._elastic = problem, point, best, elastic
        self._has_continuous = bool(problem.variables.candidates.continuous.any())
        self._witnesses = _Checked(point.setting[None], point.quantities[None])
        self._cuts: list[Rows] = []
        self._limits_needed: set[int] = set()
        self._settled: set[bytes] = set()
        self._cheapest: Floats | None = None
        self.left_unsettled = False
        """Whether the last round had more promising settings than it could optimise."""

    def round(self, factor: float, wanted: int, first: bool, always_highs: bool) -> tuple[Proposals, bool]:
        """Propose and check. Also returns whether the overshoot covered the errors that the checks showed."""
        problem, candidates = self.problem, _trusted(self.problem, self.point.setting)
        model = LinearModel(problem, candidates, self.point, self._cuts, self._limits_needed)
        overshoot = factor * model.pessimism(*self._witnesses).max(axis=0, initial=0.0)
        overshoot += 0.0 if self._has_continuous else TOLERANCE / model.rows.length
        # The first batch reaches past the best known, to learn how the model errs around the optimum.
        cutoff = problem.cutoff(self.best) if not first and (self.best.feasible or self._elastic) else np.inf
        lp = model.lp(overshoot, elastic=self._elastic)
        proposals = list_cheapest(model, lp, cutoff, min(wanted, problem.batch_size))
        if always_highs or (proposals.large and not self._elastic):
            proposals = with_highs(model, model.lp(overshoot, elastic=False), cutoff, proposals)
        self._cheapest, self.left_unsettled = None, False
        if not len(proposals.z):
            return proposals, True
        checked = self._check(model.settings(proposals.z))
        if len(checked.settings):
            self._keep_best(checked)
            self._witnesses, self._cheapest = self._witnesses.joined(checked), checked.settings[0]
        return proposals, bool((model.pessimism(*checked) <= overshoot + 1e-12).all())

    def cut_off_cheapest(self) -> bool:
        """If the last round's first proposal broke a limit, teach the model why."""
        point = None if self._cheapest is None or self._elastic else self.problem.linearise(self._cheapest)
        if point is None or self.problem.judge(point).feasible:
            return False
        self._cuts.append(cuts_at(self.problem, point))
        self.point = self.point if self.best.feasible else point
        return True

    def _check(self, settings: Floats) -> _Checked:
        candidates = self.problem.variables.candidates
        if self._has_continuous:
            settings, quantities = respond(
                self.problem, candidates, self.point, settings, candidates.stepwise
            )
        else:
            quantities = self.problem.power_flows(settings)
        converged = ~np.isnan(quantities[:, 0])
        return _Checked(settings[converged], quantities[converged])

    def _keep_best(self, checked: _Checked) -> None:
        problem = self.problem
        if not self._has_continuous:
            self.best = problem.best(self.best, problem.pick(*checked))
            return
        merits = estimated_merits(problem, *checked)
        stepwise, enough = problem.variables.candidates.stepwise, len(self._settled) + _SETTLED_PER_ROUND
        for i in np.argsort(merits, kind="stable"):
            if (
                problem.objective.movement_only
                and self.best.feasible
                and merits[i] > 1.0001 * self.best.objective
            ):
                return
            if (levels := checked.settings[i, stepwise].tobytes()) in self._settled:
                continue
            if len(self._settled) == enough:
                self.left_unsettled = True
                return
            self._settled.add(levels)
            self.best = problem.best(self.best, settle(problem, Dispatch.unchecked(checked.settings[i])))


def refine(
    problem: Problem, relaxed: Dispatch, best: Dispatch, *, always_highs: bool = False, elastic: bool = False
) -> Refined:
    """Improve on `best`. With `elastic`, settings that break limits compete too, at a price."""
    point = problem.linearisation(relaxed)
    if point is None or not problem.variables.candidates.undecided.any():
        return Refined(best, conclusive=point is not None)
    work, stage, large_rounds = _Refinement(problem, point, best, elastic), 0, 0
    for attempt in range(_ROUNDS):
        if problem.out_of_time():
            break
        before = work.best
        proposals, covered = work.round(*_STAGES[stage], attempt == 0, always_highs)
        problem.record(work.best, "refined")
        improved, large_rounds = problem.improves(work.best, before), large_rounds + proposals.large
        if large_rounds >= _LARGE_ROUNDS and (work.best.feasible or elastic):
            break
        if improved or (attempt == 0 and (work.best.feasible or elastic)):
            work.point = problem.linearisation(work.best) or work.point
        if (stage == 0 and not proposals.complete and work.cut_off_cheapest()) or improved or attempt == 0:
            continue
        if stage + 1 < len(_STAGES) and (proposals.complete or (stage == 0 and not proposals.large)):
            stage += 1
        elif covered or not proposals.complete:
            return Refined(work.best, conclusive=proposals.complete and not work.left_unsettled)
    return Refined(work.best, conclusive=False)
