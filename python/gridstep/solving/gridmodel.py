"""A user's net and controls as the numeric model, and the way back from a setting to the net."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridstep.controls.parts import Change, WiringDraft, write_changes
from gridstep.controls.positioners import Positioners
from gridstep.controls.rows import POSITIONERS, UNITS, ControlRow
from gridstep.controls.tap_data import repair_note, tap_repairs
from gridstep.controls.units import Units
from gridstep.grid.columns import numbers
from gridstep.grid.convert import to_network
from gridstep.grid.internals import Net, read_internals, working_copy
from gridstep.grid.state import Injections, State
from gridstep.grid.structure import Structure
from gridstep.grid.watchlist import watch
from gridstep.model.arrays import Floats
from gridstep.model.controls import Candidates, Controls
from gridstep.model.network import OperatingPoint

SETPOINT_COLUMNS = (
    "p_before_mw",
    "p_mw",
    "curtailed_mw",
    "step_percent",
    "q_before_mvar",
    "q_mvar",
    "position_before",
    "position",
)


class GridModel:
    """Holds for every `State` of one grid. The units' controls come first, then the positions."""

    def __init__(self, net: Net, rows: Sequence[ControlRow], apparent_power: bool = False) -> None:
        self.rows, self.apparent_power = rows, apparent_power
        self._structure = Structure(net)
        self.net = working_copy(net)
        """A private copy of the net that the model was built from."""
        self._repairs = tap_repairs(rows, net)
        write_changes(self.net, self._repairs)
        self._controllers = (
            int(numbers(net.controller, "in_service", 0.0).sum()) if "controller" in net else 0
        )
        self.internals = read_internals(working_copy(self.net))
        self.watchlist = watch(net, self.internals, apparent_power)
        self.injections = Injections(net, self.internals)
        network, draft = to_network(net, self.internals, self.watchlist), WiringDraft()

        self._unit_rows = np.flatnonzero([row.element in UNITS for row in rows])
        self._positioner_rows = np.flatnonzero([row.element in POSITIONERS for row in rows])
        units, positioners = (
            [rows[i] for i in mine.tolist()] for mine in (self._unit_rows, self._positioner_rows)
        )
        self._units = Units(units, net, self.injections, draft, network.base_mva)
        self._split = len(draft.level_slots)
        self._positioners = Positioners(positioners, net, self.internals, draft, network.base_mva)
        self.network = replace(network, shunt=network.shunt - self._positioners.switched_shunt)
        self.wiring = draft.finished()

        self.owners = np.concatenate(
            [self._unit_rows[self._units.owners], self._positioner_rows[self._positioners.owners]]
        )
        """For each control, its row; for a group, its first."""
        self.control_of = np.zeros(len(rows), np.int64)
        """For each row, its control of active power or of position."""
        self.control_of[self._unit_rows] = np.arange(len(units))
        self.control_of[self._positioner_rows] = self._split + self._positioners.control_of

    def notes(self) -> list[str]:
        """What the model assumes where the net is silent."""
        notes = [f"Limits assumed: {'; '.join(self.watchlist.assumed)}."] if self.watchlist.assumed else []
        if self._controllers:
            notes.append(
                f"The net's controllers in service ({self._controllers}) are not run, as in a plain runpp."
            )
        return notes + [repair_note(change) for change in self._repairs]

    def change_in(self, net: Net, state: State) -> str | None:
        """What differs in the net such that this model does not hold for it, or None."""
        if change := self._structure.change_in(net) or self._positioners.change_in(net, state):
            return change
        return None if self._units.fit(state) else "the scaling of a unit with a reactive curve"

    def present(self, state: State) -> Floats:
        """The setting that changes nothing. The state may be a batch of injections."""
        units, positions = self._units.present(state), self._positioners.present(state)
        return np.concatenate(
            [units, np.broadcast_to(positions, (*units.shape[:-1], len(positions)))], axis=-1
        )

    def point(self, state: State) -> OperatingPoint:
        """The injections of a state, or of a batch."""
        parts = np.broadcast_arrays(*self.injections.power(state), self.injections.v_set(state))
        demand, generation, v_set = (part.copy() for part in parts)
        batch = {
            key: np.broadcast_to(values, (*demand.shape[:-1], values.shape[-1]))
            for key, values in state.items()
        }
        gain = self._units.detach(batch if demand.ndim > 1 else state, demand, generation)
        base_mva = self.network.base_mva
        return OperatingPoint(demand / base_mva, generation / base_mva, v_set, gain / base_mva)

    def controls(self, state: State) -> Controls:
        units, positioners = self._units.candidates(state), self._positioners.candidates(state)
        levels = np.full((len(self.owners), max(units.levels.shape[1], positioners.levels.shape[1])), np.nan)
        levels[: self._split, : units.levels.shape[1]] = units.levels
        levels[self._split :, : positioners.levels.shape[1]] = positioners.levels
        lower, upper = np.append(units.lower, positioners.lower), np.append(units.upper, positioners.upper)
        signs = np.append(self._units.flow_signs(state), np.full(len(positioners.lower), np.nan))
        price = np.append(self._units.price, self._positioners.price)
        return Controls(
            Candidates(lower, upper, levels), self.present(state), price, signs > 0, signs < 0, signs == 0
        )

    def setpoints(
        self, state: State, setting: Floats, quantities: Floats
    ) -> tuple[dict[str, Floats], list[Change]]:
        """The columns of the set points table, with a value for each row, and what writes them to a net."""
        units = self._units.report(state, setting[: self._split], quantities)
        positioners = self._positioners.report(state, setting[self._split :])
        columns = {name: np.full(len(self.rows), np.nan) for name in SETPOINT_COLUMNS}
        for rows, report in ((self._unit_rows, units), (self._positioner_rows, positioners)):
            for name, values in report.items():
                columns[name][rows] = values
        return columns, [
            *self._units.changes(state, units),
            *self._positioners.changes(positioners),
            *self._repairs,
        ]
