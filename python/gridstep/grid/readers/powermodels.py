"""PowerModels' network dictionary, saved as JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.readers.case import Case
from gridstep.grid.readers.case_costs import PIECEWISE, POLYNOMIAL, Cost
from gridstep.grid.readers.files import check_count

_NAN = math.nan
# Field: its default, or None if it must be there.
_FIELDS: dict[str, dict[str, float | None]] = {
    "bus": {"bus_type": None, "va": 0, "base_kv": 0, "vmin": _NAN, "vmax": _NAN},
    "load": {"load_bus": None, "pd": None, "qd": None, "status": 1},
    "shunt": {"shunt_bus": None, "gs": None, "bs": None, "status": 1},
    "gen": {"gen_bus": None, "pg": 0, "qg": 0, "vg": 1, "gen_status": 1}
    | dict.fromkeys(("pmin", "pmax", "qmin", "qmax"), _NAN),
    "branch": {"f_bus": None, "t_bus": None, "br_r": None, "br_x": None, "br_status": 1, "tap": 1, "shift": 0}
    | dict.fromkeys(("g_fr", "b_fr", "g_to", "b_to", "rate_a", "c_rating_a", "angmin", "angmax"), 0),
}
_POWERS = ("pd", "qd", "gs", "bs", "pg", "qg", "pmin", "pmax", "qmin", "qmax", "rate_a", "c_rating_a")
_ANGLES = ("va", "shift", "angmin", "angmax")
_UNSUPPORTED = ("dcline", "storage", "switch", "busdc", "convdc", "branchdc")


def parse_powermodels(data: dict[str, Any]) -> Case:
    if data.get("multinetwork") or "conductors" in data:
        raise InputError("multinetwork and multi-conductor cases are not supported")
    if not _is_number(data.get("baseMVA")):
        raise InputError(Fault("must be a positive number", field="baseMVA"))
    if not isinstance(data.get("per_unit"), bool):
        raise InputError(Fault("must be true or false: it decides the unit of every power", field="per_unit"))
    base_mw, base_degree = (data["baseMVA"], 180 / math.pi) if data["per_unit"] else (1, 1)
    faults = [
        Fault(f"{name} is not supported in PowerModels files", element=f"{name} {key}")
        for name in _UNSUPPORTED
        for key, item in _components(data, name).items()
        if item.get("status", item.get("br_status", 1)) != 0
    ]
    tables = {name: _table(data, name, faults) for name in _FIELDS}
    costs = _costs(data, base_mw, faults)
    if faults:
        raise InputError(faults)
    for table in tables.values():
        table[table.columns.intersection(_POWERS)] *= base_mw
        table[table.columns.intersection(_ANGLES)] *= base_degree
    tables["bus"]["name"] = [str(bus.get("name", key)) for key, bus in _components(data, "bus").items()]
    # A current rating is stated as the power at 1 pu, and that is how a rating is kept in the net.
    ratings = tables["branch"][["rate_a", "c_rating_a"]]
    tables["branch"]["rate_a"] = ratings.where(ratings != 0).min(axis=1)
    del tables["branch"]["c_rating_a"]
    tables = {name: table.sort_index() for name, table in tables.items()}
    return Case(base_mva=float(data["baseMVA"]), costs=sorted(costs, key=lambda cost: cost.gen), **tables)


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


def _costs(data: dict[str, Any], base_mw: float, faults: list[Fault]) -> list[Cost]:
    costs = []
    for key, gen in _components(data, "gen").items():
        if (values := gen.get("cost")) is None:
            continue
        if not isinstance(values, list) or not all(map(_is_number, values)):
            faults.append(Fault("must be a list of numbers", element=f"gen {key}", field="cost"))
            continue
        model = gen.get("model", POLYNOMIAL)
        if model == PIECEWISE:
            values = [value if at % 2 else value * base_mw for at, value in enumerate(values)]
        else:
            values = [value / base_mw ** (len(values) - 1 - at) for at, value in enumerate(values)]
        costs.append(Cost(int(key), model, values))
    return costs
