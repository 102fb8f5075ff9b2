"""UCTE-DEF files, through pandapower's converter, which gets only records that it reads right."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError
from gridstep.io.readers.converted import complete, quietly
from gridstep.io.readers.files import check_count

# The format has fixed columns. Per block: the widths of its fields, which one blank parts, and how
# many of them come before the numbers.
_LAYOUT = {
    "N": ((8, 12, 1, 1, 6, 7, 7, 7, 7, 7, 7, 7, 7), 2),
    "L": ((8, 8, 1, 1, 6, 6, 8, 6), 3),
    "T": ((8, 8, 1, 1, 5, 5, 5, 6, 6, 8, 6, 6), 3),
    "R": ((8, 8, 1, 5, 2, 3, 5, 5, 5, 2, 3, 5), 3),
}
_STATUSES = {"L": "012789", "T": "0189"}


def net_from_ucte(text: str, name: str) -> pandapowerNet:
    from pandapower.converter.ucte.from_ucte import from_ucte_dict
    from pandapower.converter.ucte.ucte_parser import UCTEParser

    checked = _checked(text)
    with tempfile.TemporaryDirectory() as folder, quietly():
        (file := Path(folder, "grid.uct")).write_text(checked, errors="replace")  # as the parser opens it
        parser = UCTEParser(str(file))
        parser.parse_file()
        data = parser.get_data()
        nodes, lines = data["N"], data["L"]
        _prepare(nodes, lines, data["T"])
        is_switch = lines.status.isin([2, 7]) | (lines[["r", "x", "b"]] == 0).all(axis=1)
        signs = np.where(lines.x < 0, -1, 1)[~is_switch]
        lines["x"] = lines.x.abs()  # else it becomes an `impedance`, unrated and with a wrong charging
        net = from_ucte_dict(parser, slack_as_gen=True, clip_small_x_values=False)
    net.name = name
    net.line["x_ohm_per_km"] *= signs
    for table, rows, column in (
        (net.line, lines[~is_switch], "max_i_ka"),
        (net.switch, lines[is_switch], "in_ka"),
    ):
        table[column] = rows.i.where(rows.i > 0).to_numpy() / 1e3
    net.trafo["df"] = net.trafo.df.where(net.trafo.df > 0, 1.0)
    net.bus["name"] = net.bus.name.where(net.bus.name != "", net.bus.ucte_name)
    _limit_generators(net, nodes)
    complete(net)
    return net


def _limit_generators(net: pandapowerNet, nodes: pd.DataFrame) -> None:
    """The converter drops most of these. Feed-in is negative in the file, and writers differ on the order."""
    for power, unit in (("p", "mw"), ("q", "mvar")):
        low, high = 0.0 - nodes[f"min_{power}_gen"], 0.0 - nodes[f"max_{power}_gen"]
        is_stated, is_crossed = (low != 0) | (high != 0), low > high
        for table in (net.gen, net.sgen):
            table[f"min_{power}_{unit}"] = table.bus.map(low.mask(is_crossed, high)[is_stated])
            table[f"max_{power}_{unit}"] = table.bus.map(high.mask(is_crossed, low)[is_stated])


def _prepare(nodes: pd.DataFrame, lines: pd.DataFrame, trafos: pd.DataFrame) -> None:
    # The converter drops a load whose Q is blank, and a generator that holds no voltage it could use.
    powers = ["p_load", "q_load", "p_gen", "q_gen"]
    nodes[powers] = nodes[powers].fillna(0.0)
    nodes.loc[(nodes.node_type == 2) & ~(nodes.voltage > 0), "node_type"] = 0
    # It makes an unrated `impedance` of an equivalent line, and of a transformer in one level whose G is 0.
    lines["status"] = lines.status.replace({1: 0, 9: 8})
    lines[["r", "x", "b"]] = lines[["r", "x", "b"]].fillna(0.0)
    trafos[["b", "g"]] = trafos[["b", "g"]].fillna(0.0)
    trafos.loc[(trafos.b == 0) & (trafos.g == 0), "g"] = np.nan


def _checked(text: str) -> str:
    """The blocks that make the grid, without blank lines. Every fault in them is raised with its line."""
    kept, faults, block, unread = [], [], "C", set()
    records: dict[str, list[tuple[int, str]]] = {name: [] for name in _LAYOUT}
    for row, line in enumerate(text.split("\n"), 1):
        if (line := line.rstrip()).lstrip().startswith("##"):
            line = line.strip().upper()
            block = "N" if line.startswith("##Z") else "C" if line.startswith("##C") else line[2:].strip()
            if line.startswith("##Z"):
                kept += ["##N", line]
            elif block in _LAYOUT:
                kept.append(f"##{block}")
        elif line and block in _LAYOUT:
            kept.append(line)
            records[block].append((row, line))
            faults += [Fault(message, row=row) for message in _flaws(line, block)[:1]]
        elif line and block not in ("C", "E"):  # exchange schedules are no part of the grid
            unread.add(f"##{block}")
    if not records["N"]:
        raise InputError("this is not a UCTE file: it has no nodes after a line ##N")
    if faults := faults or _reference_faults(records):
        raise InputError(faults)
    if unread:
        warnings.warn(f"these blocks of the file are not read: {', '.join(sorted(unread))}", stacklevel=2)
    return "\n".join(kept) + "\n"


def _flaws(line: str, block: str) -> list[str]:
    (widths, texts), start, flaws = _LAYOUT[block], 0, []
    if line[0].isspace() or "\t" in line:
        flaws.append("the columns are fixed, so a record has no tab and starts with no blank")
    for at, width in enumerate(widths):
        cell, start = line[start : start + width].strip(), start + width + 1
        if line[start - 1 : start].strip():
            flaws.append(f"column {start} must be blank, since the columns are fixed")
        elif at >= texts and cell and not _is_number(cell):
            flaws.append(f"{cell!r} in columns {start - width} to {start - 1} is not a number")
    if block in _STATUSES and line[20:21] not in list(_STATUSES[block]):
        flaws.append(f"the status in column 21 must be one of {', '.join(_STATUSES[block])}")
    if block == "N" and (line[24:25] not in list("0123") or not line[6:7].isalnum()):
        flaws.append("a node needs its voltage level in column 7, and a type from 0 to 3 in column 25")
    return flaws


def _is_number(cell: str) -> bool:
    try:
        return bool(np.isfinite(float(cell)))
    except ValueError:
        return False


def _reference_faults(records: dict[str, list[tuple[int, str]]]) -> list[Fault]:
    faults, seen = [], set()
    for block, rows in records.items():
        check_count(f"##{block}", len(rows))
        for row, line in rows:
            key = line[: 8 if block == "N" else 19].rstrip()
            if (block, key) in seen:
                faults.append(Fault(f"{key!r} is stated twice", row=row))
            seen.add((block, key))
            ends = [] if block == "N" else [line[:8].rstrip(), line[9:17].rstrip()]
            faults += [Fault(f"there is no node {end!r}", row=row) for end in ends if ("N", end) not in seen]
            if block == "R" and ("T", key) not in seen:
                faults.append(Fault(f"there is no transformer {key!r}", row=row))
    return faults
