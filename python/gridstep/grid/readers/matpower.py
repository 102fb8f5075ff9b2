"""MATPOWER case files. They are MATLAB programs; only plain assignments are read, and nothing is run."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.readers.case import Case
from gridstep.grid.readers.case_costs import PIECEWISE, Cost
from gridstep.grid.readers.files import check_count

_STRING = r"""'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_BLOCK_COMMENT = r"^[ \t]*%\{[ \t]*$(?s:.*?)(?:^[ \t]*%\}[ \t]*$|\Z)"
_COMMENT = re.compile(rf"({_STRING})|{_BLOCK_COMMENT}|(\.\.\.).*|[%#].*", re.M)
_FILLER = re.compile(r"(?:[\s;,]++|function\b.*|(?:end|endfunction|return)\b)*+")
_LITERAL = rf"\[[^\]]*+\]|\{{(?:{_STRING}|[^}}'\"])*+\}}|{_STRING}|[-+.\w]+"
_ASSIGNMENT = re.compile(rf"(?:\w+\.)?([\w.]+)\s*=\s*({_LITERAL})[ \t]*(?=[;,\n]|\Z)")
_COLUMNS = {
    "bus": ["number", "type", "pd", "qd", "gs", "bs", "area", "vm", "va", "base_kv", "zone", "vmax", "vmin"],
    "gen": ["bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "status", "pmax", "pmin"],
    "branch": [
        "f_bus",
        "t_bus",
        "r",
        "x",
        "b",
        "rate_a",
        "rate_b",
        "rate_c",
        "tap",
        "shift",
        "status",
        "angmin",
        "angmax",
    ],
}
_FEWEST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 3}
_DESCRIPTIVE = {"version", "baseMVA", "areas", "bus_name", "gen_name", "gentype", "genfuel", "dclinecost"}
_UNSUPPORTED = {"busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch", "storage", "switch"}


@dataclass(frozen=True)
class _Value:
    text: str
    row: int


def parse_matpower(text: str) -> Case:
    values = _assignments(text)
    if missing := [name for name in ("baseMVA", "bus", "gen", "branch") if name not in values]:
        raise InputError(f"this is not a MATPOWER case: it has no {', '.join(f'mpc.{n}' for n in missing)}")
    faults: list[Fault] = []
    matrices = {name: _matrix(name, values.get(name, _Value("", 0)), faults) for name in _FEWEST_COLUMNS}
    base_mva = _matrix("baseMVA", values["baseMVA"], faults)
    for name in sorted(values.keys() & _UNSUPPORTED):
        if values[name].text.strip("[]; \t\n"):
            faults.append(Fault(f"mpc.{name} is not supported", row=values[name].row))
    for row in matrices["dcline"].index[matrices["dcline"][2] > 0]:
        faults.append(Fault("mpc.dcline is not supported; put it out of service or replace it", row=row))
    if faults:
        raise InputError(faults)
    if unread := sorted(values.keys() - _FEWEST_COLUMNS.keys() - _DESCRIPTIVE - _UNSUPPORTED):
        warnings.warn(f"these fields of the case are not read: {', '.join(unread)}", stacklevel=2)
    if matrices["gen"].iloc[:, 10:16].to_numpy().any():
        warnings.warn("the generators' capability curves (PC1 to QC2MAX) are not read", stacklevel=2)

    bus, gen, branch = (_table(matrices[name], columns) for name, columns in _COLUMNS.items())
    injections = bus.rename(columns={"number": "bus"}).assign(status=1.0)
    return Case(
        base_mva=float(base_mva.iat[0, 0]) if base_mva.size == 1 else np.nan,
        bus=bus.assign(name=_bus_names(values.get("bus_name"), bus)).set_index("number")[
            ["type", "va", "base_kv", "vmin", "vmax", "name", "row"]
        ],
        load=injections.loc[(bus.pd != 0) | (bus.qd != 0), ["bus", "pd", "qd", "status", "row"]],
        shunt=injections.loc[(bus.gs != 0) | (bus.bs != 0), ["bus", "gs", "bs", "status", "row"]],
        gen=gen.drop(columns="mbase"),
        branch=branch.drop(columns=["b", "rate_b", "rate_c"]).assign(
            g_fr=0.0, g_to=0.0, b_fr=branch.b / 2, b_to=branch.b / 2
        ),
        costs=_costs(matrices["gencost"], len(gen)),
    )


def _assignments(text: str) -> dict[str, _Value]:
    text = _COMMENT.sub(lambda found: found[1] or found[2] or "\n" * found[0].count("\n"), text)
    values, position, counted, row = {}, 0, 0, 1
    while (filler := _FILLER.match(text, position)) and (position := filler.end()) < len(text):
        found = _ASSIGNMENT.match(text, position)
        start = found.start(2) if found else position
        row, counted = row + text.count("\n", counted, start), start
        if found is None:
            # Some cases convert their units in code. To skip it would give a wrong grid.
            statement = text[position : position + 60].split("\n")[0].strip()
            message = (
                f"{statement!r} is not a complete, plain assignment, and MATLAB code is not run; "
                "save the case again with MATPOWER's savecase"
            )
            raise InputError(Fault(message, row=row))
        values[found[1]], position = _Value(found[2], row), found.end()
    return values


def _matrix(name: str, value: _Value, faults: list[Fault]) -> pd.DataFrame:
    """The numbers, indexed by line. What is wrong with them is added to `faults`."""
    check_count(name, max(value.text.count(";"), value.text.count("\n")) - 1)
    lines, rows, carried = [], [], ""
    for line, text in enumerate(value.text.strip("[]").split("\n"), value.row):
        if text.endswith("..."):
            carried += text[:-3] + " "
            continue
        for part in (carried + text).split(";"):
            if not (cells := part.replace(",", " ").split()):
                continue
            if "," in part and re.search(r"\d,\d", part) and re.search(r"\d\s+[-\d]", part):
                faults.append(Fault("a comma inside a number; use a decimal point", row=line, element=name))
                continue
            try:
                rows.append([float(cell) for cell in cells])
                lines.append(line)
            except ValueError as error:
                faults.append(Fault(f"not a number:{str(error).partition(':')[2]}", row=line, element=name))
        carried = ""
    fewest = _FEWEST_COLUMNS.get(name, 1)
    width = max(Counter(map(len, rows)).most_common(1)[0][0], fewest) if rows else fewest
    for line, row in zip(lines, rows, strict=True):
        # Each cost states its own length, and files in use do not always pad them.
        if len(row) < fewest or (len(row) != width and name != "gencost"):
            faults.append(Fault(f"has {len(row)} columns, not {width}", row=line, element=name))
    table = pd.DataFrame(rows, index=lines, dtype=float)
    return table.reindex(columns=range(max(fewest, table.shape[1])))


def _table(matrix: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    table = matrix.reindex(columns=range(len(columns))).set_axis(columns, axis=1)
    return table.assign(row=matrix.index.astype(float)).set_axis(np.arange(len(table)) + 1)


def _bus_names(value: _Value | None, bus: pd.DataFrame) -> list[str]:
    names = [
        name[1:-1].replace("''", "'").strip() for name in re.findall(_STRING, value.text if value else "")
    ]
    return names if len(names) == len(bus) else [f"{number:.12g}" for number in bus.number]


def _costs(matrix: pd.DataFrame, generators: int) -> list[Cost]:
    if len(matrix) not in (0, generators, 2 * generators):
        message = f"mpc.gencost has {len(matrix)} rows for {generators} generators"
        raise InputError(Fault(message, row=int(matrix.index[0])))
    costs, faults = [], []
    for position, (row, model, _, _, count, *values) in enumerate(matrix.itertuples(name=None)):
        length = count * (2 if model == PIECEWISE else 1)
        if length not in range(len(values) + 1):
            faults.append(
                Fault(f"does not hold the {count:g} terms it announces", row=row, element="gencost")
            )
            continue
        power_type = "p" if position < generators else "q"
        costs.append(Cost(position % generators + 1, model, values[: int(length)], power_type, row))
    if faults:
        raise InputError(faults)
    return costs
