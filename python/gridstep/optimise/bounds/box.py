"""An interval for each variable."""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats, Ints


class Empty(Exception):
    """It is proven that no point of the box solves the equations within the limits and the budget."""


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    @property
    def middle(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Floats:
        return (self.upper - self.lower) / 2

    @property
    def magnitude(self) -> Floats:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def at(self, variables: Ints | slice) -> "Box":
        return Box(self.lower[variables], self.upper[variables])

    def within(self, other: "Box", variables: Ints | slice = slice(None)) -> "Box":
        """Intersect some variables with `other`. A NaN there says nothing."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[variables] = np.fmax(lower[variables], other.lower)
        upper[variables] = np.fmin(upper[variables], other.upper)
        if (lower > upper).any():
            raise Empty
        return Box(lower, upper)

    def widened(self, by: Floats | float) -> "Box":
        return Box(self.lower - by, self.upper + by)

    def weighted(self, coefficients: Floats) -> "Box":
        """The range of Σ coefficient · variable along the last axis."""
        middle = (coefficients * self.middle).sum(axis=-1)
        return Box(middle, middle).widened((np.abs(coefficients) * self.radius).sum(axis=-1))
