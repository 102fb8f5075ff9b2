"""Linear programs over an enclosure's sources, with bounds that do not rest on the solver's accuracy.

HiGHS only proposes multipliers. Whatever they are, weak duality over a finite box turns them into a bound.
"""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.optimise.bounds.box import Box, Empty
from gridstep.optimise.bounds.enclosure import ROUNDING, Enclosure, Forms
from gridstep.optimise.linear.program import Program

_ROWS_PER_ROUND = 4
_ROUNDS = 40
_BROKEN = 1e-8
_ITERATIONS = 5000


class Solution(NamedTuple):
    bound: float
    """Proven: the objective is at least this, plus |reduced cost| times each t's way from its best end."""
    reduced_costs: Floats
    t: Floats
    """Where the solver ended. It only steers the search."""


class BoundingLp:
    """Starts with the budget as its only row, and takes in limits and cones as solutions break them."""

    def __init__(self, enclosure: Enclosure, budget: float) -> None:
        self.enclosure = enclosure
        count = len(enclosure.sources.lower)
        self._ranges = Box(-np.ones(count), np.ones(count))
        self._rows, self._most = np.zeros((0, count)), np.zeros(0)
        self._taken = np.zeros((2, len(enclosure.system.limited)), bool)
        self._objective: Floats | None = None
        self._lp = Program(presolve="off", simplex_iteration_limit=_ITERATIONS)
        self._columns = self._lp.columns(0.0, *self._ranges)
        self.least_cost, self.cost_slopes = enclosure.cost()
        self._add(Forms(np.array([self.least_cost]), self.cost_slopes[None], np.zeros(1)), np.array([budget]))

    def _add(self, forms: Forms, most: Floats) -> None:
        scale = np.maximum(np.abs(forms.slopes).max(axis=1), 1e-9)
        rows, most = forms.slopes / scale[:, None], (most - forms.middle + forms.error) / scale
        self._lp.rows(self._columns, rows, -np.inf, most)
        self._rows, self._most = np.vstack([self._rows, rows]), np.append(self._most, most)

    def restrict(self, controls: Box) -> None:
        """Allow the controls these ranges, which lie within the enclosure's."""
        moving = self.enclosure.system.moving
        whole = self.enclosure.sources.at(moving)
        radius = np.where(whole.radius > 0, whole.radius, np.inf)
        for side, values in zip(self._ranges, controls, strict=True):
            side[moving] = (values - whole.middle) / radius
        self._lp.bound(self._columns[moving], *self._ranges.at(moving))

    def _proof(self, objective: Floats, multipliers: Floats) -> tuple[float, Floats]:
        multipliers = np.where(np.isfinite(multipliers), np.maximum(multipliers, 0.0), 0.0)
        reduced = objective + multipliers @ self._rows
        least = np.minimum(reduced * self._ranges.lower, reduced * self._ranges.upper).sum()
        size = np.abs(objective).sum() + multipliers @ (np.abs(self._most) + len(objective))
        return float(least - multipliers @ self._most - ROUNDING * size), reduced

    def _solve(self, objective: Floats) -> Solution:
        scale = max(np.abs(objective).max(), 1e-12)
        if objective is not self._objective:
            self._lp.price(objective / scale)
            self._objective = objective
        self._lp.solve()
        if (ray := self._lp.farkas_multipliers()) is not None and self._proof(0 * objective, ray)[0] > 0:
            raise Empty
        t, multipliers = self._lp.last_iterate()
        proof = self._proof(objective, 0 * self._most if multipliers is None else scale * multipliers)
        return Solution(*proof, np.clip(self._ranges.middle if t is None else t, *self._ranges))

    def _add_limits(self, x: Floats) -> bool:
        system = self.enclosure.system
        limits, values = system.box.at(system.limited), x[system.limited]
        excess = np.where(self._taken, 0.0, system.excess(Box(values, values)))
        if excess.max() <= _BROKEN:
            return False
        worst = np.argsort(-excess, axis=None)[:_ROWS_PER_ROUND]
        sides, places = np.unravel_index(worst[excess.flat[worst] > _BROKEN], excess.shape)
        self._taken[sides, places] = True
        sign, forms = 1.0 - 2 * sides, self.enclosure.forms_of(system.limited[places])
        most = np.where(sides, -limits.lower[places], limits.upper[places])
        self._add(Forms(sign * forms.middle, sign[:, None] * forms.slopes, forms.error), most)
        return True

    def _add_tangents(self, x: Floats, solution: Solution, worth: float) -> bool:
        """Cut off the points outside a cone, where that may raise the bound by more than `worth`."""
        cones = self.enclosure.system.cones
        tangents, mine = (
            cones.tangents(x),
            self.enclosure.system.moving.stop + np.arange(len(cones.variables)),
        )
        outside = -(tangents * x[cones.variables]).sum(axis=1)
        gain = outside * np.maximum(solution.reduced_costs[mine], 0) / self.enclosure.sources.radius[mine]
        worst = np.argsort(-gain)[:_ROWS_PER_ROUND]
        if not len(worst := worst[(gain[worst] > worth) & (outside[worst] > _BROKEN)]):
            return False
        sums = np.zeros((len(worst), len(x)))
        np.put_along_axis(sums, cones.variables[worst], -tangents[worst], axis=1)
        self._add(self.enclosure.forms(sums), np.zeros(len(worst)))
        return True

    def minimise(self, objective: Floats, worth: float = np.inf) -> Solution:
        """Raises `Empty` on a proof that no point is left. `worth` is the least gain to cut a cone for."""
        for _ in range(_ROUNDS):
            solution = self._solve(objective)
            x = self.enclosure.point(solution.t)
            if not (self._add_limits(x) or (worth < np.inf and self._add_tangents(x, solution, worth))):
                break
        return solution

    def cheapest(self, worth: float = np.inf) -> Solution:
        solution = self.minimise(self.cost_slopes, worth)
        return solution._replace(bound=solution.bound + self.least_cost)
