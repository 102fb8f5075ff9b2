"""What each kind of device contributes to the model, and gives back to the net."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import PPoly

from gridstep.core.arrays import Floats, Ints
from gridstep.core.network import Wiring
from gridstep.core.regulators import Placement
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.rows import SWITCHES
from gridstep.grid.regulators import objects


@dataclass
class WiringDraft:
    """A `Wiring` that devices add themselves to."""

    level_slots: list[int] = field(default_factory=list)
    injections: list[tuple[int, int, int]] = field(default_factory=list)
    laws: list[tuple[int, int, int]] = field(default_factory=list)
    taps: list[tuple[int, int, int]] = field(default_factory=list)
    shunts: list[tuple[int, int, int]] = field(default_factory=list)
    voltages: list[tuple[int, int]] = field(default_factory=list)
    curves: list[PPoly] = field(default_factory=list)
    regulators: list[Placement] = field(default_factory=list)

    def add_control(self, level_slots: int) -> int:
        self.level_slots.append(level_slots)
        return len(self.level_slots) - 1

    def add_curves(self, curves: list[PPoly]) -> int:
        self.curves += curves
        return len(self.curves) - len(curves)

    def finished(self) -> Wiring:
        tables = (self.injections, self.laws, self.taps, self.shunts)
        injections, laws, taps, shunts = (np.array(rows, np.int64).reshape(-1, 3) for rows in tables)
        level_slots, voltages = np.array(self.level_slots, np.int64), np.array(self.voltages, np.int64)
        return Wiring(
            level_slots,
            injections,
            laws,
            taps,
            shunts,
            voltages.reshape(-1, 2),
            tuple(self.curves),
            tuple(self.regulators),
        )


class Change(NamedTuple):
    """New values for some rows of one column of the user's net."""

    element: str
    column: str
    indices: Ints
    values: Floats | list[Any]
    """The column "object" of "controller" adds these controllers, and its "vm_set_pu" is the objects'."""


def write_changes(net: Any, changes: Iterable[Change], *, in_place: bool = False) -> None:
    """Write all of the changes or, if the net lacks one of the elements, none.

    A working copy shares its controllers with the user's net, so they are copied first, unless `in_place`.
    """
    if not isinstance(net, Mapping) or "bus" not in net:
        raise InputError(f"set points are applied to a pandapower net, not to {type(net).__name__}")
    changes = list(changes)
    added = [each for change in changes if change.column == "object" for each in change.values]
    missing = [
        f"{element} {index}"
        for element, _, indices, _ in changes
        for index in indices[net[element].index.get_indexer(indices) < 0]
        if element != "controller" or all(each.index != index for each in added)
    ]
    if missing:
        raise InputError(Fault("is not in this net", element=element) for element in dict.fromkeys(missing))
    for_controllers = any(change.element in ("controller", "shunt") for change in changes)
    if for_controllers and not in_place:
        objects.own_controllers(net)
    objects.add_controllers(net, added)
    for element, column, indices, values in changes:
        if (element, column) == objects.SET_POINT:
            objects.write_set_points(net, indices, values)
        elif column != "object":
            table = net[element]
            table[column] = _with_values(table, column, table.index.get_indexer(indices), values)
    if for_controllers:
        objects.remind_of_steps(net)


def _with_values(table: pd.DataFrame, column: str, rows: Ints, values: Floats | list[str]) -> Any:
    """The column with new values in some rows. It keeps its type if that holds them exactly."""
    is_text = isinstance(values, list)
    old = table[column] if column in table else pd.Series(None, table.index, object if is_text else float)
    new = old.to_numpy(object, copy=True) if is_text else old.to_numpy(float, na_value=np.nan, copy=True)
    new[rows] = values
    if isinstance(values, list):
        keeps_type = isinstance(old.dtype, pd.StringDtype)
    elif column in SWITCHES.values():
        return pd.array(new != 0, old.dtype) if isinstance(old.dtype, pd.BooleanDtype) else new != 0
    else:
        is_whole = old.dtype.kind in "iu" and bool((values == np.round(values)).all())
        keeps_type = isinstance(old.dtype, pd.Float64Dtype) or (
            is_whole and (old.dtype.kind == "i" or bool((values >= 0).all()))
        )
    return pd.array(new, old.dtype) if keeps_type else new
