"""The elements that a cost minimisation dispatches, with their limits, as pandapower names them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridstep.core.arrays import Bools, Ints
from gridstep.errors import Fault
from gridstep.grid.columns import names, numbers
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.costs.curves import ELEMENTS
from gridstep.grid.costs.dc_lines import dc_units
from gridstep.grid.internals import Internals, Net
from gridstep.grid.state import FEED_IN_SIGN, Injections
from gridstep.grid.stated_limits import HOLD_VOLTAGE

_RANGES = (("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar"), ("min_vm_pu", "max_vm_pu"))


def read_units(
    net: Net,
    internals: Internals,
    injections: Injections,
    controls: Sequence[ControlRow],
    faults: list[Fault],
) -> pd.DataFrame:
    """A row for each live ext_grid and gen, and for each other live unit that is controllable or a control.

    Powers are signed as the net signs them, and include `scaling`. A missing limit is infinite. `row` is the
    unit's in the controls table, or -1. The DC lines of `dc_units` come last.
    """
    parts = []
    for element in ELEMENTS:
        listed = {row.index: at for at, row in enumerate(controls) if row.element == element}
        rows = np.array([listed.get(index, -1) for index in net[element].index.tolist()], np.int64)
        parts.append(_of_table(net[element], element, injections.nodes[element], rows, faults))
    parts.append(dc_units(net, internals))
    units = pd.concat([part for part in parts if len(part)], ignore_index=True)
    for low, high in _RANGES:
        for unit in units[units[low] > units[high]].to_dict("records"):
            message = f"{unit[low]:g} is above {high}, {unit[high]:g}"
            faults.append(Fault(message, element=f"{unit['element']} {unit['index']}", field=low))
    return units


def _flag(table: pd.DataFrame, element: str, column: str, default: bool, faults: list[Fault]) -> Bools:
    cells = table[column].tolist() if column in table else [None] * len(table)
    cells = [default if pd.isna(cell) else cell for cell in cells]
    faults += [
        Fault(f"must be True or False, not {cell!r}", element=f"{element} {index}", field=column)
        for index, cell in zip(table.index, cells, strict=True)
        if cell not in (True, False)
    ]
    return np.array(cells, object).astype(bool)


def _of_table(
    table: pd.DataFrame, element: str, nodes: Ints, rows: Ints, faults: list[Fault]
) -> pd.DataFrame:
    holds_voltage = element in HOLD_VOLTAGE
    controllable = _flag(table, element, "controllable", element == "gen", faults)
    # Nothing that is written to `p_mw` acts through a scaling of 0.
    chosen = (nodes >= 0) & (
        holds_voltage | ((controllable | (rows >= 0)) & (numbers(table, "scaling", 1.0) != 0))
    )
    table, controllable = table[chosen], controllable[chosen]
    scaling = numbers(table, "scaling", 1.0)
    units = pd.DataFrame(
        {
            "element": element,
            "index": table.index.to_numpy(np.int64),
            "name": np.array(names(table), object),
            "node": nodes[chosen],
            "row": rows[chosen],
            "sign": FEED_IN_SIGN.get(element, 1.0),
            "holds_voltage": holds_voltage,
            "is_slack": _flag(table, element, "slack", element == "ext_grid", faults) & holds_voltage,
            "scaling": scaling,
            "p_mw": numbers(table, "p_mw") * scaling,
            "q_mvar": numbers(table, "q_mvar") * scaling,
            "vm_pu": numbers(table, "vm_pu"),
        }
    )
    for low, high in _RANGES:
        stated = table if element == "gen" or "vm" not in low else table[[]]
        for column, unlimited in ((low, -np.inf), (high, np.inf)):
            try:
                units[column] = numbers(stated, column, unlimited)
            except (TypeError, ValueError) as error:
                faults.append(Fault(f"must hold numbers: {error}", element=element, field=column))
                units[column] = unlimited
    keeps_cos_phi = _flag(table, element, "fixed_cos_phi", False, faults) & (units["p_mw"] != 0)
    units["tan_phi"] = (units["q_mvar"] / units["p_mw"]).where(keeps_cos_phi & (not holds_voltage))
    keeps_p = ~units["is_slack"] & (~controllable | (scaling == 0))
    for side in ("min", "max"):
        units[f"{side}_p_mw"] = units[f"{side}_p_mw"].mask(keeps_p, units["p_mw"])
        units[f"{side}_vm_pu"] = units[f"{side}_vm_pu"].mask(~controllable, units["vm_pu"])
    return units
