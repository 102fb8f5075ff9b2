"""What each kind of device contributes to the model, and gives back to the net."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import PPoly

from gridstep.core.arrays import Floats, Ints
from gridstep.core.network import Wiring
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.rows import SWITCHES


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
            level_slots, injections, laws, taps, shunts, voltages.reshape(-1, 2), tuple(self.curves)
        )


class Change(NamedTuple):
    """New values for some rows of one column of the user's net."""

    element: str
    column: str
    indices: Ints
    values: Floats | list[str]


def write_changes(net: Any, changes: Iterable[Change]) -> None:
    """Write all of the changes or, if the net lacks one of the elements, none."""
    if not isinstance(net, Mapping) or "bus" not in net:
        raise InputError(f"set points are applied to a pandapower net, not to {type(net).__name__}")
    placed = [(change, net[change.element].index.get_indexer(change.indices)) for change in changes]
    missing = [f"{change.element} {index}" for change, rows in placed for index in change.indices[rows < 0]]
    if missing:
        raise InputError(Fault("is not in this net", element=element) for element in dict.fromkeys(missing))
    for (element, column, _, values), rows in placed:
        net[element][column] = _with_values(net[element], column, rows, values)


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
