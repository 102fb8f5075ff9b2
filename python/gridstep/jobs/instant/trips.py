"""What a contingency takes out of the model: branches, the buses behind them, units and shunts."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.network import BUS_Q, PQ, PV, Network, OperatingPoint, Outage, Wiring
from gridstep.core.stacking import outage_of
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.contingencies import Contingency
from gridstep.grid.controls.positioners import shunt_admittances
from gridstep.grid.controls.rows import UNITS
from gridstep.grid.ratings import ENDS
from gridstep.grid.regulation import without_gens
from gridstep.grid.state import State
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.gridmodel import GridModel


def _switch_place(model: GridModel, index: int) -> tuple[int, int]:
    """The branch that a switch interrupts, or -1, and the end at which it does, or -1 for a coupler."""
    net, internals = model.net, model.internals
    kind, bus, other = net.switch.loc[index, ["et", "bus", "element"]]
    if kind == "b":
        return internals.switch_branches[net.switch.index.get_loc(index)], -1
    element = {"l": "line", "t": "trafo", "t3": "trafo3w"}[kind]
    for side, winding, end in ENDS[element] if net.switch.at[index, "closed"] else ():
        if net[element].at[other, f"{side}_bus"] == bus:
            return internals.branches[element][net[element].index.get_loc(other), winding], end
    return -1, -1


class Trip:
    """The slack makes up for the units that trip, as in `runpp`."""

    def __init__(self, model: GridModel, contingency: Contingency) -> None:
        self._model, network, branches = model, model.network, [np.zeros(0, np.int64)]
        self.generators: dict[tuple[str, int], int] = {}
        """The units that were live, each with its place in the net's table."""
        self._stubs: dict[int, int] = {}
        """The branches that are open at one end only, each with that end. They go on charging."""
        self._shunts, self._dclines = list[int](), list[int]()
        for element, index in contingency.elements:
            place = int(model.net[element].index.get_loc(index))
            if element in ENDS:
                branches.append(model.internals.branches[element][place])
            elif element in UNITS and model.injections.nodes[element][place] >= 0:
                self.generators[element, index] = place
            elif element == "switch" and (found := _switch_place(model, index))[0] >= 0:
                self._open(branches, *found)
            elif element == "bus" and (node := model.internals.nodes([index])[0]) >= 0:
                lines = model.internals.branches.get("line", ())
                for end, buses in enumerate((network.from_bus, network.to_bus)):
                    for branch in np.flatnonzero(buses == node).tolist():
                        self._open(branches, branch, end if np.isin(branch, lines) else -1)
            elif element in ("shunt", "dcline") and model.net[element].at[index, "in_service"]:
                (self._shunts if element == "shunt" else self._dclines).append(index)
        out = np.concatenate(branches)
        self._stubs = {branch: end for branch, end in self._stubs.items() if (out == branch).sum() == 1}
        self.interrupted: Ints = np.unique(out[out >= 0])
        self.opened: list[int] = np.setdiff1d(self.interrupted, list(self._stubs)).tolist()
        """Those of the interrupted branches that are open at both ends."""
        self.outage = outage_of(network, np.array(self.opened, np.int64))
        if self._stubs:
            dead = outage_of(network, out[out >= 0]).dead_buses
            dark = np.isin([network.from_bus, network.to_bus], dead)
            self._stubs = {branch: end for branch, end in self._stubs.items() if not dark[1 - end, branch]}
            self.outage = Outage(
                np.setdiff1d(outage_of(network, out[out >= 0]).branches, list(self._stubs)), dead
            )
        self._shares_slack = bool(model.dispatched and model.dispatched.schedules_slack)
        self.has_own_network = bool(
            self.generators or self._stubs or self._shunts or self._dclines or self._shares_slack
        )
        """Else the intact grid's engine can solve it."""

    def _open(self, branches: list[Ints], branch: int, end: int) -> None:
        branches.append(np.array([branch]))
        if end >= 0:
            self._stubs[branch] = end

    @cached_property
    def wiring(self) -> Wiring | None:
        """Without the shunts that trip and the taps of the stubs, if any of those is a control."""
        model, wiring = self._model, self._model.wiring
        tripped = [
            model.control_of[at]
            for at, r in enumerate(model.rows)
            if r.element == "shunt" and r.index in self._shunts
        ]
        shunts, taps = np.isin(wiring.shunts[:, 1], tripped), np.isin(wiring.taps[:, 0], list(self._stubs))
        return (
            replace(wiring, shunts=wiring.shunts[~shunts], taps=wiring.taps[~taps])
            if shunts.any() or taps.any()
            else None
        )

    def _admittances(self) -> dict[str, Any]:
        model, network = self._model, self._model.network
        admittance, shunt = network.admittance.copy(), network.shunt.copy()
        for branch, end in self._stubs.items():
            near, across, back, far = admittance[branch, :: 2 * end - 1]
            admittance[branch], admittance[branch, 3 * (1 - end)] = 0.0, near - across * back / (far or 1.0)
        moving = {(row.element, row.index) for row in model.rows}
        for index in self._shunts:
            if ("shunt", index) in model.regulators.devices:
                message = (
                    "a shunt that a controller moves cannot be an outage; take the controller out of service"
                )
                raise InputError(Fault(message, element=f"shunt {index}", field="contingencies"))
            node, step = (
                model.internals.nodes([model.net.shunt.at[index, "bus"]])[0],
                model.net.shunt.at[index, "step"],
            )
            if node >= 0 and ("shunt", index) not in moving:
                shunt[node] -= (
                    shunt_admittances(model.net, index, np.array([step], float))[0] / network.base_mva
                )
        return {"admittance": admittance, "shunt": shunt}

    @cached_property
    def _terminals(self) -> tuple[Ints, Floats]:
        """The buses of the live DC terminals that trip, and the MW that each has fed in."""
        lines = self._model.net.dcline.loc[self._dclines]
        if self._dclines and self._model.dispatched:
            message = "a dispatch cannot take a DC line as an outage"
            raise InputError(Fault(message, element=f"dcline {self._dclines[0]}", field="contingencies"))
        sent = lines["p_mw"].abs().to_numpy()
        arrives = sent * (1 - lines["loss_percent"].to_numpy() / 100) - lines["loss_mw"].to_numpy()
        fed = np.where(lines["p_mw"] > 0, [-sent, arrives], [arrives, -sent]).ravel()
        nodes = self._model.internals.nodes([*lines["from_bus"], *lines["to_bus"]])
        return nodes[nodes >= 0], fed[nodes >= 0]

    @cached_property
    def _rows(self) -> Ints:
        """The generators' among the model's rows."""
        return np.flatnonzero([(row.element, row.index) in self.generators for row in self._model.rows])

    @cached_property
    def _injections(self) -> Bools:
        """The generators' rows of `Wiring.injections`."""
        return np.isin(self._model.owners[self._model.wiring.injections[:, 1]], self._rows)

    @cached_property
    def lost_controls(self) -> Ints:
        """Those of the units that trip or are cut off."""
        buses, controls, _ = self._model.wiring.injections.T
        lost: Ints = controls[self._injections | np.isin(buses, self.outage.dead_buses)]
        return lost

    @cached_property
    def dropped_laws(self) -> tuple[int, ...]:
        rows = self._model.rows_with_laws
        return tuple(law for law, row in enumerate(rows) if (row.element, row.index) in self.generators)

    @cached_property
    def _gen_buses(self) -> Ints:
        places = [place for (element, _), place in self.generators.items() if element == "gen"]
        return np.append(self._model.injections.nodes["gen"][places], self._terminals[0])

    @cached_property
    def bus_kind(self) -> Ints:
        """A bus that loses the last holder of its voltage becomes a PQ bus."""
        model, kinds = self._model, self._model.network.bus_kind.copy()
        dclines = model.net.dcline[model.net.dcline["in_service"].astype(bool)]
        terminals = model.internals.nodes([*dclines["from_bus"], *dclines["to_bus"]])
        holders = np.append(model.injections.nodes["gen"], terminals)
        for bus in self._gen_buses.tolist():
            if kinds[bus] == PV and (holders == bus).sum() == (self._gen_buses == bus).sum():
                kinds[bus] = PQ
        return kinds

    @cached_property
    def network(self) -> Network:
        """The model's, less what the gens that trip did to hold voltages and to share the slack."""
        model, kept_q = self._model, self._model.dispatched.kept_q.tolist() if self._model.dispatched else []
        rows = np.array(
            [place for (element, _), place in self.generators.items() if element == "gen"], np.int64
        )
        network, internals = model.network, model.internals
        if self._shares_slack:
            internals = model.as_run
            network = replace(network, slack_shares=internals.slack_shares / [1, 1, network.base_mva])
        network = without_gens(network, model.net, internals, model.injections, rows, kept_q)
        return replace(network, bus_kind=self.bus_kind, **self._admittances())

    def limited(self, watchlist: Watchlist) -> Watchlist:
        """With the reactive limits of the generators that remain at each bus."""
        model, (kind, bus, _) = self._model, watchlist.meters.T
        readings = model.network.blocks.readings.start + np.arange(len(kind))
        lower, upper = watchlist.lower.copy(), watchlist.upper.copy()
        for meter in np.flatnonzero((kind == BUS_Q) & np.isin(bus, self._gen_buses)).tolist():
            entry = (watchlist.quantities[:, 0] == readings[meter]) & np.isfinite([lower, upper]).any(axis=0)
            held = self.bus_kind[bus[meter]] != PQ
            lower[entry], upper[entry] = self._reactive_range(bus[meter]) if held else (-np.inf, np.inf)
        return replace(watchlist, lower=lower, upper=upper)

    def _reactive_range(self, bus: int) -> tuple[float, float]:
        dispatched = self._model.dispatched
        limits = dispatched.reactive_range(bus, self.generators) if dispatched else (-np.inf, np.inf)
        if limits is None:
            message = "its outage leaves the bus's voltage to generators whose reactive power has a cost"
            raise InputError(
                Fault(message, element=f"{e} {i}", field="contingencies") for e, i in self.generators
            )
        return limits

    def point(self, intact: OperatingPoint, state: State | None) -> OperatingPoint:
        if self._dclines:
            lost = np.bincount(*self._terminals, intact.generation.shape[-1]) / self._model.network.base_mva
            point = self._without_units(intact, state)
            return point._replace(generation=point.generation - lost)
        return self._without_units(intact, state)

    def _without_units(self, intact: OperatingPoint, state: State | None) -> OperatingPoint:
        if not self.generators:
            return intact
        if state is None:
            raise InputError(Fault("this job takes outages of branches only", field="contingencies"))
        model, state = self._model, dict(state)
        # All that a dispatched unit feeds in is in its controls.
        dispatched = {(row.element, row.index) for row in model.dispatched.rows} if model.dispatched else ()
        for (element, index), place in self.generators.items():
            if (element, index) not in dispatched:
                state[element, "scaling"] = state[element, "scaling"].copy()
                state[element, "scaling"][..., place] = 0.0
        point = model.point(state)
        point.gain[..., np.flatnonzero(self._injections)] = 0.0
        return point
