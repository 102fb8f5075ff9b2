"""The scalar controls at one time step, and the candidates that a method still allows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gridstep.model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Candidates:
    """A range for each control and, for a stepwise one, the levels that span it."""

    lower: Floats
    upper: Floats
    levels: Floats
    """[control, slot], ascending. NaN marks a slot that is empty or whose level was dropped."""

    @cached_property
    def counts(self) -> Floats:
        counts: Floats = (~np.isnan(self.levels)).sum(axis=1).astype(float)
        return counts

    @property
    def stepwise(self) -> Bools:
        return self.counts > 0

    @property
    def undecided(self) -> Bools:
        return self.counts > 1

    @property
    def continuous(self) -> Bools:
        """The controls that still have a whole range to move in."""
        return ~self.stepwise & (self.upper > self.lower)

    def admit(self, setting: Floats) -> bool:
        """Whether the relaxation over these candidates contains the setting."""
        return bool(((self.lower <= setting) & (setting <= self.upper)).all())

    def keeping(self, control: int, slots: Bools) -> Self:
        """Allow one stepwise control only those of its levels that `slots` marks."""
        lower, upper, levels = self.lower.copy(), self.upper.copy(), self.levels.copy()
        levels[control, ~slots] = np.nan
        lower[control], upper[control] = np.fmin.reduce(levels[control]), np.fmax.reduce(levels[control])
        return type(self)(lower, upper, levels)

    def with_levels(self, levels: Floats) -> Self:
        """Allow only these levels, of which each stepwise control must keep one."""
        lowest, highest = np.fmin.reduce(levels, axis=1), np.fmax.reduce(levels, axis=1)
        stepwise = self.stepwise
        return type(self)(
            np.where(stepwise, lowest, self.lower), np.where(stepwise, highest, self.upper), levels
        )

    def fixed_at(self, setting: Floats) -> Self:
        """Allow each stepwise control only the level that it has in `setting`."""
        return type(self)(
            np.where(self.stepwise, setting, self.lower),
            np.where(self.stepwise, setting, self.upper),
            np.where(self.levels == setting[:, None], self.levels, np.nan),
        )

    def around(self, setting: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The levels below and above. Both are the same for a value within `tolerance` of a level.

        A continuous control keeps its value.
        """
        distance = self.levels - setting[:, None]
        below = np.where(distance <= 0, self.levels, -np.inf).max(axis=1, initial=-np.inf)
        above = np.where(distance >= 0, self.levels, np.inf).min(axis=1, initial=np.inf)
        nearest = np.where(setting - below <= above - setting, below, above)
        settled = (np.abs(nearest - setting) <= tolerance) | np.isinf(below) | np.isinf(above)
        only = np.where(self.stepwise, nearest, setting)
        single = settled | ~self.stepwise
        return np.where(single, only, below), np.where(single, only, above)


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ weight · |x − rest|, plus a polynomial in each control where generator costs are minimised.

    The weights are the prices, normalised, plus the small terms that break ties. All are positive
    unless there is a polynomial.
    """

    weight: Floats
    rest: Floats
    polynomial: Floats | None = None
    """[control, power], in ascending powers. Only `Engine.relax` reads it."""

    def __call__(self, settings: Floats) -> Floats:
        value: Floats = np.abs(settings - self.rest) @ self.weight
        return value


# Ties are broken by weights so small that they give up at most this share of the cost of curtailing the
# largest unit completely at the lowest price.
_TIE_PER_MOVE = 1e-5
_TIE_PER_REACTIVE_RANGE = 2e-6
_TIE_BY_ORDER = 1e-7


@dataclass(frozen=True, eq=False)
class Controls:
    """Each control's range, levels and price, in MW, Mvar or positions."""

    candidates: Candidates
    present: Floats
    price: Floats
    feeds_in: Bools
    consumes: Bools
    reactive: Bools
    """The three masks mark the controls of active feed-in, of active demand and of reactive power.
    The rest are positions."""

    @cached_property
    def positions(self) -> Bools:
        return ~(self.feeds_in | self.consumes | self.reactive)

    def cost(self, settings: Floats) -> Floats:
        """Price times movement, summed, for one setting or a batch."""
        cost: Floats = np.abs(settings - self.present) @ self.price
        return cost

    def curtailed_mw(self, setting: Floats) -> float:
        return float(np.abs(setting - self.present)[self.feeds_in | self.consumes].sum())

    @cached_property
    def span(self) -> Floats:
        """The width of each control's range, with 1 for none: the scale on which it moves."""
        width = self.candidates.upper - self.candidates.lower
        return np.where(width > 0, width, 1.0)

    @cached_property
    def cost_scale(self) -> float:
        """The cost that the objective counts as 1, so that the dispatch is the same in any currency."""
        priced = (self.price > 0) & (self.candidates.upper > self.candidates.lower)
        power = priced & (self.feeds_in | self.consumes)
        if power.any():
            return float(self.price[power].min() * self.span[power].max())
        return float(self.price[priced].min()) if priced.any() else 1.0

    @cached_property
    def objective(self) -> Objective:
        power = self.feeds_in | self.consumes
        tie = np.where(self.reactive, _TIE_PER_REACTIVE_RANGE / self.span, _TIE_PER_MOVE)
        if power.any():
            tie[power] = np.where(self.price[power] > 0, 0.0, 10 * _TIE_PER_MOVE / self.span[power].max())
        # Equal devices would otherwise be chosen by rounding errors. The first in the table moves first.
        order = 1 + _TIE_BY_ORDER * np.arange(len(tie)) / max(len(tie), 1)
        weight = (self.price / self.cost_scale + tie) * order
        return Objective(weight, np.where(self.reactive, 0.0, self.present))

    def steps_back(self, setting: Floats, continuous_share: float = 0.0) -> tuple[Ints, Floats]:
        """The controls that have moved, and for each a setting in which it alone has gone one level back.

        A continuous control goes back by the given share of its range.
        """
        candidates, reach = self.candidates, continuous_share * self.span
        away = np.clip(self.objective.rest, candidates.lower, candidates.upper) - setting
        below, above = candidates.around(setting + 1e-9 * np.sign(away), 0.0)
        level = np.where(away > 0, above, below)
        back = np.where(candidates.stepwise, level, setting + np.clip(away, -reach, reach))
        moved = np.flatnonzero(np.abs(back - setting) > 1e-9)
        settings = np.tile(setting, (len(moved), 1))
        settings[np.arange(len(moved)), moved] = back[moved]
        return moved, settings

    def retreats(self) -> list[Floats]:
        """Settings to try where a power flow diverges: least feed-in, least demand, and least of both."""
        floor = np.clip(0.0, self.candidates.lower, self.candidates.upper)
        groups = [self.feeds_in, self.consumes]
        if self.feeds_in.any() and self.consumes.any():
            groups.append(self.feeds_in | self.consumes)
        return [np.where(group, floor, self.present) for group in groups if group.any()]
