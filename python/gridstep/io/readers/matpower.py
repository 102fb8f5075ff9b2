"""MATPOWER case files, with the tables for storages and switches that PowerModels adds to them."""

import warnings

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.io.readers.case import Case
from gridstep.io.readers.case_costs import PIECEWISE, Cost
from gridstep.io.readers.files import check_count
from gridstep.io.readers.matlab import Workspace, evaluate

# "-" marks a column that is not read.
_COLUMNS = {
    "bus": "number type pd qd gs bs - - va base_kv - vmax vmin",
    "gen": "bus pg qg qmax qmin vg - status pmax pmin",
    "branch": "f_bus t_bus r x b rate_a - - tap shift status angmin angmax",
    "dcline": "f_bus t_bus status pf - - - vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1",
    "storage": "bus ps qs energy energy_rating charge_rating discharge_rating charge_efficiency "
    "discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss status",
    "switch": "f_bus t_bus - - state thermal_rating status",
}
_FEWEST_COLUMNS = {name: len(columns.split()) for name, columns in _COLUMNS.items()} | {
    "branch": 11,
    "gencost": 4,
    "dclinecost": 4,
    "baseMVA": 1,
    "time_elapsed": 1,
}
_DESCRIPTIVE = {"version", "areas", "bus_name", "gen_name", "gentype", "genfuel"}
_DC_GRID = {"busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"}
_THREE_PHASE = {"bus3p"}


def parse_matpower(text: str) -> Case:
    fields, is_version_1 = _fields(evaluate(text))
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in fields.values]:
        raise InputError(f"this is not a MATPOWER case: it has no {', '.join(f'mpc.{n}' for n in missing)}")
    faults = [
        Fault(f"mpc.{name} is not supported", row=fields.lines[name][0])
        for name in sorted(fields.values.keys() & (_DC_GRID | _THREE_PHASE))
        if len(fields.values[name])
    ]
    matrices = {name: _matrix(fields, name, faults) for name in _FEWEST_COLUMNS}
    if faults:
        raise InputError(faults)
    if is_version_1:  # its further columns hold results
        matrices["gen"], matrices["branch"] = matrices["gen"].iloc[:, :10], matrices["branch"].iloc[:, :11]
    if unread := sorted(fields.values.keys() - matrices.keys() - _DESCRIPTIVE - _DC_GRID - _THREE_PHASE):
        warnings.warn(f"these fields of the case are not read: {', '.join(unread)}", stacklevel=2)
    if matrices["gen"].iloc[:, 10:16].to_numpy().any():
        warnings.warn("the generators' capability curves (PC1 to QC2MAX) are not read", stacklevel=2)

    bus, gen, branch, dcline, storage, switch = (_table(matrices[name], name) for name in _COLUMNS)
    injections = bus.rename(columns={"number": "bus"}).assign(status=1.0)
    return Case(
        base_mva=_number(matrices["baseMVA"], np.nan),
        bus=bus.assign(name=_bus_names(fields, bus)).set_index("number")[
            ["type", "va", "base_kv", "vmin", "vmax", "name", "row"]
        ],
        load=injections.loc[(bus.pd != 0) | (bus.qd != 0), ["bus", "pd", "qd", "status", "row"]],
        shunt=injections.loc[(bus.gs != 0) | (bus.bs != 0), ["bus", "gs", "bs", "status", "row"]],
        # MATPOWER ties Q to P where one Q limit is 0. If both are, the limits say all.
        gen=gen.assign(is_load=(gen.pmin < 0) & (gen.pmax == 0) & ((gen.qmin == 0) != (gen.qmax == 0))),
        branch=branch.drop(columns="b").assign(g_fr=0.0, g_to=0.0, b_fr=branch.b / 2, b_to=branch.b / 2),
        dcline=dcline,
        storage=storage.assign(hours=_number(matrices["time_elapsed"], 1.0)),
        switch=switch,
        costs=_costs(matrices["gencost"], "gen", len(gen))
        + _costs(matrices["dclinecost"], "dcline", len(dcline)),
    )


def _fields(workspace: Workspace) -> tuple[Workspace, bool]:
    """The fields of the case's struct, and whether it is of version 1, whose tables are plain variables."""
    structs = [name.removesuffix("bus") for name in workspace.values if name.endswith(".bus")]
    preferred = [f"{name}." for name in (workspace.output, "mpc") if f"{name}." in structs]
    prefix = next(iter(preferred + structs), "")
    names = {name.removeprefix(prefix): name for name in workspace.values if name.startswith(prefix)}
    if not prefix:
        names = {name: name for name in names if name in _FEWEST_COLUMNS or name in _DESCRIPTIVE}
    fields = Workspace(
        {short: workspace.values[name] for short, name in names.items()},
        {short: workspace.lines.get(name, [1]) for short, name in names.items()},
    )
    version = fields.values.get("version", [] if prefix else ["1"])
    return fields, isinstance(version, list) and version == ["1"]


def _matrix(fields: Workspace, name: str, faults: list[Fault]) -> pd.DataFrame:
    """The numbers, indexed by line. What is wrong with them is added to `faults`."""
    value, fewest = fields.values.get(name, np.empty((0, 0))), _FEWEST_COLUMNS[name]
    if isinstance(value, list):
        faults.append(Fault("holds text where numbers are needed", element=name))
    elif value.size and value.shape[1] < fewest:
        message = f"has {value.shape[1]} columns, not {fewest}"
        faults.append(Fault(message, row=fields.lines[name][0], element=name))
    elif value.size:
        check_count(name, len(value))
        return pd.DataFrame(value, index=fields.lines[name])
    return pd.DataFrame(np.empty((0, fewest)))


def _number(matrix: pd.DataFrame, default: float) -> float:
    return float(matrix.iat[0, 0]) if matrix.size == 1 else default


def _table(matrix: pd.DataFrame, name: str) -> pd.DataFrame:
    columns = {at: column for at, column in enumerate(_COLUMNS[name].split()) if column != "-"}
    table = matrix.reindex(columns=list(columns)).rename(columns=columns)
    return table.assign(row=matrix.index.astype(float)).set_axis(np.arange(len(table)) + 1)


def _bus_names(fields: Workspace, bus: pd.DataFrame) -> list[str]:
    names = fields.values.get("bus_name")
    if isinstance(names, list) and len(names) == len(bus):
        return [name.strip() for name in names]
    return [f"{number:.12g}" for number in bus.number]


def _costs(matrix: pd.DataFrame, owner: str, owners: int) -> list[Cost]:
    """Generators may have a second row each, for their reactive power."""
    if len(matrix) not in (0, owners, 2 * owners if owner == "gen" else 0):
        message = f"mpc.{owner}cost has {len(matrix)} rows for the {owners} of mpc.{owner}"
        raise InputError(Fault(message, row=int(matrix.index[0])))
    costs, faults = [], []
    for position, (row, model, _, _, count, *values) in enumerate(matrix.itertuples(name=None)):
        length = count * (2 if model == PIECEWISE else 1)
        if length not in range(len(values) + 1):
            message = f"does not hold the {count:g} terms it announces"
            faults.append(Fault(message, row=row, element=f"{owner}cost"))
            continue
        power_type = "p" if position < owners else "q"
        costs.append(Cost(owner, position % owners + 1, model, values[: int(length)], power_type, row))
    if faults:
        raise InputError(faults)
    return costs
