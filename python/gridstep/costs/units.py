"""The elements that a cost minimisation dispatches, with their limits and costs, as pandapower names them."""

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.columns import names, numbers
from gridstep.grid.internals import Net
from gridstep.grid.state import FEED_IN_SIGN, Injections
from gridstep.model.arrays import Bools, Ints

HOLD_VOLTAGE = ("ext_grid", "gen")
P_COSTS = ["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]
Q_COSTS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]
_ELEMENTS = (*HOLD_VOLTAGE, "sgen", "load", "storage")
_RANGES = (("min_p_mw", "max_p_mw"), ("min_q_mvar", "max_q_mvar"), ("min_vm_pu", "max_vm_pu"))


def read_units(net: Net, injections: Injections) -> pd.DataFrame:
    """A row for each live ext_grid and gen, and for each live, controllable sgen, load and storage.

    Powers are signed as the net signs them, and include `scaling`. A missing limit is infinite.
    """
    faults: list[Fault] = []
    parts = [_of_table(net[element], element, injections.nodes[element], faults) for element in _ELEMENTS]
    units = pd.concat([part for part in parts if len(part)], ignore_index=True)
    units[P_COSTS + Q_COSTS] = _costs(net, units, faults)
    for low, high in _RANGES:
        for unit in units[units[low] > units[high]].to_dict("records"):
            message = f"{unit[low]:g} is above {high}, {unit[high]:g}"
            faults.append(Fault(message, element=f"{unit['element']} {unit['index']}", field=low))
    if faults:
        raise InputError(faults)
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


def _of_table(table: pd.DataFrame, element: str, nodes: Ints, faults: list[Fault]) -> pd.DataFrame:
    holds_voltage = element in HOLD_VOLTAGE
    controllable = _flag(table, element, "controllable", element == "gen", faults)
    # Nothing that is written to `p_mw` acts through a scaling of 0.
    chosen = (nodes >= 0) & (holds_voltage | (controllable & (numbers(table, "scaling", 1.0) != 0)))
    table, controllable = table[chosen], controllable[chosen]
    scaling = numbers(table, "scaling", 1.0)
    units = pd.DataFrame(
        {
            "element": element,
            "index": table.index.to_numpy(np.int64),
            "name": np.array(names(table), object),
            "node": nodes[chosen],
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
    keeps_p = ~units["is_slack"] & (~controllable | (scaling == 0))
    for side in ("min", "max"):
        units[f"{side}_p_mw"] = units[f"{side}_p_mw"].mask(keeps_p, units["p_mw"])
        units[f"{side}_vm_pu"] = units[f"{side}_vm_pu"].mask(~controllable, units["vm_pu"])
    return units


def _costs(net: Net, units: pd.DataFrame, faults: list[Fault]) -> pd.DataFrame:
    """Costs of elements that are not dispatched do not count, as in pandapower."""
    place = {owner: i for i, owner in enumerate(zip(units["element"], units["index"], strict=True))}
    costs = pd.DataFrame(0.0, units.index, P_COSTS + Q_COSTS)
    priced: set[int] = set()
    earlier = len(faults)
    for table in filter(net.__contains__, ("pwl_cost", "poly_cost")):
        for number, row in zip(net[table].index, net[table].to_dict("records"), strict=True):
            owner = row.get("et"), row.get("element")
            if why := _objection(net, table, *owner, dispatched=owner in place):
                faults.append(Fault(why, element=f"{table} {number}"))
            elif owner in place and place[owner] in priced:
                faults.append(Fault(f"{owner[0]} {owner[1]} has a cost already", element=f"{table} {number}"))
            elif owner in place:
                priced.add(place[owner])
                cells = [row.get(column, 0.0) for column in costs]
                values = pd.to_numeric(cells, errors="coerce").astype(float)
                costs.iloc[place[owner]] = values
                faults += [
                    Fault(
                        f"a finite number is needed, not {cell!r}", element=f"{table} {number}", field=column
                    )
                    for column, cell, value in zip(costs, cells, values, strict=True)
                    if not np.isfinite(value)
                ]
    if not priced and len(faults) == earlier:
        faults.append(
            Fault("no ext_grid, gen or controllable unit in service has a cost", element="poly_cost")
        )
    return costs


def _objection(net: Net, table: str, element: str, index: int, *, dispatched: bool) -> str | None:
    if element not in (*_ELEMENTS, "dcline") or index not in net[element].index:
        return f"there is no {element} {index} that could have a cost"
    if element == "dcline" and net.dcline.at[index, "in_service"]:
        return f"dcline {index} cannot have a cost: DC lines are not dispatched"
    if table == "pwl_cost" and dispatched:
        return f"the cost of {element} {index} is piecewise linear, and only polynomial costs are supported"
    return None
