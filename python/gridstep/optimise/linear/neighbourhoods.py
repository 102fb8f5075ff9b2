"""Large neighbourhood search: free a few dozen variables around one row, and let the tree re-optimise them.

A row's neighbourhood holds the variables that move it most for their cost. So parts of a grid that hardly
interact are solved one after another, where one tree over all of them would multiply their sizes.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import cycle

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.linear.milp import HOLDS, Milp
from gridstep.optimise.linear.simplex import optimum

_SIZES = (16, 24, 36)
"""The stepwise variables in a neighbourhood, in turn."""
_NODES = 600
_NODES_PER_CALL = 150
_NOISE = 0.7
"""The standard deviation of the logarithm by which the variables' ranks are blurred, from a fixed seed."""
_NEGLIGIBLE = 0.01
"""A variable stays out if it moves the row this much less for its cost than the best priced one does."""
_LEAST_PATIENCE = 12
_REPAIRS_PER_ROW = 3


class NeighbourhoodSearch:
    """Moves `z` to cheaper solutions of a model whose rows are all elastic."""

    def __init__(self, milp: Milp, z: Floats, seed: int, out_of_time: Callable[[], bool]) -> None:
        self._milp, self._out_of_time = milp, out_of_time
        self._random, self._sizes = np.random.default_rng(seed), cycle(_SIZES)
        self._stepwise = np.flatnonzero(milp.counts > 1)
        self._continuous = np.flatnonzero((milp.counts == 0) & (milp.lower < milp.upper))
        self._slope = np.maximum(np.maximum(milp.rise, -milp.fall), 1e-12)
        self.z = self._on_levels(np.clip(z, milp.lower, milp.upper))
        self._over = milp.a @ self.z - milp.b
        self.nodes = 0
        """Those of all trees so far, with an allowance for setting each one up."""

    @cached_property
    def _appeal(self) -> Floats:
        """A variable that the LP finds just about worth moving is the likeliest to change."""
        optimum(lp := self._milp.lp())
        reduced_cost = np.minimum(np.abs(lp.price - lp.fall), np.abs(lp.price - lp.rise)) / self._slope
        appeal: Floats = 1 / (self._slope * np.sqrt(reduced_cost + 0.1))
        return appeal

    def _on_levels(self, z: Floats) -> Floats:
        """A variable between two levels was pushed there by a limit, so it goes on to the dearer one."""
        milp = self._milp
        below = np.fmax.reduce(np.where(milp.levels <= z[:, None] + HOLDS, milp.levels, np.nan), axis=1)
        above = np.fmin.reduce(np.where(milp.levels >= z[:, None] - HOLDS, milp.levels, np.nan), axis=1)
        falls = np.where(z > 0, milp.rise, milp.fall) < 0
        return np.where(milp.counts > 0, np.where(falls, below, above), z)

    def _reoptimise(self, row: int, first: Ints, over: Floats, gain: float) -> float:
        """Solve over `first` and the row's best variables, half of them moved ones. Returns the saving."""
        milp, stepwise, size = self._milp, self._stepwise, next(self._sizes)
        blur = np.exp(_NOISE * self._random.standard_normal(len(self.z)))
        score = np.abs(milp.a[row]) * self._appeal * blur
        effect = np.abs(milp.a[row]) / self._slope
        score[effect < _NEGLIGIBLE * effect[milp.listed].max(initial=0.0)] = 0.0
        score[first[: size // 4]] = np.inf
        stepwise = stepwise[score[stepwise] > 0]
        ranked = stepwise[np.argsort(-score[stepwise], kind="stable")]
        moved = np.abs(self.z[ranked]) > HOLDS
        ranked = ranked[np.argsort(~(moved & (moved.cumsum() <= size // 2)), kind="stable")]
        free = np.append(ranked[:size], self._continuous)
        return self._solve(free, over, gain, _NODES)

    def _solve(self, free: Ints, over: Floats, gain: float, node_limit: int) -> float:
        milp = self._milp
        part = milp.part(free, self.z, over)
        before = part.value(self.z[free])
        found, _, nodes = part.cheapest(before - gain, 1, node_limit, gain)
        self.nodes += nodes + _NODES_PER_CALL
        if not len(found):
            return 0.0
        self.z = self.z.copy()
        self.z[free] = found[0]
        self._over = milp.a @ self.z - milp.b
        return before - part.value(found[0])

    def repair(self) -> None:
        """Mend the broken rows one at a time, the worst first, without breaking any that holds.

        The other broken rows must only not get worse meanwhile: their penalties would outweigh any cost,
        and drag in variables that hardly move them.
        """
        milp, failures = self._milp, np.zeros(len(self._over))
        for _ in range(_REPAIRS_PER_ROW * len(failures) + len(self.z) * bool(len(failures))):
            broken = self._over > HOLDS
            excess = np.where(broken & (failures < _REPAIRS_PER_ROW), self._over * milp.penalty, 0.0)
            if excess[row := int(excess.argmax())] == 0 or self._out_of_time():
                return
            broken[row] = False
            helps = np.where(milp.a[row] > 0, self.z - milp.lower, milp.upper - self.z) * np.abs(milp.a[row])
            first = np.flatnonzero(helps > HOLDS)
            first = first[np.argsort(-np.abs(milp.a[row, first]) * self._appeal[first], kind="stable")]
            saving = self._reoptimise(row, first, np.where(broken, 0.0, self._over), HOLDS)
            failures[row] += saving < 0.05 * excess[row]

    def _blocking_rows(self) -> Iterator[tuple[int, Ints]]:
        """Each row that most blocks some variables' step to a cheaper level, and those variables."""
        milp, z = self._milp, self.z[:, None]
        saving = np.maximum(z * milp.fall[:, None], z * milp.rise[:, None])
        saving = saving - np.maximum(milp.levels * milp.fall[:, None], milp.levels * milp.rise[:, None])
        steps = np.where(saving > 1e-3 * HOLDS, milp.levels - z, np.inf)
        step = steps[np.arange(len(z)), np.abs(steps).argmin(axis=1)]
        blocked = self._random.permutation(np.flatnonzero(np.isfinite(step)))
        # An excess is weighed by the least that it costs to remove.
        over = milp.a[:, blocked] * step[blocked] + np.minimum(self._over, 0.0)[:, None]
        over /= (np.abs(milp.a) / self._slope).max(axis=1)[:, None]
        order = np.argsort(over.max(axis=0) > 0, kind="stable")  # first those that nothing blocks
        blocked, rows = blocked[order], over.argmax(axis=0)[order]
        worst = np.argsort(-self._over * milp.penalty)[: min((self._over > HOLDS).sum(), _LEAST_PATIENCE)]
        for row in self._random.permutation(np.union1d(rows, worst)).tolist():
            yield row, blocked[rows == row]

    def leap(self, gain: float, node_limit: int) -> bool:
        """One tree over all variables, for a saving of at least `gain`. Returns whether it found one."""
        return self._solve(np.arange(len(self.z)), self._over, gain, node_limit) > 0

    def improve(self, enough: float, budget: int) -> None:
        """Pass over the blocking rows until they save less than `enough` for each dozen neighbourhoods."""
        if len(self._stepwise) <= _SIZES[1]:
            self.leap(max(enough / 4, HOLDS), _LEAST_PATIENCE * _NODES)
            return
        saved, tries = 0.0, 0
        while len(self._over) and (rows := list(self._blocking_rows())):
            for row, blocked in rows:
                if self.nodes >= budget or self._out_of_time():
                    return
                saved += self._reoptimise(row, blocked, self._over, max(enough / 4, HOLDS))
            if (tries := tries + len(rows)) >= _LEAST_PATIENCE:
                if saved <= enough * tries / _LEAST_PATIENCE:
                    return
                saved, tries = 0.0, 0
