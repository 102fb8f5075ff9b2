"""One grid in all of its states, with a model for each topology that profiles or switching bring about."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import numbers
from gridstep.grid.controls.contingencies import ContingencyList, read_contingencies
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.rows import SWITCHES, ControlRow
from gridstep.grid.couplers import couplers_in_outages
from gridstep.grid.internals import Internals, Net, working_copy
from gridstep.grid.regulators.objects import SET_POINT
from gridstep.grid.state import INJECTION_COLUMNS, POSITION_COLUMN, PRICES, State, read_state
from gridstep.grid.validate import validate_grid
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser, Switching
from gridstep.jobs.instant.trips import Trip
from gridstep.jobs.parts import split
from gridstep.jobs.switching.after_outage import CurativeSwitching
from gridstep.jobs.switching.closed_grid import ClosedGrid
from gridstep.jobs.switching.graph import SwitchGraph
from gridstep.jobs.switching.reserve import Reserve
from gridstep.jobs.switching.space import Space
from gridstep.optimise.options import Options

Cells = tuple[tuple[str, str, int, float], ...]
"""Where a state differs from the net so that it needs another model: element, column, row and value."""
_KEPT_MODELS = 64
"""Enough for the shortlist of a plan, with a planned outage or two."""
_KEPT_CLOSED_GRIDS = 4
_LABELS_SHOWN = 12


@dataclass(frozen=True)
class Modelling:
    """How a net becomes a model. `Solver` describes the fields."""

    engine: str = "embedded"
    contingencies: ContingencyList = None
    outage_limits: Mapping[str, float] | None = None
    apparent_power: bool = False
    generator_costs: bool = False


class Topologies:
    """A model depends on its cells alone, and not on the state that first asks for it."""

    def __init__(self, net: Net, rows: Sequence[ControlRow], modelling: Modelling) -> None:
        self.rows, self.modelling = tuple(rows), modelling
        self._given = self._model_of(net)
        self.net, self.switches = working_copy(net), self._given.switches
        self.base: State = read_state(net) | self.switches.columns
        """The state of the net as given."""
        curved = [row.index for row in rows if row.q_of_u or row.cos_phi_of_p]
        self._has_curve = net.sgen.index.isin(curved)
        self.settled = self._given.regulators.settled
        self._row_of = {
            (row.element, int(net[row.element].index.get_loc(row.index))): at for at, row in enumerate(rows)
        }
        columns = POSITION_COLUMN | SWITCHES | dict([SET_POINT])
        self._positions = [
            (at, (row.element, columns[row.element]), net[row.element].index.get_loc(row.index))
            for at, row in enumerate(rows)
            if row.element in columns
        ]
        self._moving: dict[tuple[str, str], list[int]] = {}
        """The cells of positions that a model reads from the state."""
        for element, index in [*self.settled.devices, *((r.element, r.index) for r in rows)]:
            if element in POSITION_COLUMN:
                self._moving.setdefault((element, POSITION_COLUMN[element]), []).append(
                    net[element].index.get_loc(index)
                )
        self._given_columns: dict[tuple[str, str], Floats] = {}
        self._models = lru_cache(_KEPT_MODELS)(self._convert)
        self._optimisers = lru_cache(_KEPT_MODELS)(self._optimiser)
        self._closed = lru_cache(_KEPT_CLOSED_GRIDS)(self._close)
        self._reserves = lru_cache(_KEPT_CLOSED_GRIDS)(self._reserve)
        self._parts = lru_cache(_KEPT_CLOSED_GRIDS)(self._split)
        present = self.switches.present
        if not present.all() and (faults := validate_grid(self.switches.applied(net, np.ones_like(present)))):
            raise InputError(replace(f, message=f"{f.message} (once it is switched in)") for f in faults)

    @property
    def given(self) -> Optimiser:
        return self._optimisers(())

    @cached_property
    def held_open(self) -> list[str]:
        return self.switches.held_open(self.net)

    @property
    def has_positions(self) -> bool:
        """Whether any control stays where it was put: a tap, a shunt, a switch or a set point."""
        return bool(self._positions)

    @property
    def has_curative_switches(self) -> bool:
        return any(row.curative for row in self.switches.rows)

    def secure_against(self, contingencies: ContingencyList) -> None:
        given = self.given
        given.secure_against(contingencies, self.modelling.outage_limits)
        self.modelling = replace(self.modelling, contingencies=contingencies)
        self._optimisers = lru_cache(_KEPT_MODELS)(lambda cells: self._optimiser(cells) if cells else given)
        self._reserves.cache_clear()
        self._parts.cache_clear()

    def positioned(self, state: State, positions: Floats) -> State:
        """With a position for each row of the controls table. NaN leaves a device where it is."""
        columns = {key: state[key].copy() for _, key, _ in self._positions}
        for at, key, row in self._positions:
            if not np.isnan(positions[at]):
                columns[key][row] = positions[at]
        return {**state, **columns}

    def position_changes(self, state: State) -> list[Change]:
        """What writes to a net the positions that a state gives the controls."""
        return [
            Change(*key, np.array([self.rows[at].index]), state[key][[row]])
            for at, key, row in self._positions
        ]

    def of(self, state: State) -> Cells:
        """A reactive curve cannot act through a `scaling` of 0, so that changes the model too."""
        columns = {
            key: (values, self._as_given(key))
            for key, values in state.items()
            if key[1] not in INJECTION_COLUMNS.get(key[0], ())
            and key != SET_POINT
            and values is not self.base.get(key)
        }
        if self._has_curve.any():
            now, given = (self._has_curve & (one["sgen", "scaling"] != 0) for one in (state, self.base))
            columns["sgen", "scaling"] = now.astype(float), given.astype(float)
        return tuple(
            (*key, row, float(values[row]))
            for key, (values, given) in sorted(columns.items())
            for row in np.flatnonzero((values != given) & ~np.isnan(values)).tolist()
            if row not in self._moving.get(key, ())
        )

    def _as_given(self, key: tuple[str, str]) -> Floats:
        if key not in self._given_columns:
            self._given_columns[key] = numbers(self.net[key[0]], key[1])
        return self._given_columns[key]

    def _net(self, cells: Cells) -> Net:
        net, by_column = working_copy(self.net), dict[tuple[str, str], dict[int, float]]()
        for element, column, row, value in cells:
            if column not in PRICES:
                by_column.setdefault((element, column), {})[row] = value
        changes = (
            Change(*key, net[key[0]].index[list(own)].to_numpy(), np.array([*own.values()]))
            for key, own in by_column.items()
        )
        write_changes(net, changes)
        return net

    def _rows(self, cells: Cells) -> list[ControlRow]:
        """With the prices that the cells give them."""
        rows = list(self.rows)
        for element, column, row, value in cells:
            if column in PRICES:
                price: dict[str, Any] = {column: value}
                rows[self._row_of[element, row]] = replace(rows[self._row_of[element, row]], **price)
        return rows

    def _model_of(self, net: Net, cells: Cells = (), internals: Internals | None = None) -> GridModel:
        how = self.modelling
        has_outages, apart = how.contingencies is not None, couplers_in_outages(net, how.contingencies)
        return GridModel(
            net, self._rows(cells), how.apparent_power, how.generator_costs, has_outages, internals, apart
        )

    def _convert(self, cells: Cells) -> GridModel:
        """Limits and prices leave the power flow's equations alone, so they need not be built anew."""
        if not cells:
            return self._given
        physical = tuple(
            cell for cell in cells if not (cell[1] in PRICES or cell[1].startswith(("min_", "max_")))
        )
        return self._model_of(
            self._net(cells), cells, None if physical == cells else self._models(physical).as_run
        )

    def _optimiser(self, cells: Cells) -> Optimiser:
        model, switched = (
            self._models(cells),
            {
                (row.element, SWITCHES[row.element], self.net[row.element].index.get_loc(row.index))
                for row in self.switches.rows
            },
        )
        unswitched = tuple(cell for cell in cells if cell[:3] not in switched)
        return self.optimiser_of(model, lambda: self._closed(unswitched), model.switches.present)

    def optimiser_of(self, model: GridModel, closed: Callable[[], ClosedGrid], topology: Bools) -> Optimiser:
        """`model` is that of a topology of the closed grid."""

        def switching(optimiser: Optimiser) -> Switching:
            return CurativeSwitching(closed(), topology, optimiser).in_state

        how = self.modelling
        return Optimiser(
            model,
            how.engine,
            how.contingencies,
            how.outage_limits,
            switching if self.has_curative_switches else None,
        )

    def model(self, state: State) -> GridModel:
        return self._models(self.of(state))

    def optimiser(self, state: State, topology: Bools | None = None) -> Optimiser:
        """For the net in a state, or after switching from there, just as `runpp` sees it."""
        return self._optimisers(
            self.of(state if topology is None else self.switches.switched(state, topology))
        )

    def _unswitched(self, state: State) -> Cells:
        return self.of(self.switches.switched(state, self.switches.present))

    def _close(self, cells: Cells) -> ClosedGrid:
        base_mva = self._given.network.base_mva
        return ClosedGrid(
            self._net(cells),
            self.switches,
            partial(self._model_of, cells=cells),
            base_mva,
            self.modelling.engine,
        )

    def closed(self, state: State) -> ClosedGrid:
        return self._closed(self._unswitched(state))

    def _reserve(self, cells: Cells) -> Reserve | None:
        if self.modelling.contingencies is None:
            return None
        closed = self._closed(cells)
        listed = read_contingencies(self.modelling.contingencies, closed.model.net)
        outages = [Trip(closed.model, contingency).outage for contingency in listed]
        return Reserve.of(closed.graph, [outage.branches for outage in outages], closed.has_units)

    def _split(self, cells: Cells) -> list[tuple["Topologies", Ints]]:
        closed = self._closed(cells).model if self.switches else self._models(cells)
        parts, priced = [], self._rows(cells)
        for net, places, contingencies in split(self._net(cells), closed, self.modelling.contingencies):
            rows = [
                replace(priced[at], curative=priced[at].curative and bool(contingencies))
                for at in places.tolist()
            ]
            limits = self.modelling.outage_limits if contingencies else None
            parts.append(
                (
                    Topologies(
                        net, rows, replace(self.modelling, contingencies=contingencies, outage_limits=limits)
                    ),
                    places,
                )
            )
        return parts

    def parts(self, state: State) -> list[tuple["Topologies", Ints, State]]:
        """Those that do not interact, each with the places of its rows and its state; none if all is one."""
        topology, found = self.switches.topology(state), []
        for part, places in self._parts(self._unswitched(state)):
            own = {
                key: values for key, values in state.items() if key[1] not in (*SWITCHES.values(), *PRICES)
            }
            found.append(
                (part, places, part.switches.switched(own, topology[np.isin(self.switches.places, places)]))
            )
        return found

    def graph(self, state: State) -> SwitchGraph:
        graph, topology = self.closed(state).graph, self.switches.topology(state)
        return graph if (topology == graph.present).all() else replace(graph, present=topology)

    def space(self, state: State, options: Options) -> Space:
        """The topologies that one step may switch to. Raises InputError if there are none."""
        closed, graph = self.closed(state), self.graph(state)
        allowed = len(self.switches) if options.max_switchings is None else int(options.max_switchings)
        if options.radial and len(fixed := graph.fixed_loops()):
            labels = closed.labels(fixed.tolist())
            named = ", ".join(labels[:_LABELS_SHOWN]) + (", ..." if len(labels) > _LABELS_SHOWN else "")
            message = f"cannot be reached: no switch or line in the controls opens the loop through {named}"
            hint = ". A path between two sources counts as a loop" if graph.is_source.sum() > 1 else ""
            raise InputError(Fault(message + hint, field="radial"))
        if options.radial and (loops := graph.loops) > allowed:
            message = f"cannot be reached with max_switchings = {allowed}: opening every loop takes {loops}"
            raise InputError(Fault(message, field="radial"))
        # Whoever asks for a meshed grid to be made radial gives up its reserve. Resupply stands in for it.
        reserve = (
            None
            if (options.radial and closed.graph.loops) or options.resupply
            else self._reserves(self._unswitched(state))
        )
        return Space(graph, closed.model.switches.prices, bool(options.radial), allowed, reserve)

    def may_stay(self, state: State, options: Options) -> bool:
        """Whether the state's own topology is allowed."""
        return not (options.radial and self.space(state, options).graph.loops)

    def check_options(self, options: Options) -> None:
        """Refuse what no state could make sense of."""
        self.given.contingencies.check_needed()
        if options.balanced:
            self._given.check_balanced()
        if options.max_switchings is not None and not self.switches:
            raise InputError(Fault("the controls hold no switch or line to operate", field="max_switchings"))
        if options.resupply and not self.has_curative_switches:
            raise InputError(Fault("no switch or line in the controls is curative", field="resupply"))
        if options.max_curative_actions is not None and not self.given.contingencies.curative:
            raise InputError(Fault("no control is curative", field="max_curative_actions"))
        self.may_stay(self.base, options)
