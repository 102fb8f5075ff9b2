"""What is minimised: a price on each variable's movement, and convex cost curves."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Floats, Ints


class CostCurve(NamedTuple):
    """A polynomial in v, plus rise · max(0, v − at) for each kink."""

    polynomial: tuple[float, ...] = ()
    """In ascending powers."""
    kinks: tuple[tuple[float, float], ...] = ()
    """(at, rise). No rise is negative, which makes the piecewise-linear part convex."""

    def of_multiple(self, factor: float) -> "CostCurve":
        """The same cost as a function of x, where v = factor · x."""
        terms = [c * factor**power for power, c in enumerate((*self.polynomial, 0.0, 0.0))]
        for at, rise in self.kinks:
            if factor < 0:  # max(0, u) = u + max(0, −u)
                terms[0], terms[1] = terms[0] - rise * at, terms[1] + rise * factor
            elif factor == 0:
                terms[0] += rise * max(-at, 0.0)
        kinks = tuple((at / factor, rise * abs(factor)) for at, rise in self.kinks if factor)
        return CostCurve(tuple(np.trim_zeros(terms, "b")), kinks)


@dataclass(frozen=True, eq=False)
class Costs:
    """A `CostCurve` for each of several items, as arrays."""

    polynomial: Floats
    """[item, power], in ascending powers."""
    kink_item: Ints
    kink_at: Floats
    kink_rise: Floats

    @classmethod
    def of(cls, count: int, curves: Iterable[tuple[int, CostCurve]]) -> Self:
        """Curves of the same item add up."""
        curves = list(curves)
        polynomial = np.zeros((count, max([2, *(len(curve.polynomial) for _, curve in curves)])))
        for item, curve in curves:
            polynomial[item, : len(curve.polynomial)] += curve.polynomial
        kinks = np.array([(item, *kink) for item, curve in curves for kink in curve.kinks]).reshape(-1, 3)
        return cls(polynomial, kinks[:, 0].astype(np.int64), kinks[:, 1].copy(), kinks[:, 2].copy())

    @property
    def priced(self) -> Ints:
        """The items that have a cost."""
        return np.union1d(np.flatnonzero(self.polynomial.any(axis=1)), self.kink_item)

    def curve(self, item: int) -> CostCurve:
        mine = self.kink_item == item
        kinks = zip(self.kink_at[mine].tolist(), self.kink_rise[mine].tolist(), strict=True)
        return CostCurve(tuple(self.polynomial[item].tolist()), tuple(kinks))

    def times(self, factor: float) -> Self:
        return type(self)(self.polynomial * factor, self.kink_item, self.kink_at, self.kink_rise * factor)

    def each(self, values: Floats) -> Floats:
        """The cost of each item, for one set of values or a batch."""
        costs = np.zeros(values.shape)
        for coefficients in self.polynomial.T[::-1]:
            costs = costs * values + coefficients
        past = np.maximum(values[..., self.kink_item] - self.kink_at, 0.0)
        np.add.at(costs.T, self.kink_item, (past * self.kink_rise).T)
        return costs

    def slopes(self, values: Floats, pieces_at: Floats | None = None) -> tuple[Floats, Floats]:
        """The slopes just below and just above the values; of the kinked part, at `pieces_at` if given."""
        smooth = np.zeros(len(values))
        for power in range(self.polynomial.shape[1] - 1, 0, -1):
            smooth = smooth * values + power * self.polynomial[:, power]
        past = (values if pieces_at is None else pieces_at)[self.kink_item] - self.kink_at
        below, above = (
            smooth + np.bincount(self.kink_item, self.kink_rise * passed, len(values))
            for passed in (past > 0, past >= 0)
        )
        return below, above


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ up · max(0, x − rest) + down · max(0, rest − x), plus cost curves of variables and of readings.

    `up` and `down` are the normalised prices plus the small terms that break ties. Neither is negative, and
    they are both 0 or both positive. The curves may make the whole negative.
    """

    rest: Floats
    up: Floats
    down: Floats
    costs: Costs | None = None
    """An item for each variable."""
    reading_costs: Costs | None = None
    """An item for each reading of the network."""

    @property
    def movement_only(self) -> bool:
        """Whether nothing but movement costs. Then it is best to rest wherever the limits allow."""
        return self.costs is None and self.reading_costs is None

    def of_variables(self, settings: Floats) -> Floats:
        moved = settings - self.rest
        value: Floats = np.maximum(moved, 0.0) @ self.up - np.minimum(moved, 0.0) @ self.down
        return value if self.costs is None else value + self.costs.each(settings).sum(axis=-1)

    def __call__(self, settings: Floats, readings: Floats) -> Floats:
        """For one setting or a batch. The readings of a diverged flow count as 0."""
        value = self.of_variables(settings)
        if self.reading_costs is not None:
            value = value + self.reading_costs.each(np.nan_to_num(readings)).sum(axis=-1)
        return value

    def tangent(self, setting: Floats, readings: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
        """To first order, exact across each variable's nearest kink: that kink, and the slopes beside it.

        `gradient` is that of the readings.
        """
        kink, below, above = self.rest.copy(), np.zeros(len(setting)), np.zeros(len(setting))
        if (costs := self.costs) is not None:
            distance = np.where(self.up > 0, np.abs(setting - kink), np.inf)
            for item, at in zip(costs.kink_item.tolist(), costs.kink_at.tolist(), strict=True):
                if abs(setting[item] - at) < distance[item]:
                    kink[item], distance[item] = at, abs(setting[item] - at)
            below, above = costs.slopes(setting, kink)
        below = below + np.where(kink > self.rest, self.up, -self.down)
        above = above + np.where(kink >= self.rest, self.up, -self.down)
        if self.reading_costs is not None:
            through_readings = np.mean(self.reading_costs.slopes(readings), axis=0) @ gradient
            below, above = below + through_readings, above + through_readings
        return kink, below, above
