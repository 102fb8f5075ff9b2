"""Switching must not turn an outage's overload into a blackout, which would keep every limit."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gridstep.compiled import compiled, compiled_part
from gridstep.core.arrays import Bools, Ints
from gridstep.jobs.switching.graph import SwitchGraph


class Reserve(NamedTuple):
    """For each outage, the buses with units that stay supplied through it in the net as given."""

    graph: SwitchGraph
    in_service: Bools
    """[outage, branch]"""
    kept: Bools
    """[outage, bus]"""

    @classmethod
    def of(cls, graph: SwitchGraph, outages: Sequence[Ints], has_units: Bools) -> Self:
        in_service = np.ones((len(outages), len(graph.ends)), bool)
        for row, branches in zip(in_service, outages, strict=True):
            row[branches] = False
        supplied = graph.supplied(graph.conducting(graph.present[None]) & in_service)
        return cls(graph, in_service, supplied & has_units & ~graph.is_source)

    def holds(self, topologies: Bools) -> Bools:
        """Whether no outage cuts off any of those buses."""
        graph = self.graph
        conducting = np.ascontiguousarray(graph.conducting(topologies))
        return _stay_supplied(graph.ends, graph.root, conducting, self.in_service, self.kept)


@compiled
def _stay_supplied(ends: Ints, root: int, conducting: Bools, in_service: Bools, kept: Bools) -> Bools:
    """By a union-find for each topology and outage."""
    holds, leader = np.ones(len(conducting), np.bool_), np.empty(kept.shape[1], np.int64)
    for topology in range(len(conducting)):
        for outage in range(len(kept)):
            if holds[topology]:
                for bus in range(len(leader)):
                    leader[bus] = bus
                for branch in range(len(ends)):
                    if conducting[topology, branch] and in_service[outage, branch]:
                        leader[_find(leader, ends[branch, 0])] = _find(leader, ends[branch, 1])
                for bus in range(len(leader)):
                    if kept[outage, bus] and _find(leader, bus) != _find(leader, root):
                        holds[topology] = False
    return holds


@compiled_part
def _find(leader: Ints, bus: int) -> int:
    while leader[bus] != bus:
        leader[bus] = leader[leader[bus]]
        bus = leader[bus]
    return bus
