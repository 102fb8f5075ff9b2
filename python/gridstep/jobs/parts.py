"""The parts of a grid that meet only at slack buses. They do not interact, so each is solved alone."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridstep.core.arrays import Ints
from gridstep.core.network import BUS_P, BUS_Q, SLACK
from gridstep.grid.controls.contingencies import ContingencyList, read_contingencies
from gridstep.grid.controls.rows import UNITS
from gridstep.grid.internals import Net, working_copy
from gridstep.jobs.instant.gridmodel import GridModel

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline")
_SHARED = -1
"""The part of a slack bus, and of a dead one."""


class Part(NamedTuple):
    net: Net
    """With all other parts out of service."""
    rows: Ints
    """Its own among those of the controls table."""
    contingencies: ContingencyList


def _buses_of(net: Net, element: str, index: int) -> list[int]:
    if element == "bus":
        return [index]
    own = [int(net[element].at[index, column]) for column in _BUS_COLUMNS if column in net[element]]
    if element == "switch":
        own += _buses_of(net, _SWITCHED[net.switch.at[index, "et"]], int(net.switch.at[index, "element"]))
    return own


def _part_of_buses(model: GridModel) -> "pd.Series[int]":
    network = model.network
    is_slack = network.bus_kind == SLACK
    inner = ~(is_slack[network.from_bus] | is_slack[network.to_bus])
    graph = coo_array(
        (np.ones(inner.sum()), (network.from_bus[inner], network.to_bus[inner])), (len(is_slack),) * 2
    )
    parts = np.where(is_slack, _SHARED, connected_components(graph, directed=False)[1])
    return pd.Series(
        np.append(parts, _SHARED)[model.internals.nodes(model.net.bus.index)], model.net.bus.index
    )


def _couples_parts(model: GridModel) -> bool:
    """Whether the slack's power is shared out, or has a limit or a price, or regulators act together."""
    network = model.network
    kind, place, _ = network.meters.T
    at_bus = np.flatnonzero((kind == BUS_P) | (kind == BUS_Q))
    at_slack = at_bus[network.bus_kind[place[at_bus]] == SLACK]
    is_limited = np.isfinite([network.reading_min[at_slack], network.reading_max[at_slack]]).any()
    return bool(is_limited or network.slack_shares.any() or model.dispatched or model.regulators)


def split(net: Net, closed: GridModel, contingencies: ContingencyList) -> list[Part]:
    """`closed` is the net's model with every switching control closed. Empty if it is all one part."""
    part_of, rows = _part_of_buses(closed), closed.rows
    if part_of[part_of != _SHARED].nunique() < 2 or _couples_parts(closed):
        return []

    def parts_at(devices: Iterable[tuple[str, int]]) -> set[int]:
        return {int(part_of.at[bus]) for device in devices for bus in _buses_of(net, *device)} - {_SHARED}

    listed = [] if isinstance(contingencies, str) else read_contingencies(contingencies, net)
    of_rows = [
        parts_at((r.element, r.index) for r in rows if r.group == row.group)
        if row.group
        else parts_at([(row.element, row.index)])
        for row in rows
    ]
    of_outages = [parts_at(contingency.elements) for contingency in listed]
    if any(not own and row.element not in UNITS for own, row in zip(of_rows, rows, strict=True)):
        return []
    joined = DisjointSet(set(part_of) - {_SHARED})
    for together in [*of_rows, *of_outages, *(parts_at([("dcline", index)]) for index in net.dcline.index)]:
        for one, other in pairwise(together):
            joined.merge(one, other)
    groups, parts = sorted(joined.subsets(), key=min), []
    for number, group in enumerate(groups if len(groups) > 1 else ()):
        mine = [bool(own & group) or not (own or number) for own in (*of_rows, *of_outages)]
        outages = [one.plain() for one, is_mine in zip(listed, mine[len(rows) :], strict=True) if is_mine]
        others = part_of.index[~part_of.isin([*group, _SHARED])]
        parts.append(
            Part(
                _without(net, others),
                np.flatnonzero(mine[: len(rows)]),
                contingencies if isinstance(contingencies, str) else outages or None,
            )
        )
    return parts


def _without(net: Net, buses: "pd.Index[int]") -> Net:
    net = working_copy(net)
    net.bus["in_service"] = net.bus["in_service"].astype(bool) & ~net.bus.index.isin(buses)
    for element in _BRANCHES:
        ends = net[element][[column for column in _BUS_COLUMNS if column in net[element]]]
        net[element]["in_service"] = net[element]["in_service"].astype(bool) & ~ends.isin(buses).any(axis=1)
    return net
