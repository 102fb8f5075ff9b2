"""Tap changers and switched shunts as controls: a position, with exact admittances at each."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridstep.core.arrays import Complexes, Floats
from gridstep.core.curves import through_positions
from gridstep.core.variables import Candidates, Variables
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import numbers
from gridstep.grid.controls.parts import Change, WiringDraft
from gridstep.grid.controls.rows import POSITIONERS, ControlRow
from gridstep.grid.controls.tap_data import RATIO, changer_types
from gridstep.grid.internals import Internals, Net
from gridstep.grid.state import POSITION_COLUMN, State, read_state


def _step_table(net: Net, index: int) -> pd.DataFrame | None:
    shunt = net.shunt.loc[index]
    if pd.isna(shunt.get("step_dependency_table")) or not shunt["step_dependency_table"]:
        return None
    table = net.shunt_characteristic_table
    table = table[table["id_characteristic"] == shunt["id_characteristic_table"]]
    return table.drop_duplicates("step").set_index("step")


def lowest_step(net: Net, index: int) -> float:
    """`runpp` drops a shunt whose table lacks its step, and then mixes up the other shunts."""
    table = _step_table(net, index)
    return float(table is not None and 0 not in table.index and len(net.shunt) > 1)


def shunt_admittances(net: Net, index: int, steps: Floats) -> Complexes:
    """In MVA at 1 pu."""
    shunt = net.shunt.loc[index]
    power = steps * complex(shunt["p_mw"], -shunt["q_mvar"])
    if (table := _step_table(net, index)) is not None:
        table = table.reindex(steps)
        power = numbers(table, "p_mw", 0.0) - 1j * numbers(table, "q_mvar", 0.0)
    bus_kv = net.bus.at[shunt["bus"], "vn_kv"]
    admittances: Complexes = power * (1.0 if pd.isna(shunt["vn_kv"]) else (bus_kv / shunt["vn_kv"]) ** 2)
    return admittances


class Positioned(NamedTuple):
    """A tap changer or shunt that a control drives."""

    element: str
    index: int  # type: ignore[assignment]
    control: int
    positions: Floats
    """Those at which its admittances are exact."""
    offset: float = 0.0
    """Its position less the control."""


def wire_positions(
    devices: Sequence[Positioned], net: Net, internals: Internals, draft: WiringDraft, base_mva: float
) -> Complexes:
    """Wire those that are live. Returns the part of each bus's shunt that they stand for, in pu."""
    for element in ("trafo", "trafo3w"):
        if not (mine := [device for device in devices if device.element == element]):
            continue
        rows = net[element].index.get_indexer([device.index for device in mine])
        slots = np.arange(max(len(device.positions) for device in mine))
        positions = np.array([device.positions.take(slots, mode="clip") for device in mine])
        admittances = np.array([internals.tap_admittances(element, rows, each) for each in positions.T])
        for k, device in enumerate(mine):
            for winding, branch in enumerate(internals.branches[element][rows[k]].tolist()):
                if branch >= 0:
                    values = admittances[: len(device.positions), k, winding] / base_mva
                    first = draft.add_curves(through_positions(device.positions - device.offset, values))
                    draft.taps.append((branch, device.control, first))
    switched = np.zeros(len(internals.bus_kind), complex)
    for element, index, control, steps, _ in devices:
        in_service = element == "shunt" and net.shunt.at[index, "in_service"]
        if in_service and (bus := internals.nodes([net.shunt.at[index, "bus"]])[0]) >= 0:
            admittances = shunt_admittances(net, index, steps) / base_mva
            switched[bus] += admittances[steps == net.shunt.at[index, "step"]].sum()
            draft.shunts.append(
                (bus, control, draft.add_curves(through_positions(steps, admittances[:, None])))
            )
    return switched


class Positioners:
    """Adds one control for each shunt, each transformer on its own, and each group.

    A group's control is the position of its first member. The others keep their distance from it.
    """

    def __init__(
        self,
        rows: Sequence[ControlRow],
        net: Net,
        internals: Internals,
        draft: WiringDraft,
        base_mva: float,
        regulated: Collection[tuple[str, int]] = (),
    ) -> None:
        self._regulated = {
            e: net[e].index.get_indexer([i for own, i in regulated if own == e])
            for e in {element for element, _ in regulated}
        }
        self.rows = rows
        self._table_rows = [int(net[row.element].index.get_loc(row.index)) for row in rows]
        keys = [("group", row.group) if row.group is not None else ("row", i) for i, row in enumerate(rows)]
        self.owners = [keys.index(key) for key in dict.fromkeys(keys)]
        """For each control, the place in `rows` of its first member."""
        self.control_of = np.array([self.owners.index(keys.index(key)) for key in keys], np.int64)
        self.price = np.bincount(self.control_of, [row.price for row in rows], len(self.owners)).astype(float)
        self._neutral = self._values(net, "tap_neutral", 0.0)
        self._lowest, self._highest = self._range(net)

        state = read_state(net)
        positions = self._checked_positions(state)
        self._offset = positions - positions[self.owners][self.control_of]
        self._signature = self._signature_of(net, state)
        self._lower, self._upper = np.full(len(self.owners), -np.inf), np.full(len(self.owners), np.inf)
        np.maximum.at(self._lower, self.control_of, self._lowest - self._offset)
        np.minimum.at(self._upper, self.control_of, self._highest - self._offset)
        self._levels = self._lower[:, None] + np.arange((self._upper - self._lower).max(initial=0) + 1)
        self._levels[self._levels > self._upper[:, None]] = np.nan

        controls = [draft.add_control(int(count)) for count in self._upper - self._lower + 1]
        devices = [
            Positioned(row.element, row.index, controls[control], np.arange(lowest, highest + 1), offset)
            for row, control, lowest, highest, offset in zip(
                rows, self.control_of, self._lowest, self._highest, self._offset, strict=True
            )
        ]
        self.switched_shunt = wire_positions(devices, net, internals, draft, base_mva)
        self._live = np.isin(controls, [control for _, control, _ in (*draft.taps, *draft.shunts)])

    def _values(self, net: Net, column: str, default: float) -> Floats:
        columns = {element: numbers(net[element], column, default) for element in POSITIONERS}
        return np.array(
            [columns[row.element][at] for row, at in zip(self.rows, self._table_rows, strict=True)]
        )

    def _range(self, net: Net) -> tuple[Floats, Floats]:
        is_shunt = np.array([row.element == "shunt" for row in self.rows], bool)
        lowest, highest = np.sort([self._values(net, end, 0.0) for end in ("tap_min", "tap_max")], axis=0)
        lowest[is_shunt] = [lowest_step(net, row.index) for row in self.rows if row.element == "shunt"]
        return lowest, np.where(is_shunt, self._values(net, "max_step", 0.0), highest)

    def _positions(self, state: State) -> Floats:
        places = zip(self.rows, self._table_rows, strict=True)
        given = np.array([state[row.element, POSITION_COLUMN[row.element]][at] for row, at in places])
        return np.where(np.isnan(given), self._neutral, given)

    def _signature_of(self, net: Net, state: State) -> dict[str, Any]:
        """All positions and types in the net. Those of the controls count from their group's first."""
        columns = {element: state[element, column].copy() for element, column in POSITION_COLUMN.items()}
        types = {element: changer_types(net[element]) for element in ("trafo", "trafo3w")}
        for element, places in self._regulated.items():
            columns[element][places] = 0.0
        positions = self._positions(state)
        offsets = positions - positions[self.owners][self.control_of]
        for row, at, offset in zip(self.rows, self._table_rows, offsets, strict=True):
            columns[row.element][at] = offset
            if row.element in types:
                types[row.element][at] = types[row.element][at] or RATIO
        return {
            **{
                f"{e}.{POSITION_COLUMN[e]}": np.nan_to_num(values, nan=np.inf).tolist()
                for e, values in columns.items()
            },
            **{f"{element}.tap_changer_type": kinds for element, kinds in types.items()},
        }

    def change_in(self, net: Net, state: State) -> str | None:
        """The column in which more than whole controls have moved, so that the wiring no longer holds."""
        signature = self._signature_of(net, state)
        return next((column for column, old in self._signature.items() if signature[column] != old), None)

    def _checked_positions(self, state: State) -> Floats:
        positions = self._positions(state)
        wrong = (positions < self._lowest) | (positions > self._highest) | (positions != np.round(positions))
        if wrong.any():
            raise InputError(
                Fault(
                    f"{positions[i]:g} is not a position from {self._lowest[i]:g} to {self._highest[i]:g}",
                    element=self.rows[i].label,
                    field=POSITION_COLUMN[self.rows[i].element],
                )
                for i in np.flatnonzero(wrong).tolist()
            )
        return positions

    def present(self, state: State) -> Floats:
        present: Floats = self._checked_positions(state)[self.owners]
        return present

    def variables(self, state: State) -> Variables:
        present, live = self.present(state), self._live
        levels = np.where(live[:, None] | (self._levels == present[:, None]), self._levels, np.nan)
        candidates = Candidates(
            np.where(live, self._lower, present), np.where(live, self._upper, present), levels
        )
        none = np.zeros(len(present), bool)
        return Variables(candidates, present, self.price, self.price, none, none, none, ~none)

    def positioned(self, state: State, setting: Floats) -> State:
        columns = {(e, POSITION_COLUMN[e]): state[e, POSITION_COLUMN[e]].copy() for e in POSITIONERS}
        positions = setting[self.control_of] + self._offset
        for row, at, position in zip(self.rows, self._table_rows, positions, strict=True):
            columns[row.element, POSITION_COLUMN[row.element]][at] = position
        return {**state, **columns}

    def report(self, state: State, setting: Floats) -> dict[str, Floats]:
        before, after = self._positions(state), setting[self.control_of] + self._offset
        cost = np.abs(after - before) * [row.price for row in self.rows]
        return {"position_before": before, "position": after, "cost": cost}

    def changes(self, report: dict[str, Floats]) -> Iterator[Change]:
        for element, column in POSITION_COLUMN.items():
            if len(mine := np.flatnonzero([row.element == element for row in self.rows])):
                indices = np.array([self.rows[i].index for i in mine.tolist()])
                yield Change(element, column, indices, report["position"][mine])
