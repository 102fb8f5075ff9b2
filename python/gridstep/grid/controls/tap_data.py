"""Tap data with which `runpp` ignores a position, or takes it from another transformer."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridstep.errors import Fault
from gridstep.grid.columns import numbers
from gridstep.grid.controls.parts import Change
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net

RATIO = "Ratio"
_TRANSFORMERS = ("trafo", "trafo3w")
_REPAIRS = {
    "tap_changer_type": "tap_changer_type is empty, so runpp ignores tap_pos. A ratio changer is assumed, "
    "and applying the result sets that type.",
    "tap_step_degree": "tap_step_degree is empty, so runpp ignores a tap at the star point. 0° is assumed, "
    "and applying the result sets that.",
}


def changer_types(table: pd.DataFrame) -> list[str]:
    given = table["tap_changer_type"].tolist() if "tap_changer_type" in table.columns else [None] * len(table)
    return [kind if isinstance(kind, str) and kind not in ("None", "nan") else "" for kind in given]


def tap_repairs(rows: Sequence[ControlRow], net: Net) -> list[Change]:
    """The changes without which `runpp` ignores a controlled tap. All of SimBench's need a type."""
    changes = []
    for element in _TRANSFORMERS:
        table = net[element]
        controlled = table.index.isin([row.index for row in rows if row.element == element])
        stepped = controlled & (numbers(table, "tap_dependency_table", 0.0) == 0)
        if len(untyped := table.index[stepped & (np.array(changer_types(table), object) == "")]):
            changes.append(Change(element, "tap_changer_type", untyped.to_numpy(), [RATIO] * len(untyped)))
        at_star_point = stepped & (numbers(table, "tap_at_star_point", 0.0) != 0)
        if len(no_angle := table.index[at_star_point & np.isnan(numbers(table, "tap_step_degree"))]):
            changes.append(Change(element, "tap_step_degree", no_angle.to_numpy(), np.zeros(len(no_angle))))
    return changes


def repair_note(change: Change) -> str:
    return f"{change.element} {', '.join(map(str, change.indices))}: {_REPAIRS[change.column]}"


def shared_table_faults(rows: Sequence[ControlRow], net: Net) -> list[Fault]:
    """`runpp` reads a tap table at one position for all transformers that share it."""
    faults = []
    for element in _TRANSFORMERS:
        table, groups = net[element], {row.index: row.group for row in rows if row.element == element}
        tabular = numbers(table, "tap_dependency_table", 0.0) != 0
        keys, positions = numbers(table, "id_characteristic_table"), numbers(table, "tap_pos")
        for at in np.flatnonzero(tabular & table.index.isin(list(groups))).tolist():
            index = table.index[at]
            apart = [
                str(table.index[other])
                for other in np.flatnonzero(tabular & (keys == keys[at])).tolist()
                if other != at
                and not (
                    groups[index] is not None
                    and groups.get(table.index[other]) == groups[index]
                    and positions[other] == positions[at]
                )
            ]
            if apart:
                message = (
                    f"shares its tap table with {element} {', '.join(apart)}, and runpp reads a table at one "
                    "position only; give it a table of its own, or put them in one group at the same tap_pos"
                )
                faults.append(Fault(message, element=f"{element} {index}", field="id_characteristic_table"))
    return faults
