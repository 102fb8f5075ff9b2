"""The variables of a problem, and the candidates that a method still allows them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.objective import Costs

_PER_VARIABLE = ("present", "price", "price_up", "feeds_in", "consumes", "reactive", "positions")


@dataclass(frozen=True, eq=False)
class Candidates:
    """A range for each variable and, for a stepwise one, the levels that span it."""

    lower: Floats
    upper: Floats
    levels: Floats
    """[variable, slot], ascending. NaN marks a slot that is empty or whose level was dropped."""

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
        """The variables that still have a whole range to move in."""
        return ~self.stepwise & (self.upper > self.lower)

    def admit(self, setting: Floats) -> bool:
        """Whether the relaxation over these candidates contains the setting."""
        return bool(((self.lower <= setting) & (setting <= self.upper)).all())

    def keeping(self, variable: int, slots: Bools) -> Self:
        """Allow one stepwise variable only those of its levels that `slots` marks."""
        lower, upper, levels = self.lower.copy(), self.upper.copy(), self.levels.copy()
        levels[variable, ~slots] = np.nan
        lower[variable], upper[variable] = np.fmin.reduce(levels[variable]), np.fmax.reduce(levels[variable])
        return type(self)(lower, upper, levels)

    def with_levels(self, levels: Floats) -> Self:
        """Allow only these levels, of which each stepwise variable must keep one."""
        lowest, highest = np.fmin.reduce(levels, axis=1), np.fmax.reduce(levels, axis=1)
        stepwise = self.stepwise
        return type(self)(
            np.where(stepwise, lowest, self.lower), np.where(stepwise, highest, self.upper), levels
        )

    def fixed_at(self, setting: Floats) -> Self:
        """Allow each stepwise variable only the level that it has in `setting`."""
        return type(self)(
            np.where(self.stepwise, setting, self.lower),
            np.where(self.stepwise, setting, self.upper),
            np.where(self.levels == setting[:, None], self.levels, np.nan),
        )

    def around(self, setting: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """The levels below and above. Both are the same for a value within `tolerance` of a level.

        A continuous variable keeps its value.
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
class Variables:
    """Each variable's range, levels and cost, in MW, Mvar, positions or pu. All ranges are finite."""

    candidates: Candidates
    present: Floats
    price: Floats
    """For each unit that it moves down from `present`."""
    price_up: Floats
    feeds_in: Bools
    consumes: Bools
    reactive: Bools
    positions: Bools
    """The four masks mark active feed-in, active demand, reactive power, and taps or shunts. All of these
    stay where they are unless there is a reason. Any other variable is free."""
    costs: Costs | None = None
    """Cost curves, beside the prices."""
    reactive_rest: Floats | float = 0.0
    """Where reactive power would rather be."""
    tie_weight: Floats | float = 1.0
    """How much each variable's moves count where ties are broken."""
    price_per_change: Floats | float = 0.0
    """For being anywhere but at `present`. Only the search over regimes weighs it, for set points."""

    @classmethod
    def joined(cls, parts: Sequence["Variables"], costs: Costs | None = None) -> Self:
        """One part after another. `costs` has an item for each of all their variables."""
        ranges = [part.candidates for part in parts]
        levels = np.full((sum(len(c.lower) for c in ranges), max(c.levels.shape[1] for c in ranges)), np.nan)
        first = 0
        for candidates in ranges:
            rows, slots = candidates.levels.shape
            levels[first : first + rows, :slots], first = candidates.levels, first + rows
        lower, upper = np.concatenate([c.lower for c in ranges]), np.concatenate([c.upper for c in ranges])
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _PER_VARIABLE}
        if any(np.any(part.price_per_change) for part in parts):
            columns["price_per_change"] = np.concatenate([p.price_per_change + 0 * p.price for p in parts])
        return cls(Candidates(lower, upper, levels), **columns, costs=costs)

    def taking(self, numbers: Ints) -> Self:
        """These variables, each as often as it is named, without their cost curves."""
        old = self.candidates
        candidates = Candidates(old.lower[numbers], old.upper[numbers], old.levels[numbers])
        names = _PER_VARIABLE + ("price_per_change",) * bool(np.ndim(self.price_per_change))
        return type(self)(candidates, **{name: getattr(self, name)[numbers] for name in names})

    @cached_property
    def active(self) -> Bools:
        return self.feeds_in | self.consumes

    @cached_property
    def rest(self) -> Floats:
        """Where each variable would rather be."""
        return np.where(self.reactive, self.reactive_rest, self.present)

    def cost(self, settings: Floats) -> Floats:
        """Price times movement plus the cost curves, summed, for one setting or a batch."""
        moved = settings - self.present
        cost: Floats = np.maximum(moved, 0.0) @ self.price_up - np.minimum(moved, 0.0) @ self.price
        if np.ndim(self.price_per_change):
            cost = cost + self.cost_of_changes(settings)
        return cost if self.costs is None else cost + self.costs.each(settings).sum(axis=-1)

    def cost_of_changes(self, settings: Floats) -> Floats:
        cost: Floats = ((settings != self.present) * self.price_per_change).sum(axis=-1)
        return cost

    def curtailed_mw(self, setting: Floats) -> float:
        return float(np.maximum(self.present - setting, 0.0)[self.active].sum())

    def raised_mw(self, setting: Floats) -> float:
        return float(np.maximum(setting - self.present, 0.0)[self.active].sum())

    @cached_property
    def span(self) -> Floats:
        """The width of each variable's range, with 1 for none: the scale on which it moves."""
        width = self.candidates.upper - self.candidates.lower
        return np.where(width > 0, width, 1.0)

    @cached_property
    def movement_scale(self) -> float:
        """The cost of moving the largest unit all the way at the lowest price; 0 if no move has a price."""
        prices = np.array([self.price, self.price_up])
        prices[(prices == 0) | (self.candidates.upper <= self.candidates.lower)] = np.inf
        lowest = prices.min(axis=0)
        if (power := np.isfinite(lowest) & self.active).any():
            return float(lowest[power].min() * self.span[power].max())
        return float(lowest.min()) if np.isfinite(lowest).any() else 0.0

    def neighbours(self, setting: Floats) -> Floats:
        """The settings in which one stepwise variable has moved to its next level, down or up."""
        distance = self.candidates.levels - setting[:, None]
        below = np.where(distance < 0, self.candidates.levels, -np.inf).max(axis=1, initial=-np.inf)
        above = np.where(distance > 0, self.candidates.levels, np.inf).min(axis=1, initial=np.inf)
        sides, moved = np.nonzero(np.isfinite([below, above]))
        settings = np.tile(setting, (len(moved), 1))
        settings[np.arange(len(moved)), moved] = np.array([below, above])[sides, moved]
        return settings

    def jumps(self, setting: Floats, together: int, most: int) -> Floats:
        """The settings with that many variables on other levels; empty if they could exceed `most`."""
        levels = self.candidates.levels
        variable, slot = np.nonzero(np.abs(levels - setting[:, None]) > 1e-9)
        few = math.comb(len(variable), together) <= most
        moves = np.array([*combinations(range(len(variable) * few), together)], int).reshape(-1, together)
        moves = moves[(np.diff(variable[moves]) > 0).all(axis=1)]
        settings = np.tile(setting, (len(moves), 1))
        np.put_along_axis(settings, variable[moves], levels[variable, slot][moves], axis=1)
        return settings

    def steps_back(self, setting: Floats, continuous_share: float = 0.0) -> tuple[Ints, Floats]:
        """The variables that have moved, and for each a setting in which it alone has gone one level back.

        A continuous variable goes back by the given share of its range.
        """
        candidates, reach = self.candidates, continuous_share * self.span
        away = np.clip(self.rest, candidates.lower, candidates.upper) - setting
        away *= self.active | self.reactive | self.positions
        below, above = candidates.around(setting + 1e-9 * np.sign(away), 0.0)
        level = np.where(away > 0, above, below)
        back = np.where(candidates.stepwise, level, setting + np.clip(away, -reach, reach))
        moved = np.flatnonzero(np.abs(back - setting) > 1e-9)
        settings = np.tile(setting, (len(moved), 1))
        settings[np.arange(len(moved)), moved] = back[moved]
        return moved, settings

    def fallback_starts(self) -> list[Floats]:
        """Settings to try where a power flow diverges: least feed-in, least demand, and least of both."""
        floor = np.clip(0.0, self.candidates.lower, self.candidates.upper)
        groups = [self.feeds_in, self.consumes]
        if self.feeds_in.any() and self.consumes.any():
            groups.append(self.feeds_in | self.consumes)
        return [np.where(group, floor, self.present) for group in groups if group.any()]
