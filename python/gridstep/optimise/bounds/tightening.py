"""Shrinking a box without losing any power flow that keeps the limits and the budget."""

import time
from dataclasses import dataclass

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.bounds.box import Box, Empty
from gridstep.optimise.bounds.enclosure import ROUNDING, Enclosure, Forms
from gridstep.optimise.bounds.program import BoundingLp, Solution
from gridstep.optimise.bounds.system import System

_VALUES_PER_BATCH = 1_000_000
_SWEEPS = 30
_STALLED = 0.9
"""Sweeps end when one leaves the slabs this share of their thickness."""
_BLAME_COVERED = 0.9


def blame(program: BoundingLp, solution: Solution) -> Floats:
    """For each source, the cost that its slab's thickness may hide. The controls have none."""
    hidden: Floats = 2 * np.abs(solution.reduced_costs)
    hidden[program.enclosure.system.moving] = 0.0
    return hidden


def _highest(slopes: Floats, cost: Floats, room: float) -> Floats:
    """For each row, the most of `slopes @ t` with `cost @ t ≤ room`: a continuous knapsack, by its dual."""
    priced = np.flatnonzero(cost)
    if not len(priced):
        return np.asarray(np.abs(slopes).sum(axis=1))
    yields, weights = slopes[:, priced] / cost[priced], np.abs(cost[priced])
    order = np.argsort(-yields, axis=1)
    over = np.cumsum(2 * weights[order], axis=1) > room + weights.sum()
    last = np.take_along_axis(order, over.argmax(axis=1)[:, None], axis=1)
    multiplier = np.maximum(np.take_along_axis(yields, last, axis=1), 0.0) * over[:, -1:]
    room += ROUNDING * (abs(room) + weights.sum())
    return np.asarray(np.abs(slopes - multiplier * cost).sum(axis=1) + multiplier[:, 0] * room)


@dataclass(frozen=True)
class Tightener:
    system: System
    budget: float
    deadline: float = np.inf

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def _batches(self, variables: Ints) -> list[Ints]:
        size = max(_VALUES_PER_BATCH // len(self.system.box.lower), 1)
        return [variables[first : first + size] for first in range(0, len(variables), size)]

    def _narrowed(self, box: Box, variables: Ints, forms: Forms, below: Floats, above: Floats) -> Box:
        box = box.within(Box(forms.middle + below, forms.middle + above).widened(forms.error), variables)
        moving = self.system.moving
        box.lower[moving], box.upper[moving] = self.system.on_levels(box.at(moving))
        return box

    def _sweep(self, enclosure: Enclosure) -> Box:
        """Bound all variables at once by the ranges of the sources and the budget, with no LP."""
        box, (middle, cost) = enclosure.box, enclosure.cost()
        if middle - np.abs(cost).sum() > self.budget:
            raise Empty
        for variables in self._batches(np.union1d(enclosure.arguments(), self.system.limited)):
            if self.out_of_time():
                break
            forms = enclosure.forms_of(variables)
            below, above = (s * _highest(s * forms.slopes, cost, self.budget - middle) for s in (-1, 1))
            box = self._narrowed(box, variables, forms, below, above)
        return box

    def swept(self, box: Box) -> Enclosure:
        """Sweep for as long as it pays: a smaller box has thinner slabs, which give a smaller box."""
        enclosure, slabs = Enclosure(self.system, box), slice(self.system.moving.stop, None)
        for _ in range(_SWEEPS):
            before, enclosure = enclosure, Enclosure(self.system, self._sweep(enclosure))
            old, new = (each.sources.at(slabs).radius.sum() for each in (before, enclosure))
            if new >= _STALLED * old or self.out_of_time():
                break
        return enclosure

    def worst_excess(self, enclosure: Enclosure, t: Floats) -> float:
        """How far past its limits the grid may be at this setting, whatever the slabs' remainders are."""
        moving, parts = self.system.moving, []
        for variables in self._batches(self.system.limited):
            if self.out_of_time():
                return np.inf
            forms = enclosure.forms_of(variables)
            middle = forms.middle + forms.slopes[:, moving] @ t[moving]
            parts.append(Box(middle, middle).widened(np.abs(forms.slopes[:, moving.stop :]).sum(axis=1)))
        return float(self.system.excess(Box(*np.concatenate(parts, axis=1))).max())

    def probed(self, program: BoundingLp, solution: Solution) -> Box:
        """Minimise and maximise, by LP, the variables behind the slabs that hide the most cost."""
        enclosure, hidden = program.enclosure, blame(program, solution)
        order = np.argsort(-hidden)
        culprits = order[: np.searchsorted(np.cumsum(hidden[order]), _BLAME_COVERED * hidden.sum()) + 1]
        chosen, box = enclosure.arguments(culprits if hidden.any() else None), enclosure.box
        chosen = np.union1d(chosen, np.arange(self.system.moving.stop))
        for variables in self._batches(chosen[box.radius[chosen] > 1e-9]):
            forms = enclosure.forms_of(variables)
            least = np.full((2, len(variables)), -np.inf)
            for side, place in np.ndindex(least.shape):
                if self.out_of_time():
                    return self._narrowed(box, variables, forms, least[0], -least[1])
                least[side, place] = program.minimise((1 - 2 * side) * forms.slopes[place]).bound
            box = self._narrowed(box, variables, forms, least[0], -least[1])
        return box
