"""One model for every topology: the grid with all candidates closed, from which branches are taken out.

pandapower takes as long to convert a topology as hundreds of power flows take here. The price is two small
errors, which is why the winner is converted after all: a coupler is a tiny reactance, and a transformer
that is open at one end keeps the no-load current of its present tap.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandapower as pp
from scipy.cluster.hierarchy import DisjointSet

from gridstep.core.arrays import Bools, Complexes, Floats, Ints
from gridstep.core.network import LOSSES, SLACK, OperatingPoint, Outage
from gridstep.core.stacking import PER_BRANCH, dead_quantities
from gridstep.grid.columns import numbers
from gridstep.grid.controls.rows import UNITS, ControlRow
from gridstep.grid.controls.switches import Switches
from gridstep.grid.convert import with_limits
from gridstep.grid.internals import Net
from gridstep.grid.ratings import ENDS
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.switching.graph import SwitchGraph
from gridstep.physics.choice import engine_factory
from gridstep.physics.protocol import Engine

_COUPLER_PU = 1e-6
_MARGIN_PER_COUPLER = 30 * _COUPLER_PU
_NO_CHARGING = 1e-12
"""As a share of the branch's own admittance."""
_BRANCH_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def _couplers_as_impedances(net: Net, switches: list[int], base_mva: float) -> dict[int, int]:
    """Open those of the switches that fuse two buses, and put an impedance beside each that parts them."""
    table = net.switch
    fusing = table[(table["et"] == "b") & table["closed"].astype(bool) & (numbers(table, "z_ohm", 0.0) <= 0)]
    ends = dict(zip(fusing.index, zip(fusing["bus"], fusing["element"], strict=True), strict=True))
    couplers = {index: ends.pop(index) for index in switches if index in ends}
    busbars = DisjointSet(net.bus.index)
    for pair in ends.values():
        busbars.merge(*pair)
    if not (apart := {index: pair for index, pair in couplers.items() if not busbars.connected(*pair)}):
        return {}
    table.loc[list(apart), "closed"] = False
    buses = np.array(list(apart.values()), np.int64).T
    return dict(zip(apart, pp.create_impedances(net, *buses, 0.0, _COUPLER_PU, base_mva), strict=True))


class ClosedGrid:
    def __init__(
        self, net: Net, switches: Switches, build: Callable[[Net], GridModel], base_mva: float, engine: str
    ) -> None:
        net = switches.applied(net, np.ones_like(switches.present))
        listed = [row.index for row in switches.rows if row.element == "switch"]
        impedances = _couplers_as_impedances(net, listed, base_mva)
        self.model, self._engine_name = build(net), engine
        self.margin = _MARGIN_PER_COUPLER * bool(impedances)
        """The share by which an answer that is not converted keeps clear of its limits."""
        # The model has them now, and a list of all branches' outages must not.
        self.model.net.impedance.loc[list(impedances.values()), "in_service"] = False
        places = np.array([self._place(row, impedances) for row in switches.rows], np.int64).reshape(-1, 3)
        self._opens_end = places[:, 1:].astype(bool)
        internals, network = self.model.internals, self.model.network
        nodes = internals.nodes(net.bus.index)
        self.graph = SwitchGraph(
            branch_ends=np.column_stack([network.from_bus, network.to_bus]),
            is_source=internals.bus_kind == SLACK,
            is_busbar=np.isin(np.arange(network.bus_count), nodes),
            is_twin=self._twins(places[:, 0]),
            branch_of=places[:, 0],
            present=switches.present,
        )

    @cached_property
    def has_units(self) -> Bools:
        """For each bus, whether anything draws or feeds in there."""
        injections = self.model.injections
        nodes = np.concatenate([injections.nodes[element] for element in UNITS])
        has_units: Bools = np.isin(np.arange(len(self.graph.is_source)), nodes) | (
            injections.other_feed_in_mw != 0
        )
        return has_units

    def _place(self, row: ControlRow, impedances: dict[int, int]) -> tuple[int, bool, bool]:
        """The model's branch that a control interrupts, or -1, and whether at its from and its to end."""
        net, branches = self.model.net, self.model.internals.branches
        if row.element == "line":
            return branches["line"][net.line.index.get_loc(row.index), 0], True, True
        if row.index in impedances:
            return branches["impedance"][net.impedance.index.get_loc(impedances[row.index]), 0], True, True
        kind, index = net.switch.at[row.index, "et"], net.switch.at[row.index, "element"]
        if kind == "b":
            return self.model.internals.switch_branches[net.switch.index.get_loc(row.index)], True, True
        if (element := _BRANCH_TABLES.get(kind)) and index in net[element].index:
            for side, winding, end in ENDS[element]:
                if net[element].at[index, f"{side}_bus"] == net.switch.at[row.index, "bus"]:
                    return branches[element][net[element].index.get_loc(index), winding], end == 0, end == 1
        return -1, False, False

    def graph_without(self, gone: Ints, is_free: Bools, present: Bools) -> SwitchGraph:
        """With some branches out for good, and with only some switches to operate."""
        graph, is_gone = self.graph, np.isin(np.arange(len(self.graph.branch_ends)), gone)
        branch_of = np.where(is_free & ~np.isin(graph.branch_of, gone), graph.branch_of, -1)
        return replace(
            graph,
            branch_ends=np.where(is_gone[:, None], graph.root, graph.branch_ends),
            is_twin=is_gone
            | (self._twins(np.append(graph.branch_of, gone)) if graph.is_twin.any() else False),
            branch_of=branch_of,
            present=present,
        )

    def _twins(self, switched: Ints) -> Bools:
        network, branches = self.model.network, self.model.internals.branches
        windings = [branches[element].ravel() for element in ("trafo", "trafo3w") if element in branches]
        stations, is_twin = DisjointSet(range(network.bus_count)), np.zeros(network.branch_count, bool)
        for branch in np.setdiff1d(np.concatenate([[-1], *windings]), [-1, *switched]).tolist():
            is_twin[branch] = not stations.merge(network.from_bus[branch], network.to_bus[branch])
        return is_twin

    def labels(self, branches: Sequence[int]) -> list[str]:
        """The net's elements behind some of the model's branches."""
        net, internals = self.model.net, self.model.internals
        tables = internals.branches | {"switch": internals.switch_branches[:, None]}
        return [
            f"{element} {index}"
            for element, places in tables.items()
            for index in net[element].index[np.isin(places, branches).any(axis=1)]
        ]

    @cached_property
    def _charging(self) -> Complexes:
        """[branch, end]: the admittance to earth that one end sees while the other is open."""
        y_ff, y_ft, y_tf, y_tt = self.model.network.admittance.T
        charging = np.column_stack([y_ff - y_ft * y_tf / y_tt, y_tt - y_tf * y_ft / y_ff])
        return np.where(np.abs(charging) > _NO_CHARGING * np.abs(y_ff[:, None]), charging, 0)

    def _cut(self, topologies: Bools, tripped: Sequence[int] = ()) -> tuple[Bools, Bools, Bools]:
        """For each topology: the branches that carry nothing through, the dead buses, and as [branch, end]
        the live ends of branches that are open at their other end."""
        graph = self.graph
        is_open = np.zeros((len(topologies), len(graph.ends) + 1, 2), bool)
        for end in range(2):
            rows, switches = np.nonzero(~topologies & self._opens_end[:, end])
            is_open[rows, graph.branch_of[switches], end] = True
        is_open[:, list(tripped)] = True
        is_open = is_open[:, :-1]
        dead = ~graph.supplied(~(is_open[:, :, 0] | is_open[:, :, 1]))
        live = ~is_open & ~dead[:, graph.branch_ends]
        return ~(live[:, :, 0] & live[:, :, 1]), dead, live & is_open[:, :, ::-1]

    def outage(self, topology: Bools) -> Outage:
        """What a topology takes out of the closed grid."""
        out, dead, _ = self._cut(topology[None])
        return Outage(np.flatnonzero(out), np.flatnonzero(dead))

    def switched(self, topology: Bools, tripped: Sequence[int] = ()) -> GridModel:
        """The model in one topology. It numbers its buses, branches and controls as the closed one does."""
        out, dead, stubs = (part[0] for part in self._cut(topology[None], tripped))
        model, network = copy.copy(self.model), self.model.network
        admittance = np.where(out[:, None], 0, network.admittance)
        admittance[:, [0, 3]] += stubs * self._charging
        gone = dead_quantities(network, Outage(np.flatnonzero(out), np.flatnonzero(dead)))
        model.watchlist = model.watchlist.lifted(gone[model.watchlist.quantities].min(axis=1))
        network = replace(network, admittance=admittance, bus_kind=np.where(dead, SLACK, network.bus_kind))
        model.network = with_limits(network, model.watchlist)
        taps, regulators = model.wiring.taps, model.wiring.regulators
        regulators = tuple(one._replace(taps=one.taps[~out[one.taps[:, 0]]]) for one in regulators)
        model.wiring = replace(model.wiring, taps=taps[~out[taps[:, 0]]], regulators=regulators)
        return model

    @cached_property
    def _stubs(self) -> tuple[Ints, Ints]:
        """The branches and their ends that a topology can leave charging from that end alone."""
        alone = (self._opens_end.sum(axis=1) == 1) & (self.graph.branch_of >= 0)
        possible = np.zeros(self._charging.shape, bool)
        possible[self.graph.branch_of[alone], self._opens_end[alone].argmin(axis=1)] = True
        branches, ends = np.nonzero(possible & (self._charging != 0))
        return branches, ends

    @cached_property
    def _engine(self) -> Engine:
        """For the closed grid with one more branch for each stub, so that every topology is an outage."""
        network, (branches, ends) = self.model.network, self._stubs
        rows = np.append(np.arange(network.branch_count), branches)
        parts = {name: getattr(network, name)[rows] for name in PER_BRANCH}
        stubs = parts["admittance"][network.branch_count :]
        stubs[:] = 0
        stubs[np.arange(len(ends)), 3 * ends] = self._charging[branches, ends]
        meters = network.meters.copy()
        meters[meters[:, 0] == LOSSES, 2] = len(rows)
        return engine_factory(self._engine_name)(replace(network, meters=meters, **parts), self.model.wiring)

    def flows(
        self, point: OperatingPoint, setting: Floats, topologies: Bools, tripped: Sequence[int] = ()
    ) -> Floats:
        """[topology, quantity], with some branches out in all. NaN where dead, and all NaN if diverged."""
        network, (out, dead, stubs) = self.model.network, self._cut(topologies, tripped)
        absent = np.hstack([out, ~stubs[:, self._stubs[0], self._stubs[1]]])
        outages = [Outage(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(absent, dead, strict=True)]
        self._engine.load(point)
        found = self._engine.outage_flows(setting, outages)
        n, m, more = network.bus_count, network.branch_count, len(self._stubs[0])
        quantities = np.delete(
            found, np.r_[n + m : n + m + more, n + 2 * m + more : n + 2 * (m + more)], axis=1
        )
        for row, (branches, buses) in zip(quantities, outages, strict=True):
            row[dead_quantities(network, Outage(branches[branches < m], buses))] = np.nan
        return quantities
