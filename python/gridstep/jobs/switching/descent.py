"""Local search for the topology with the lowest estimate, where an estimate takes one power flow."""

import sys
from collections.abc import Callable

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.jobs.switching.space import Space

EQUAL = 1e-6
"""Costs that differ by less than this share are equal."""

_EXCHANGES_PER_KICK = 3
_BRANCHES_PER_BATCH = 50_000
_MOVES_COMBINED = 8
_MOVES_REPLACED = 4


def margin(cost: float) -> float:
    return EQUAL * abs(cost) + 1e-12 if np.isfinite(cost) else 0.0


class Descent:
    """Remembers each estimate. One operation more must save more than rounding does."""

    def __init__(
        self, space: Space, estimate: Callable[[Bools], Floats], out_of_time: Callable[[], bool]
    ) -> None:
        self._space, self._estimate, self._out_of_time = space, estimate, out_of_time
        self._known: dict[bytes, float] = {}

    def values(self, topologies: Bools) -> Floats:
        """Infinite for those that the time has not sufficed for."""
        keys = [topology.tobytes() for topology in topologies]
        new = list({key: row for row, key in enumerate(keys) if key not in self._known}.values())
        size = max(_BRANCHES_PER_BATCH // len(self._space.graph.ends), 1)
        for first in range(0, len(new), size):
            if self._out_of_time():
                break
            batch = topologies[new[first : first + size]]
            values = self._estimate(batch)
            values = values + np.array([*map(margin, values)]) * self._space.operations(batch)
            self._known.update(zip(map(np.ndarray.tobytes, batch), np.fmin(values, np.inf), strict=True))
        return np.array([self._known.get(key, np.inf) for key in keys])

    def _value(self, topology: Bools) -> float:
        return float(self.values(topology[None])[0])

    def _step(self, topology: Bools, neighbours: Bools) -> tuple[Bools, Bools]:
        """The best neighbour, or several good moves at once; and all the neighbours that are better."""
        here, values = self._value(topology), self.values(neighbours)
        order = np.argsort(values, kind="stable")
        better = neighbours[order[values[order] < here]]
        if not len(better):
            return topology, better
        combined = topology ^ np.logical_or.accumulate(better[:_MOVES_COMBINED] ^ topology)
        combined = combined[self._space.admits(combined)]
        return combined[self.values(combined).argmin()], better

    def descend(self, topology: Bools, steps: int = sys.maxsize) -> Bools:
        """Towards a topology that no neighbour beats."""
        for _ in range(steps):
            topology, better = self._step(topology, self._space.neighbours(topology))
            if not len(better):
                break
            topology = self._shift(topology, set(self._space.graph.switches_of))
        return topology

    def _shift(self, topology: Bools, changed: set[int]) -> Bools:
        """Move open points along their loops, but only in loops whose flows have changed."""
        space = self._space
        while changed and not self._out_of_time():
            loops = space.loops_to_close(topology)
            near = {branch: path for branch, path in loops.items() if changed & {branch, *path}}
            reached, better = self._step(topology, space.shifts(topology, near))
            closed = space.graph.branch_of[(better & ~topology).any(axis=0)].tolist()
            topology, changed = reached, {other for branch in closed for other in (branch, *loops[branch])}
        return topology

    def replacements(self, topology: Bools, neighbours: Bools) -> list[Bools]:
        """Where no operations are left for one more exchange: one move taken back, and another made."""
        space, operations = self._space, self._space.operations(topology)
        if operations + 2 <= space.max_operations:
            return []
        fewer = neighbours[space.operations(neighbours) < operations]
        return [space.neighbours(other) for other in fewer[np.argsort(self.values(fewer))[:_MOVES_REPLACED]]]

    def _kick(self, topology: Bools, random: np.random.Generator) -> tuple[Bools, set[int]]:
        """A few random branch exchanges in loops that touch each other, and the branches of those loops."""
        space, changed = self._space, set[int]()
        for _ in range(random.integers(1, _EXCHANGES_PER_KICK + 1)):
            loops = space.loops_to_close(topology)
            if not (near := [b for b, path in loops.items() if path and (not changed or changed & {*path})]):
                break
            branch = near[random.integers(len(near))]
            topology = space.switched(topology, branch, loops[branch][random.integers(len(loops[branch]))])
            changed |= {branch, *loops[branch]}
        return space.within_budget(topology, self.values), changed

    def iterate(self, topology: Bools, patience: int) -> Bools:
        """Iterated local search, until `patience` kicks in a row have led to nothing better."""
        random, best, fruitless = np.random.default_rng(0), self.descend(topology), 0
        while fruitless < patience and not self._out_of_time():
            reached = self._shift(*self._kick(best, random))
            fruitless += 1
            if self._value(reached) < self._value(best) and self._space.admits(reached[None])[0]:
                best, fruitless = self.descend(reached), 0
        return best
