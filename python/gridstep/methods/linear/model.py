"""The mixed-integer problem, linearised at one power flow."""

from typing import NamedTuple, Protocol

import numpy as np

from gridstep.engines.protocol import Linearisation
from gridstep.methods.linear.rows import corrected, find_rows
from gridstep.methods.linear.simplex import Lp, new_lp
from gridstep.methods.problem import Problem
from gridstep.model.arrays import Floats


class LinearModel:
    def __init__(self, problem: Problem, point: Linearisation) -> None:
        self.problem, candidates = problem, problem.controls.candidates
        self.rows = find_rows(problem.frame, *point, candidates.lower, candidates.upper)
        self._levels = np.sort(candidates.levels, axis=1)  # NaN sorts last
        self.levels = np.ascontiguousarray(self.scaled(self._levels.T).T)
        self.counts = candidates.counts.astype(np.int64)

    def scaled(self, settings: Floats) -> Floats:
        return (settings - self.problem.frame.rest) / self.problem.frame.span

    def settings(self, z: Floats) -> Floats:
        """The settings for a batch of the LP's solutions, each stepwise control exactly on its level."""
        frame, candidates = self.problem.frame, self.problem.controls.candidates
        x = np.clip(frame.rest + z * frame.span, candidates.lower, candidates.upper)
        slots = ((self._levels[:, :-1] + self._levels[:, 1:]) / 2 < x[:, :, None]).sum(axis=2)
        return np.where(candidates.stepwise, self._levels[np.arange(len(self.counts)), slots], x)

    def lp(self, overshoot: Floats, *, elastic: bool) -> Lp:
        """The relaxation, with each limit moved out by its overshoot. Elastic limits may break, at a price."""
        frame, candidates, rows = self.problem.frame, self.problem.controls.candidates, self.rows
        penalty = rows.length * (self.problem.penalty if elastic else np.inf)
        box = self.scaled(candidates.lower), self.scaled(candidates.upper)
        return new_lp(rows.a, rows.b + overshoot, penalty, frame.weight, *box)

    def pessimism(self, settings: Floats, quantities: Floats) -> Floats:
        """[setting, row]: by how much the model puts each setting nearer the limit than its flow does."""
        rows = self.rows
        actual = (quantities[:, rows.quantity] - rows.limit) * rows.per_quantity
        pessimism: Floats = self.scaled(settings) @ rows.a.T - rows.b - actual
        return pessimism

    def corrected(self, settings: Floats, quantities: Floats) -> Floats:
        """Move the continuous controls of each setting to where its own power flow says they belong."""
        problem, candidates = self.problem, self.problem.controls.candidates
        lower, upper = (
            np.where(candidates.stepwise, settings, end) for end in (candidates.lower, candidates.upper)
        )
        return corrected(problem.frame, self.rows, settings, quantities, lower, upper, problem.penalty)


class Proposals(NamedTuple):
    """Solutions of the linear model, as z. `complete` says that it has no others below the cutoff."""

    z: Floats
    complete: bool
    proven: bool
    """Whether the search ran to its end, so that the cheapest solution is among these."""


class Search(Protocol):
    def __call__(self, model: LinearModel, lp: Lp, cutoff: float, wanted: int) -> Proposals: ...
