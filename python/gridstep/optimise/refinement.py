"""What the stages of `refine` share: a linear model, and all that power flows have shown of it."""

from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.limits import TOLERANCE
from gridstep.core.variables import Candidates
from gridstep.optimise.linear.model import LinearModel, cuts_at
from gridstep.optimise.linear.rows import Rows
from gridstep.optimise.monitoring import Tangent
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import solve_with_fixed_steps
from gridstep.optimise.response import estimated_merits, respond

_TRUSTED_POSITIONS = 1.5
_SETTLED_PER_CHECK = 3
_KEPT_PER_CHECK = 128
_NODES = 200_000
_NODES_PER_VARIABLE = 200


class Checked(NamedTuple):
    """Settings with their power flows, none diverged."""

    settings: Floats
    quantities: Floats

    def joined(self, other: Self) -> Self:
        every = len(other.settings) // _KEPT_PER_CHECK + 1
        return type(self)(*(np.vstack([old, new[::every]]) for old, new in zip(self, other, strict=True)))


def _trusted(problem: Problem, centre: Floats) -> Candidates:
    """The candidates over which a linear model holds: taps and shunts only near their position."""
    variables, candidates = problem.variables, problem.variables.candidates
    if not variables.positions.any():
        return candidates
    far = variables.positions[:, None] & (np.abs(candidates.levels - centre[:, None]) > _TRUSTED_POSITIONS)
    return candidates.with_levels(np.where(far, np.nan, candidates.levels))


class Refinement:
    def __init__(self, problem: Problem, point: Tangent, best: Dispatch, *, elastic: bool = False) -> None:
        self.problem, self.point, self.best = problem, point, best
        self.elastic = elastic
        """Whether settings that break limits compete too, at a price."""
        self.cuts: list[Rows] = []
        self.nodes = _NODES + _NODES_PER_VARIABLE * int(problem.variables.candidates.undecided.sum())
        """How many more of them `exchange` may spend on a lower cost."""
        self.left_unsettled = False
        """Whether the last check had more promising settings than it could optimise."""
        self._has_continuous = bool(problem.variables.candidates.continuous.any())
        self._checked = Checked(point.setting[None], point.quantities[None])
        self._settled: dict[bytes, Dispatch] = {}

    @property
    def has_answer(self) -> bool:
        return self.best.feasible or self.elastic

    def model(self, error_share: float = 0.0) -> tuple[LinearModel, Floats]:
        """At `point`, and for each row an overshoot: that share of the largest error that it has shown."""
        problem = self.problem
        if len(self.point.rows) < len(problem.monitor.rows):
            self.point = problem.tangent(self.point.setting) or self.point
        model = LinearModel(problem, _trusted(problem, self.point.setting), self.point, self.cuts)
        overshoot = (0.0 if self._has_continuous else TOLERANCE) / model.rows.length
        if error_share:
            overshoot += error_share * model.error(*self._checked).max(axis=0, initial=0.0)
        return model, overshoot

    def move_to_best(self) -> None:
        if self.has_answer and (self.best.setting != self.point.setting).any():
            self.point = self.problem.linearisation(self.best) or self.point

    def cut_off(self, point: Tangent) -> None:
        """Teach the model why this point breaks a limit."""
        self.cuts.append(cuts_at(self.problem, point))

    def check(self, settings: Floats) -> Checked:
        """Run their power flows, with the continuous variables responding, and keep the best."""
        problem, candidates = self.problem, self.problem.variables.candidates
        if self._has_continuous:
            settings, quantities = respond(problem, candidates, self.point, settings, candidates.stepwise)
        else:
            quantities = problem.power_flows(settings)
        converged, self.left_unsettled = ~np.isnan(quantities[:, 0]), False
        checked = Checked(settings[converged], quantities[converged])
        if converged.any():
            problem.monitor.notice(checked.quantities)
            self._checked = self._checked.joined(checked)
            if self._has_continuous:
                self._settle_promising(checked)
            else:
                self.best = problem.best(self.best, problem.pick(*checked))
        return checked

    def settled(self, setting: Floats) -> Dispatch:
        """With the continuous variables optimised, once for each combination of levels."""
        if (key := self._levels_of(setting)) not in self._settled:
            self._settled[key] = solve_with_fixed_steps(self.problem, Dispatch.unchecked(setting))._replace(
                linearisation=None
            )
            self.best = self.problem.best(self.best, self._settled[key])
        return self._settled[key]

    def _levels_of(self, setting: Floats) -> bytes:
        return setting[self.problem.variables.candidates.stepwise].tobytes()

    def _settle_promising(self, checked: Checked) -> None:
        problem, enough = self.problem, len(self._settled) + _SETTLED_PER_CHECK
        merits = estimated_merits(problem, *checked)
        for i in np.argsort(merits, kind="stable"):
            if (
                problem.objective.movement_only
                and self.best.feasible
                and merits[i] > 1.0001 * self.best.objective
            ):
                return
            if self._levels_of(checked.settings[i]) not in self._settled:
                if len(self._settled) == enough or (self.has_answer and problem.out_of_time()):
                    self.left_unsettled = True
                    return
                self.settled(checked.settings[i])
