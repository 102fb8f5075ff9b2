"""The nonlinear equations. On a box, each lies in a *slab*: between two parallel planes.

A slab is as thick as the square of the box's width, which is why tightening converges so quickly.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import PPoly
from scipy.sparse import coo_array, csr_array, vstack

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.bounds.box import Box, Empty

ROUNDING = 1e-11
"""Added to each side of a slab, for the rounding errors made in finding it."""


class Slabs(NamedTuple):
    """`rows @ x` lies in `range`. Rows keep their zeros, so they show which variables a slab depends on."""

    rows: csr_array
    range: Box


class Relation(Protocol):
    """Gives one equation for each variable that it defines, or that it closes a loop with."""

    def slabs(self, box: Box) -> Slabs: ...


def _slabs(box: Box, variables: Ints, coefficients: Floats, remainder: Box) -> Slabs:
    count, width = variables.shape
    starts = width * np.arange(count + 1)
    rows = csr_array((coefficients.ravel(), variables.ravel(), starts), (count, len(box.lower)))
    plain = box.at(variables).weighted(coefficients)
    pad = ROUNDING * (1 + plain.magnitude)
    return Slabs(rows, plain.widened(pad).within(remainder.widened(pad)))


def stacked(parts: list[Slabs]) -> Slabs:
    lower, upper = (np.concatenate(side) for side in zip(*(part.range for part in parts), strict=True))
    return Slabs(vstack([part.rows for part in parts], format="csr"), Box(lower, upper))


@dataclass(frozen=True)
class Cones:
    """l · w = p² + q², for rows of (l, p, q, w). The second-order cone relaxation keeps only ≥."""

    variables: Ints

    def tangents(self, x: Floats) -> Floats:
        """For each row, the coefficients of a sum that is never negative, and 0 along the ray through `x`."""
        _, p, q, w = x[self.variables].T
        p, q = p / np.maximum(w, 1e-3), q / np.maximum(w, 1e-3)
        return np.column_stack([np.ones(len(p)), -2 * p, -2 * q, p * p + q * q])

    def slabs(self, box: Box) -> Slabs:
        """(p² + q²) / w is convex, so it is furthest above its tangent in a corner. That caps the losses."""
        tangents = self.tangents(box.middle)
        p0, q0 = -tangents[:, 1] / 2, -tangents[:, 2] / 2
        _, *sides = (box.at(column) for column in self.variables.T)
        with np.errstate(divide="ignore", invalid="ignore"):
            corners = [((p - p0 * w) ** 2 + (q - q0 * w) ** 2) / w for p, q, w in product(*sides)]
        most = np.where(sides[2].lower > 0, np.max(corners, axis=0), np.inf)
        return _slabs(box, self.variables, tangents, Box(np.zeros(len(most)), most))


@dataclass(frozen=True)
class Angles:
    """δ = arg(c + js) for rows of (δ, c, s), and `loops @ δ + shifts` is a whole number of turns."""

    variables: Ints
    loops: coo_array
    shifts: Floats

    def slabs(self, box: Box) -> Slabs:
        delta, c, s = self.variables[:, 0], box.at(self.variables[:, 1]), box.at(self.variables[:, 2])
        corners = [np.arctan2(y, x) for x, y in product(c, s)]
        acute = c.lower > 0
        angle = Box(np.where(acute, np.min(corners, 0), -np.pi), np.where(acute, np.max(corners, 0), np.pi))
        box = box.within(angle.widened(ROUNDING), delta)
        return stacked([self._expansions(box, c, s), self._turns(box)])

    def _expansions(self, box: Box, c: Box, s: Box) -> Slabs:
        """With c + js = z0 · (1 + a + jb), δ = arg z0 + b − ab + the tail of the logarithm's series."""
        c0, s0 = np.where(c.lower > 0, c.middle, 1.0), s.middle
        square = c0 * c0 + s0 * s0
        a, b = (c0 * c.radius + abs(s0) * s.radius) / square, (c0 * s.radius + abs(s0) * c.radius) / square
        size = np.minimum(np.hypot(c.radius, s.radius) / np.sqrt(square), 0.9)
        error = np.where((c.lower > 0) & (size < 0.9), a * b + size**3 / (3 * (1 - size)), np.inf)
        coefficients = np.column_stack([np.ones(len(c0)), s0 / square, -c0 / square])
        middle = np.arctan2(s0, c0)
        return _slabs(box, self.variables, coefficients, Box(middle, middle).widened(error))

    def _turns(self, box: Box) -> Slabs:
        """No range of angles is assumed: a loop closes with every number of turns that its box allows."""
        loops, delta = self.loops, self.variables[:, 0]
        middle = loops @ box.middle[delta] + self.shifts
        total = Box(middle, middle).widened(abs(loops) @ box.radius[delta] + ROUNDING)
        fewest, most = np.ceil(total.lower / (2 * np.pi)), np.floor(total.upper / (2 * np.pi))
        if (fewest > most).any():
            raise Empty
        rows = csr_array((loops.data, (loops.row, delta[loops.col])), (len(middle), len(box.lower)))
        turns = Box(2 * np.pi * fewest - self.shifts, 2 * np.pi * most - self.shifts)
        return Slabs(rows, turns.widened(ROUNDING))


@dataclass(frozen=True)
class Products:
    """z = x · y, for rows of (z, x, y)."""

    variables: Ints

    def slabs(self, box: Box) -> Slabs:
        x, y = box.at(self.variables[:, 1]), box.at(self.variables[:, 2])
        coefficients = np.column_stack([np.ones(len(x.lower)), -y.middle, -x.middle])
        middle = -x.middle * y.middle
        return _slabs(box, self.variables, coefficients, Box(middle, middle).widened(x.radius * y.radius))


def curve_range(curve: PPoly, lower: float, upper: float, slope: float = 0.0) -> tuple[float, float]:
    """The least and the most of curve(x) − slope · x: at an end, a knot, or where the slopes agree."""
    x = np.concatenate([[lower, upper], curve.x, curve.derivative().solve(slope)])
    x = x[(x >= lower) & (x <= upper)]
    values = curve(x) - slope * x
    return float(values.min()), float(values.max())


@dataclass(frozen=True)
class Curve:
    """y = curve(x)."""

    y: int
    x: int
    curve: PPoly

    def slabs(self, box: Box) -> Slabs:
        lower, upper = box.lower[self.x], box.upper[self.x]
        slope = float(self.curve(upper) - self.curve(lower)) / (upper - lower) if upper > lower else 0.0
        remainder = Box(*np.array(curve_range(self.curve, lower, upper, slope))[:, None])
        return _slabs(box, np.array([[self.y, self.x]]), np.array([[1.0, -slope]]), remainder)


@dataclass(frozen=True)
class Switched:
    """outputs = table[k] @ inputs, where the control stands at `positions[k]`: a tap changer or a shunt."""

    outputs: Ints
    inputs: Ints
    control: int
    positions: Floats
    table: Floats
    """[position, output, input]"""

    def slabs(self, box: Box) -> Slabs:
        allowed = (self.positions >= box.lower[self.control]) & (self.positions <= box.upper[self.control])
        positions, table, inputs = self.positions[allowed], self.table[allowed], box.at(self.inputs)
        mean = table.mean(axis=0)
        slope = (table[-1] - table[0]) @ inputs.middle / (np.ptp(positions) or 1.0)
        each, moved = inputs.weighted(table - mean), np.outer(positions, slope)
        remainder = Box((each.lower - moved).min(axis=0), (each.upper - moved).max(axis=0))
        variables = np.array([[output, self.control, *self.inputs] for output in self.outputs])
        return _slabs(box, variables, np.column_stack([np.ones(len(slope)), -slope, -mean]), remainder)
