"""What a contingency takes out of the model: branches, the buses behind them, and generators."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Bools, Ints
from gridstep.core.network import BUS_Q, PQ, PV, Network, OperatingPoint
from gridstep.core.stacking import outage_of
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.contingencies import Contingency
from gridstep.grid.controls.contingency_table import GENERATORS
from gridstep.grid.regulation import without_gens
from gridstep.grid.state import State
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.gridmodel import GridModel


class Trip:
    """The slack makes up for the generators that trip, as in `runpp`."""

    def __init__(self, model: GridModel, contingency: Contingency) -> None:
        self._model, branches = model, [np.zeros(0, np.int64)]
        self.generators: dict[tuple[str, int], int] = {}
        """Those that were live, each with its place in the net's table."""
        for element, index in contingency.elements:
            place = int(model.net[element].index.get_loc(index))
            if element not in GENERATORS:
                branches.append(model.internals.branches[element][place])
            elif model.injections.nodes[element][place] >= 0:
                self.generators[element, index] = place
        out = np.concatenate(branches)
        self.outage = outage_of(model.network, out[out >= 0])
        self._shares_slack = bool(model.dispatched and model.dispatched.schedules_slack)
        self.has_own_network = bool(self.generators) or self._shares_slack
        """Else the intact grid's engine can solve it."""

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
        return self._model.injections.nodes["gen"][places]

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
        return replace(network, bus_kind=self.bus_kind)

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
                state[element, "scaling"][place] = 0.0
        point = model.point(state)
        point.gain[np.flatnonzero(self._injections)] = 0.0
        return point
