"""PowerModels' network dictionary, saved as JSON."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.io.readers.case import PV, REFERENCE, Case
from gridstep.io.readers.case_costs import PIECEWISE, POLYNOMIAL, Cost
from gridstep.io.readers.files import check_count

_NAN = math.nan
# Field: its default, or None if it must be there.
_FIELDS: dict[str, dict[str, float | None]] = {
    "bus": {"bus_type": None, "va": 0, "base_kv": 0, "vm": _NAN, "vmin": _NAN, "vmax": _NAN},
    "load": {"load_bus": None, "pd": None, "qd": None, "status": 1},
    "shunt": {"shunt_bus": None, "gs": None, "bs": None, "status": 1},
    "gen": {"gen_bus": None, "pg": 0, "qg": 0, "gen_status": 1}
    | dict.fromkeys(("vg", "pmin", "pmax", "qmin", "qmax"), _NAN),
    "branch": {"f_bus": None, "t_bus": None, "br_r": None, "br_x": None, "br_status": 1, "tap": 1, "shift": 0}
    | dict.fromkeys(("g_fr", "b_fr", "g_to", "b_to", "rate_a", "c_rating_a"), 0)
    | dict.fromkeys(("angmin", "angmax"), _NAN),
    "dcline": {"f_bus": None, "t_bus": None, "br_status": 1, "pf": 0, "loss0": 0, "loss1": 0}
    | dict.fromkeys(
        ("vf", "vt", "pminf", "pmaxf", "pmint", "pmaxt", "qminf", "qmaxf", "qmint", "qmaxt"), _NAN
    ),
    "storage": {"storage_bus": None, "status": 1, "charge_efficiency": 1, "discharge_efficiency": 1}
    | dict.fromkeys(
        ("ps", "qs", "energy", "r", "x", "p_loss", "q_loss", "thermal_rating", "current_rating"), 0
    )
    | dict.fromkeys(("energy_rating", "charge_rating", "discharge_rating", "qmin", "qmax"), _NAN),
    "switch": {
        "f_bus": None,
        "t_bus": None,
        "status": 1,
        "state": 1,
        "thermal_rating": 0,
        "current_rating": 0,
    },
}
_POWERS = (
    *("pd", "qd", "gs", "bs", "pg", "qg", "pmin", "pmax", "qmin", "qmax", "rate_a", "c_rating_a"),
    *("pf", "loss0", "pminf", "pmaxf", "pmint", "pmaxt", "qminf", "qmaxf", "qmint", "qmaxt"),
    *("ps", "qs", "energy", "energy_rating", "charge_rating", "discharge_rating", "p_loss", "q_loss"),
    *("thermal_rating", "current_rating"),
)
_ANGLES = ("va", "shift", "angmin", "angmax")
_RATINGS = {
    "branch": ["rate_a", "c_rating_a"],
    "storage": ["thermal_rating", "current_rating"],
    "switch": ["thermal_rating", "current_rating"],
}
_DC_GRID = ("busdc", "convdc", "branchdc")


def parse_powermodels(data: dict[str, Any]) -> Case:
    if data.get("multinetwork") or "conductors" in data:
        raise InputError("multinetwork and multi-conductor cases are not supported")
    for field, default in (("baseMVA", None), ("time_elapsed", 1)):
        if not isinstance(value := data.get(field, default), int | float) or value <= 0:
            raise InputError(Fault("must be a positive number", field=field))
    if not isinstance(data.get("per_unit"), bool):
        raise InputError(Fault("must be true or false: it decides the unit of every power", field="per_unit"))
    base_mw, base_degree = (data["baseMVA"], 180 / math.pi) if data["per_unit"] else (1, 1)
    faults = [
        Fault(f"{name} is not supported in PowerModels files", element=f"{name} {key}")
        for name in _DC_GRID
        for key, item in _components(data, name).items()
        if item.get("status", item.get("br_status", 1)) != 0
    ]
    tables = {name: _table(data, name, faults) for name in _FIELDS}
    costs = _costs(data, "gen", base_mw, faults) + _costs(data, "dcline", base_mw, faults)
    if faults:
        raise InputError(faults)
    for table in tables.values():
        table[table.columns.intersection(_POWERS)] *= base_mw
        table[table.columns.intersection(_ANGLES)] *= base_degree
    tables["bus"]["name"] = [str(bus.get("name", key)) for key, bus in _components(data, "bus").items()]
    for name, (power, current) in _RATINGS.items():
        # A current rating is stated as the power at 1 pu, and that is how a rating is kept in the net.
        ratings = tables[name][[power, current]]
        tables[name][power] = ratings.where(ratings != 0).min(axis=1)
        del tables[name][current]
    _hold_bus_voltages(tables)
    tables["gen"]["is_load"] = False  # PowerModels ties no Q to P
    tables["storage"]["hours"] = float(data.get("time_elapsed", 1))
    tables["dcline"] = _as_in_matpower(tables["dcline"])
    return Case(
        base_mva=float(data["baseMVA"]),
        costs=sorted(costs, key=lambda cost: (cost.table != "gen", cost.number)),
        **{name: table.sort_index() for name, table in tables.items()},
    )


def _hold_bus_voltages(tables: dict[str, pd.DataFrame]) -> None:
    """PowerModels' power flow holds a bus's `vm`. A unit's set point counts only where that is missing."""
    bus = tables["bus"]
    vm = bus.pop("vm")[~bus.index.duplicated()]
    for name, end, column in (("gen", "bus", "vg"), ("dcline", "f_bus", "vf"), ("dcline", "t_bus", "vt")):
        table = tables[name]
        held = table[end].map(vm)
        acts = (table.status > 0) & (
            table[end].isin(bus.index[bus.type.isin([PV, REFERENCE])]) | (name != "gen")
        )
        if numbers := table.index[acts & ((held - table[column]).abs() > 1e-9)].tolist():
            message = f"{column} differs from the bus's vm, which holds as in PowerModels: {name} {numbers}"
            warnings.warn(message, stacklevel=2)
        table[column] = held.fillna(table[column]).fillna(1.0)


def _as_in_matpower(dcline: pd.DataFrame) -> pd.DataFrame:
    """PowerModels limits what flows into each end. MATPOWER limits the sending end's P, and the Q fed in."""
    kept = 1 - dcline.loss1
    lowest = np.fmax(dcline.pminf, (dcline.loss0 - dcline.pmaxt) / kept)
    highest = np.fmin(dcline.pmaxf, (dcline.loss0 - dcline.pmint) / kept)
    # Rounding must not turn a limit of 0 into one on the reverse flow.
    pmin, pmax = (pf.mask(pf < -1e-9, kept * pf - dcline.loss0) for pf in (lowest, highest))
    return dcline.drop(columns=["pminf", "pmaxf", "pmint", "pmaxt"]).assign(
        pmin=pmin,
        pmax=pmax,
        qminf=-dcline.qmaxf,
        qmaxf=-dcline.qminf,
        qmint=-dcline.qmaxt,
        qmaxt=-dcline.qmint,
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)


def _components(data: dict[str, Any], name: str) -> dict[str, dict[str, Any]]:
    items = data.get(name) or {}
    if not isinstance(items, dict) or not all(
        key.isdecimal() and isinstance(item, dict) for key, item in items.items()
    ):
        raise InputError(Fault('must hold objects under their numbers, as in {"1": {...}}', element=name))
    check_count(name, len(items))
    return items


def _table(data: dict[str, Any], name: str, faults: list[Fault]) -> pd.DataFrame:
    items, columns = _components(data, name), {}
    for field, default in _FIELDS[name].items():
        # Julia writes an infinite limit as null.
        cells = {key: default if item.get(field) is None else item[field] for key, item in items.items()}
        for key, cell in cells.items():
            if not _is_number(cell):
                message = "is missing" if cell is None else f"{cell!r} is not a number"
                faults.append(Fault(message, element=f"{name} {key}", field=field))
        short = field.removeprefix(f"{name}_").removeprefix("br_")
        columns[short] = np.array(
            [cell if _is_number(cell) else _NAN for cell in cells.values()], dtype=float
        )
    return pd.DataFrame(columns, index=np.array([int(key) for key in items], dtype=int)).assign(row=_NAN)


def _costs(data: dict[str, Any], name: str, base_mw: float, faults: list[Fault]) -> list[Cost]:
    costs = []
    for key, unit in _components(data, name).items():
        if (values := unit.get("cost")) is None:
            continue
        if not isinstance(values, list) or not all(map(_is_number, values)):
            faults.append(Fault("must be a list of numbers", element=f"{name} {key}", field="cost"))
            continue
        model = unit.get("model", POLYNOMIAL)
        if model == PIECEWISE:
            values = [value if at % 2 else value * base_mw for at, value in enumerate(values)]
        else:
            values = [value / base_mw ** (len(values) - 1 - at) for at, value in enumerate(values)]
        costs.append(Cost(name, int(key), model, values))
    return costs
