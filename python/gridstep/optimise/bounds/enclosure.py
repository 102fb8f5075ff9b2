"""The system on one box, solved for the controls and the slabs' remainders.

These *sources* each have a range, and every variable is a linear function of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.bounds.box import Box
from gridstep.optimise.bounds.relations import Slabs, stacked
from gridstep.optimise.bounds.system import System

ROUNDING = 1e-13
"""Of the sum of the terms' magnitudes: some hundred times the error of one operation."""


class Singular(Exception):
    """The equations, linearised in the middle of the box, cannot be solved."""


class Forms(NamedTuple):
    """Sums of variables, each within `error` of `middle + slopes @ t`. Each source's t runs from −1 to 1."""

    middle: Floats
    slopes: Floats
    error: Floats


class Enclosure:
    def __init__(self, system: System, box: Box) -> None:
        self.system, self.box = system, box
        count, size = system.moving.stop, len(box.lower)
        controls = Slabs(eye_array(count, size, format="csr"), box.at(system.moving))
        self.slabs = stacked(
            [controls, *(relation.slabs(box) for relation in system.relations), system.linear]
        )
        self.sources = self.slabs.range.at(slice(size - system.linear.rows.shape[0]))
        """The controls, then the cones, then the other slabs."""
        self._rows, self._sizes = self.slabs.rows.tocsc(), abs(self.slabs.rows.copy()) @ box.magnitude
        try:
            self._factors = splu(self._rows)
        except RuntimeError as error:
            raise Singular from error

    def forms(self, sums: Floats) -> Forms:
        """For coefficients as [sum, variable]. The error covers whatever the factorisation got wrong."""
        weights = self._factors.solve(sums.T, "T")
        residual = np.abs(sums.T - self._rows.T @ weights)
        error = self.box.magnitude @ residual + ROUNDING * (self._sizes @ np.abs(weights))
        if not np.isfinite(error).all():
            raise Singular
        radius = self.sources.radius
        return Forms(self.slabs.range.middle @ weights, weights[: len(radius)].T * radius, error)

    def forms_of(self, variables: Ints) -> Forms:
        sums = np.zeros((len(variables), len(self.box.lower)))
        sums[np.arange(len(variables)), variables] = 1.0
        return self.forms(sums)

    def point(self, t: Floats) -> Floats:
        values = self.slabs.range.middle
        values[: len(t)] += t * self.sources.radius
        x: Floats = self._factors.solve(values)
        return x

    def cost(self) -> tuple[float, Floats]:
        """The cost is at least `middle + slopes @ t`."""
        system, slopes = self.system, np.zeros(len(self.sources.lower))
        ranges = self.box.at(system.moving)
        prices = system.cost_slopes(ranges)
        slopes[system.moving] = prices * ranges.radius
        error = ROUNDING * np.abs(prices) @ (ranges.magnitude + np.abs(system.controls.present))
        return float(prices @ (ranges.middle - system.controls.present) - error), slopes

    def arguments(self, sources: Ints | None = None) -> Ints:
        """The variables on whose ranges the thickness of some slabs depends, by default of all."""
        rows: csr_array = self.slabs.rows[np.arange(len(self.sources.lower)) if sources is None else sources]
        return np.setdiff1d(rows.indices, self.system.angles.variables[:, 0]).astype(np.int64)
