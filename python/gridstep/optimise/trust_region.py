"""The move limits of a sequential LP."""

import numpy as np

from gridstep.core.arrays import Floats

_FREE_STEPS = 2
"""The first steps only find the neighbourhood, so turning back says nothing yet."""


class TrustRegion:
    """Where the optimum is no vertex the steps swing. The radius of a variable that turns is halved."""

    def __init__(self, lower: Floats, upper: Floats, growth: float = 1.0) -> None:
        """The radius of a variable that keeps going as far as it may is multiplied by `growth`."""
        self._lower, self._upper, self._growth = lower, upper, growth
        self.radius, self._last = upper - lower, np.zeros(len(lower))

    def around(self, x: Floats) -> tuple[Floats, Floats]:
        return np.maximum(self._lower, x - self.radius), np.minimum(self._upper, x + self.radius)

    def follow(self, step: Floats, iteration: int) -> None:
        radius, last = self.radius, self._last
        turned = (step * last < 0) & (iteration >= _FREE_STEPS)
        keeps_going = (step * last > 0) & (np.abs(step) >= 0.99 * radius)
        radius = np.where(turned, np.minimum(radius, np.maximum(np.abs(step), np.abs(last))) / 2, radius)
        self.radius, self._last = (
            np.where(keeps_going, self._growth * radius, radius),
            np.where(step != 0, step, last),
        )
