"""A square system of linear equations and nonlinear relations, and the means to write one down."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly
from scipy.sparse import csr_array

from gridstep.core.arrays import Floats, Ints
from gridstep.core.variables import Variables
from gridstep.optimise.bounds.box import Box
from gridstep.optimise.bounds.relations import (
    ROUNDING,
    Angles,
    Cones,
    Curve,
    Products,
    Relation,
    Slabs,
    Switched,
    curve_range,
)

Terms = Iterable[tuple[int, float]]
"""A sum of (variable, coefficient)."""

_SAME_LEVEL = 1e-9


@dataclass(frozen=True, eq=False)
class System:
    """The controls are the first variables. There is one equation for each of the others."""

    controls: Variables
    box: Box
    """Finite, and holds every power flow that keeps the limits."""
    limited: Ints
    """The variables whose sides in `box` are the grid's limits."""
    linear: Slabs
    cones: Cones
    angles: Angles
    devices: Sequence[Relation]
    switches: Ints
    """The controls that change an admittance."""

    @property
    def moving(self) -> slice:
        """Where the controls are among the variables."""
        return slice(len(self.controls.price))

    @property
    def relations(self) -> list[Relation]:
        return [self.cones, self.angles, *self.devices]

    def on_levels(self, ranges: Box) -> Box:
        """Shrink each stepwise control's range to the levels within it."""
        levels, stepwise = self.controls.candidates.levels, self.controls.candidates.stepwise
        loose = ranges.widened(_SAME_LEVEL)
        inside = (levels >= loose.lower[:, None]) & (levels <= loose.upper[:, None])
        lowest = np.where(inside, levels, np.inf).min(axis=1, initial=np.inf)
        highest = np.where(inside, levels, -np.inf).max(axis=1, initial=-np.inf)
        kept = Box(np.where(stepwise, lowest, ranges.lower), np.where(stepwise, highest, ranges.upper))
        return self.box.at(self.moving).within(kept)

    def excess(self, values: Box) -> Floats:
        """[above or below, limited variable]: how far the ranges reach past the limits, as a share."""
        limits = self.box.at(self.limited)
        below = np.where(limits.lower > 0, limits.lower - values.lower, 0.0)  # the cones see to l ≥ 0
        excess: Floats = np.array([values.upper - limits.upper, below]) / np.maximum(limits.magnitude, 1e-3)
        return excess

    def cost_slopes(self, ranges: Box) -> Floats:
        """The cost is at least `slopes @ (setting − present)`, and just that if no range straddles it."""
        present = self.controls.present
        sides = [ranges.lower >= present, ranges.upper <= present]
        slopes: Floats = np.select(sides, [self.controls.price_up, -self.controls.price], 0.0)
        return slopes


class Draft:
    """Each method that returns a new variable also gives it a range and, but for `unknown`, its equation."""

    def __init__(self, controls: Variables) -> None:
        self._controls = controls
        self._lower: list[float] = controls.candidates.lower.tolist()
        self._upper: list[float] = controls.candidates.upper.tolist()
        self._entries: list[tuple[int, int, float]] = []
        self._constants: list[float] = []
        self._limited: list[int] = []
        self._cones: list[tuple[int, int, int, int]] = []
        self._products: list[tuple[int, int, int]] = []
        self._devices: list[Relation] = []
        self._switches: set[int] = set()

    def unknown(self, lower: float, upper: float) -> int:
        pad = ROUNDING * (1 + max(abs(lower), abs(upper)))
        self._lower.append(lower - pad)
        self._upper.append(upper + pad)
        return len(self._lower) - 1

    def _ranges(self, variables: Sequence[int]) -> Box:
        return Box(
            np.array([self._lower[v] for v in variables]), np.array([self._upper[v] for v in variables])
        )

    def limit(self, variable: int, most: float = np.inf) -> None:
        self._limited.append(variable)
        self._upper[variable] = min(self._upper[variable], most)

    def equate(self, terms: Terms, constant: float = 0.0) -> None:
        self._entries += [(len(self._constants), variable, factor) for variable, factor in terms]
        self._constants.append(constant)

    def cone(self, square: int, p: int, q: int, w: int) -> None:
        self._cones.append((square, p, q, w))

    def sum(self, terms: Terms, constant: float = 0.0) -> int:
        terms = list(terms)
        ends = [sorted((factor * self._lower[v], factor * self._upper[v])) for v, factor in terms]
        total = self.unknown(constant + sum(end[0] for end in ends), constant + sum(end[1] for end in ends))
        self.equate([(total, 1.0), *((variable, -factor) for variable, factor in terms)], constant)
        return total

    def product(self, x: int, y: int) -> int:
        corners = np.outer(*np.transpose(self._ranges([x, y])))
        self._products.append((z := self.unknown(corners.min(), corners.max()), x, y))
        return z

    def curve(self, curve: PPoly, x: int) -> int:
        y = self.unknown(*curve_range(curve, self._lower[x], self._upper[x]))
        self._devices.append(Curve(y, x, curve))
        return y

    def root(self, square: int) -> int:
        root = self.unknown(*np.sqrt(np.maximum([self._lower[square], self._upper[square]], 0.0)))
        self._devices.append(Curve(square, root, PPoly([[1.0], [0.0], [0.0]], [0.0, 1.0])))
        return root

    def switched(self, inputs: Sequence[int], control: int, positions: Floats, table: Floats) -> list[int]:
        each = self._ranges(inputs).weighted(table)
        outputs = list(map(self.unknown, each.lower.min(axis=0), each.upper.max(axis=0)))
        self._devices.append(Switched(np.array(outputs), np.array(inputs), control, positions, table))
        self._switches.add(control)
        return outputs

    def finished(self, angles: Angles) -> System:
        row, column, value = zip(*self._entries, strict=True)
        rows = csr_array((value, (row, column)), (len(self._constants), len(self._lower)))
        constants = np.array(self._constants)
        products = [Products(np.array(self._products))] if self._products else []
        return System(
            self._controls,
            Box(np.array(self._lower), np.array(self._upper)),
            np.array(self._limited, np.int64),
            Slabs(rows, Box(constants, constants)),
            Cones(np.array(self._cones, np.int64).reshape(-1, 4)),
            angles,
            [*self._devices, *products],
            np.array(sorted(self._switches), np.int64),
        )
