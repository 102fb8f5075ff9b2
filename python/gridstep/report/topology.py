"""What the pictures need of a net: what is joined to what, and where it lies."""

import copy
import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridstep.core.arrays import Complexes, Floats
from gridstep.grid.columns import numbers
from gridstep.grid.internals import Net
from gridstep.report.layout import adjacency, scatter, spread

Key = tuple[str, int]
"""An element's table and index."""

_PAIRS = {
    "line": [("from_bus", "to_bus")],
    "impedance": [("from_bus", "to_bus")],
    "dcline": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Link(NamedTuple):
    key: Key
    start: int
    end: int
    closed: bool
    length_km: float


def _point(geo: Any) -> complex:
    """NaN for anything but a GeoJSON point. Geodata plays no part in a result, so it is never a fault."""
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return complex(float(x), float(y))
    except (TypeError, ValueError, KeyError, IndexError):
        return complex(np.nan)


class Topology:
    """Buses are counted by their row in `net.bus`."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self.row_of: dict[int, int] = {index: row for row, index in enumerate(net.bus.index.tolist())}
        self.links = self._links({})
        self._ends = np.array([(link.start, link.end) for link in self.links], np.int64).reshape(-1, 2)
        slacks = [net.ext_grid, net.gen[net.gen["slack"].astype(bool)]]
        self.sources = sorted(
            {self.row_of[bus] for table in slacks for bus in table["bus"][table["in_service"].astype(bool)]}
        )

    def switched(self, closed: Mapping[Key, bool]) -> "Topology":
        """The same picture with some switches and lines in these states."""
        other = copy.copy(self)
        other.places, other.links = self.places, self._links(closed)
        return other

    def interrupted_by(self, key: Key) -> tuple[Key, int | None]:
        """The link that a switch or line opens and, if it does so at one end, the bus there."""
        if key[0] != "switch" or (kind := self._net.switch.at[key[1], "et"]) == "b":
            return key, None
        return (_SWITCHED[kind], self._net.switch.at[key[1], "element"]), self.bus_of(key)

    def _links(self, states: Mapping[Key, bool]) -> list[Link]:
        net, row_of = self._net, self.row_of
        is_closed = [states.get(("switch", index), now) for index, now in net.switch["closed"].items()]
        switches = list(zip(*(net.switch[c] for c in ("et", "bus", "element")), is_closed, strict=True))
        opened = {(_SWITCHED.get(et), element, bus) for et, bus, element, closed in switches if not closed}
        links = [
            Link(("switch", index), row_of[bus], row_of[element], bool(closed), 0.0)
            for index, (et, bus, element, closed) in zip(net.switch.index, switches, strict=True)
            if et == "b"
        ]
        for element, pairs in _PAIRS.items():
            table = net[element]
            for start, end in pairs:
                columns = table.index, table[start], table[end], table["in_service"]
                for index, a, b, live, km in zip(*columns, numbers(table, "length_km", 0.0), strict=True):
                    closed = bool(states.get((element, index), live))
                    closed &= opened.isdisjoint({(element, index, a), (element, index, b)})
                    links.append(Link((element, index), row_of[a], row_of[b], closed, km))
        return links

    def bus_of(self, key: Key) -> int:
        """Where a device is connected."""
        table = self._net[key[0]]
        return self.row_of[table.at[key[1], "bus" if "bus" in table.columns else "hv_bus"]]

    @cached_property
    def _geodata(self) -> Complexes:
        buses = self._net.bus
        return np.array([_point(geo) for geo in buses.get("geo", [None] * len(buses))], complex)

    @cached_property
    def is_geographic(self) -> bool:
        """A few located buses, or all on one spot, would give a picture that shows nothing."""
        located = self._geodata[np.isfinite(self._geodata)]
        return 2 * len(located) >= len(self._geodata) and len(np.unique(located)) > 1

    @cached_property
    def places(self) -> Complexes:
        """East is the real part and north the imaginary one."""
        if not self.is_geographic:
            return spread(len(self.row_of), self._ends)
        places, located = self._geodata.copy(), np.isfinite(self._geodata)
        x, y = places[located].real, places[located].imag
        if np.abs(x).max() <= 180 and np.abs(y).max() < 85:  # degrees: those of longitude are shorter
            places[located] = x * np.cos(np.radians(y.mean())) + 1j * y
        if not located.all():
            graph, known = adjacency(len(places), self._ends), np.flatnonzero(located)
            *_, nearest = csgraph.dijkstra(graph, indices=known, min_only=True, return_predecessors=True)
            beside = places[np.where(nearest >= 0, nearest, known[0])]
            step = 0.02 * max(np.ptp(places[known].real), np.ptp(y))
            places = np.where(located, places, beside + step * scatter(len(places)))
        return places

    @cached_property
    def has_lengths(self) -> bool:
        """A MATPOWER case has none: each of its lines is given 1 km."""
        return any(link.length_km not in (0, 1) for link in self.links)

    def distances(self) -> Floats:
        """From each bus to its nearest source, in km of line or else in branches; infinite if cut off."""
        shortest: dict[tuple[int, int], float] = {}
        for link in self.links:
            if link.closed:
                length = link.length_km if self.has_lengths else float(link.key[0] != "switch")
                pair = link.start, link.end
                shortest[pair] = min(max(length, 1e-9), shortest.get(pair, np.inf))
        ends, count = np.array(list(shortest), np.int32).reshape(-1, 2), len(self.row_of)
        graph = sparse.csr_array((list(shortest.values()), tuple(ends.T)), shape=(count, count), dtype=float)
        found: Floats = csgraph.dijkstra(graph, directed=False, indices=self.sources, min_only=True)
        return found
