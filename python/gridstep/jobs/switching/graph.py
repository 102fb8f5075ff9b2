"""Which buses a topology supplies, and whether it has loops.

A *topology* holds one flag for each switching control, True where it is closed. Most functions take a
batch of them, as [topology, switch].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from gridstep.compiled import compiled
from gridstep.core.arrays import Bools, Ints


class Survey(NamedTuple):
    """For each topology of a batch."""

    supplied: Bools
    """[topology, bus]"""
    islands: Ints
    """How many islands without a source hold a bus that must be supplied."""
    loops: Ints
    """Independent loops, in the supplied part and in those islands."""


class Tree(NamedTuple):
    """The shortest ways from the sources. For each bus, the next bus and branch upstream, or -1."""

    root: int
    parent: list[int]
    branch: list[int]

    def path(self, start: int, end: int) -> list[int]:
        """The branches between two buses, in order; none unless both are supplied."""
        sides: list[list[int]] = [[], []]
        for side, bus in zip(sides, (start, end), strict=True):
            while self.parent[bus] >= 0:
                side.append(self.branch[bus])
                bus = self.parent[bus]
            if bus != self.root:
                return []
        up, down = sides
        while up and down and up[-1] == down[-1]:
            del up[-1], down[-1]
        return up + down[::-1]


@dataclass(frozen=True, eq=False)
class SwitchGraph:
    """The grid with every switch closed. All sources count as one bus, so a path between two is a loop."""

    branch_ends: Ints
    """[branch, 2]"""
    is_source: Bools
    is_busbar: Bools
    """False for a bus that only the model has, such as the open end of a line."""
    is_twin: Bools
    """Per branch: a transformer in parallel with another, where no control can part them. It is no loop."""
    branch_of: Ints
    """Per switch, the branch that it interrupts, or -1 if it makes no difference."""
    present: Bools

    @cached_property
    def root(self) -> int:
        return int(self.is_source.argmax())

    @cached_property
    def _merged(self) -> Ints:
        return np.where(self.is_source, self.root, np.arange(len(self.is_source)))

    @cached_property
    def ends(self) -> Ints:
        return self._merged[self.branch_ends]

    @cached_property
    def switches_of(self) -> dict[int, list[int]]:
        """For each branch that can be switched."""
        found: dict[int, list[int]] = {}
        for switch, branch in enumerate(self.branch_of.tolist()):
            if branch >= 0:
                found.setdefault(branch, []).append(switch)
        return found

    @cached_property
    def required(self) -> Bools:
        """The buses that are supplied now, and so must stay so."""
        required: Bools = self.supplied(self.conducting(self.present[None]))[0] & self.is_busbar
        return required

    @cached_property
    def loops(self) -> int:
        """How many there are now."""
        return int(self.survey(self.present[None]).loops[0])

    @cached_property
    def is_vital(self) -> Bools:
        """Per branch: whether it is the only way to a required bus, even with every switch closed."""
        tree = self.tree(np.ones_like(self.present))
        vital: Bools = self.required[self.ends[:, 0]] & self.required[self.ends[:, 1]]
        for branch in np.setdiff1d(np.arange(len(self.ends)), tree.branch).tolist():
            vital[[branch, *tree.path(*self.ends[branch].tolist())]] = False
        return vital

    def conducting(self, topologies: Bools) -> Bools:
        """[topology, branch]"""
        conducting = np.ones((len(topologies), len(self.ends) + 1), bool)
        rows, switches = np.nonzero(~topologies)
        conducting[rows, self.branch_of[switches]] = False
        return conducting[:, :-1]

    def _islands(self, conducting: Bools) -> tuple[int, Ints]:
        """A bound on their numbers in the whole batch, and each one's number as [topology, bus]."""
        n = len(self.is_source)
        islands = _lowest_bus_of_island(np.ascontiguousarray(self.ends), np.ascontiguousarray(conducting), n)
        return islands.size, islands + n * np.arange(len(islands))[:, None]

    def supplied(self, conducting: Bools) -> Bools:
        """[topology, bus]"""
        islands = self._islands(conducting)[1]
        supplied: Bools = islands[:, self._merged] == islands[:, [self.root]]
        return supplied

    def survey(self, topologies: Bools) -> Survey:
        conducting = self.conducting(topologies)
        total, islands = self._islands(conducting)
        islands = islands[:, self._merged]
        matters, owner = np.zeros(total, bool), np.zeros(total, np.int64)
        matters[islands[:, self.required]] = matters[islands[:, self.root]] = True
        owner[islands] = np.arange(len(topologies))[:, None]
        parts = np.bincount(owner[matters], minlength=len(topologies))
        inside = matters[islands]
        branch_count = (conducting & ~self.is_twin & inside[:, self.ends[:, 0]]).sum(axis=1)
        bus_count = inside[:, ~self.is_source].sum(axis=1) + 1
        return Survey(islands == islands[:, [self.root]], parts - 1, branch_count - bus_count + parts)

    def tree(self, topology: Bools) -> Tree:
        n, branches = len(self.is_source), np.flatnonzero(self.conducting(topology[None])[0])
        starts, ends = self.ends[branches].T
        graph = csr_array((np.ones(len(branches)), (starts, ends)), (n, n))
        parent = np.maximum(breadth_first_order(graph, self.root, directed=False)[1], -1)
        branch = np.full(n, -1)
        for child, other in ((starts, ends), (ends, starts)):
            feeds = parent[child] == other
            branch[child[feeds]] = branches[feeds]
        return Tree(self.root, parent.tolist(), branch.tolist())

    def fixed_loops(self) -> Ints:
        """The branches of the supplied loops that no switch can open, and of the paths between them."""
        left = self.conducting(np.zeros((1, len(self.present)), bool))[0] & ~self.is_twin
        left &= self.supplied(self.conducting(self.present[None]))[0][self.ends[:, 0]]
        while True:
            degree = np.bincount(self.ends[left].ravel(), minlength=len(self.is_source))
            if not (spurs := left & (degree[self.ends] == 1).any(axis=1)).any():
                return np.flatnonzero(left)
            left &= ~spurs


@compiled
def _lowest_bus_of_island(ends: Ints, conducting: Bools, bus_count: int) -> Ints:
    """[topology, bus], by union-find."""
    lowest = np.empty((len(conducting), bus_count), np.int64)
    for topology in range(len(conducting)):
        for bus in range(bus_count):
            lowest[topology, bus] = bus
        for branch in range(len(ends)):
            if conducting[topology, branch]:
                one, other = ends[branch, 0], ends[branch, 1]
                while lowest[topology, one] != one:
                    lowest[topology, one] = lowest[topology, lowest[topology, one]]
                    one = lowest[topology, one]
                while lowest[topology, other] != other:
                    lowest[topology, other] = lowest[topology, lowest[topology, other]]
                    other = lowest[topology, other]
                lowest[topology, max(one, other)] = min(one, other)
        for bus in range(bus_count):
            lowest[topology, bus] = lowest[topology, lowest[topology, bus]]
    return lowest
