"""The topologies that an answer may have: all of them where they are few, else the neighbours of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.jobs.switching.graph import SwitchGraph
from gridstep.jobs.switching.reserve import Reserve

_FLAGS_PER_BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Space:
    graph: SwitchGraph
    prices: Floats
    """Per switch, for one operation."""
    radial: bool
    max_operations: int
    reserve: Reserve | None = None

    def operations(self, topologies: Bools) -> Ints:
        operations: Ints = (topologies != self.graph.present).sum(axis=-1)
        return operations

    def price(self, topologies: Bools) -> Floats:
        price: Floats = (topologies != self.graph.present) @ self.prices
        return price

    def admits(self, topologies: Bools) -> Bools:
        admitted = self.operations(topologies) <= self.max_operations
        rows, size = np.flatnonzero(admitted), max(_FLAGS_PER_BATCH // len(self.graph.ends), 1)
        for batch in (rows[first : first + size] for first in range(0, len(rows), size)):
            survey = self.graph.survey(topologies[batch])
            admitted[batch] = (survey.islands == 0) & ((survey.loops == 0) | (not self.radial))
        return self._with_reserve(topologies, admitted)

    def _with_reserve(self, topologies: Bools, admitted: Bools) -> Bools:
        if self.reserve is not None:
            admitted[admitted] = self.reserve.holds(topologies[admitted])
        return admitted

    def everything(self, at_most: int) -> Bools | None:
        """All admitted topologies, or None if there are more than `at_most`.

        The switches are decided one by one, and a partial choice is dropped as soon as no way of
        completing it can be admitted. Open switches come first, since closing them is what allows
        others to open.
        """
        graph = self.graph
        undecided = (graph.branch_of >= 0) & ~graph.is_vital[graph.branch_of]
        partial, complete = graph.present[None], graph.present[None][:0]
        for switch in sorted(np.flatnonzero(undecided).tolist(), key=lambda s: graph.present[s]):
            spent = self.operations(partial) >= self.max_operations
            if spent.any():
                complete = np.vstack([complete, partial[spent][self.admits(partial[spent])]])
            undecided[switch], kept = False, partial[~spent]
            partial = np.vstack([kept, kept ^ (np.arange(len(undecided)) == switch)])
            if not len(partial):
                break
            possible = graph.survey(partial | undecided).islands == 0
            if self.radial:
                possible &= graph.survey(partial & ~undecided).loops == 0
            partial = partial[self._with_reserve(partial | undecided, possible)]
            if len(complete) + len(partial) > 2 * at_most:
                return None
        complete = np.vstack([complete, partial[self.admits(partial)]])
        return complete if len(complete) <= at_most else None

    @cached_property
    def _ways_to_open(self) -> dict[int, list[Bools]]:
        """For each branch, the states of its switches in which it is open; the cheapest first."""
        ways = {}
        for branch, switches in self.graph.switches_of.items():
            present, prices = self.graph.present[switches], self.prices[switches]
            states = [*~np.eye(len(switches), dtype=bool), np.zeros(len(switches), bool), present]
            distinct = {state.tobytes(): state for state in states if not state.all()}.values()
            ways[branch] = sorted(distinct, key=lambda s: ((s != present) @ prices, (s != present).sum()))
        return ways

    def switched(self, topology: Bools, close: int = -1, open_: int = -1, way: int = 0) -> Bools:
        """A topology with one branch closed, another opened, or both."""
        topology = topology.copy()
        if close >= 0:
            topology[self.graph.switches_of[close]] = True
        if open_ >= 0:
            topology[self.graph.switches_of[open_]] = self._ways_to_open[open_][way]
        return topology

    def loops_to_close(self, topology: Bools) -> dict[int, list[int]]:
        """For each open branch, the branches that can be opened in the loop that it closes, in order."""
        graph = self.graph
        tree, conducting = graph.tree(topology), graph.conducting(topology[None])[0]
        return {
            branch: [other for other in tree.path(*graph.ends[branch].tolist()) if other in graph.switches_of]
            for branch in np.flatnonzero(~conducting).tolist()
        }

    def shifts(self, topology: Bools, loops: dict[int, list[int]]) -> Bools:
        """The neighbours in which the open point of one of these loops has moved on by one branch."""
        pairs = [(b, other) for b, path in loops.items() for other in dict.fromkeys(path[:1] + path[-1:])]
        return self._admitted([self.switched(topology, *pair) for pair in pairs])

    def openings(self, topology: Bools) -> list[Bools]:
        """Each closed branch opened, whether that is admitted or not."""
        may_open = self.graph.conducting(topology[None])[0] & ~self.graph.is_vital
        return [self.switched(topology, open_=b) for b in self.graph.switches_of if may_open[b]]

    def neighbours(self, topology: Bools) -> Bools:
        """A branch exchange, one branch opened or closed, or an open branch opened at its other end."""
        found = [] if self.radial else self.openings(topology)
        for branch, path in self.loops_to_close(topology).items():
            found += [self.switched(topology, branch, other) for other in (-1, *path)]
            ways = range(len(self._ways_to_open[branch]))
            found += [self.switched(topology, open_=branch, way=way) for way in ways]
        return self._admitted([other for other in found if (other != topology).any()])

    def made_radial(self, values: Callable[[Bools], Floats]) -> Bools:
        """Sequential opening: open the best branch by `values` until the present loops are gone."""
        graph, topology = self.graph, self.graph.present
        while loops := graph.survey(topology[None]).loops[0]:
            opened = np.array(self.openings(topology))
            survey = graph.survey(opened)
            opened = opened[(survey.islands == 0) & (survey.loops < loops)]
            topology = opened[values(opened).argmin()]
        return topology

    def within_budget(self, topology: Bools, values: Callable[[Bools], Floats]) -> Bools:
        """Take back operations, at the least loss by `values`, until few enough are left."""
        uncapped = replace(self, max_operations=len(topology))
        while (operations := self.operations(topology)) > self.max_operations:
            neighbours = uncapped.neighbours(topology)
            if not len(fewer := neighbours[self.operations(neighbours) < operations]):
                break
            topology = fewer[values(fewer).argmin()]
        return topology

    def _admitted(self, topologies: list[Bools]) -> Bools:
        batch = np.array(topologies, bool).reshape(-1, len(self.prices))
        return batch[self.admits(batch)]
