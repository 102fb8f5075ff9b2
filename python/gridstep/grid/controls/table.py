"""Reading the controls table and checking it against the grid."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.columns import ELEMENTS, is_header, locate_columns
from gridstep.grid.controls.entry import Entry
from gridstep.grid.controls.plan_columns import NEEDS_HORIZON, PLAN_COLUMNS, plan_complaints
from gridstep.grid.controls.rows import SWITCHES, ControlRow
from gridstep.io.tables import MaxSize, Table, read_table

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LIMITS = MaxSize(file_mb=20, unpacked_mb=100, rows=100_000, columns=200, cells=2_000_000)


def read_controls(
    controls: pd.DataFrame | str | os.PathLike[str] | Table,
    net: pandapowerNet,
    *,
    switching: bool = False,
    planning: bool = False,
) -> tuple[ControlRow, ...]:
    """The table's rows in its own order, with defaults filled in. Raises InputError with every fault.

    Switches and lines are faults too, unless the caller says that it searches over topologies, and
    so are the columns of a plan, unless it is `planning`.
    """
    table = load_controls(controls)
    if not table.columns:
        return ()
    positions, faults = locate_columns(table)
    faults += table.faults
    if "element" not in positions or not positions.keys() & {"index", "name"}:
        raise InputError(faults)

    catalogs = {element: Catalog(net, element) for element in ELEMENTS}
    checked: list[tuple[int, ControlRow]] = []
    for line, cells in table.rows:
        entry = Entry(table, line, {column: cells[at] for column, at in positions.items()})
        if row := entry.check(catalogs):
            checked.append((line, row))
        faults += entry.faults
    faults += _clashes(checked, table.file)
    faults += [] if switching else _refused_switches(checked, table.file)
    if planning:
        faults += [
            Fault(message, table.file, line, row.label, column)
            for line, row in checked
            for column, message in plan_complaints(row, catalogs[row.element])
        ]
    else:
        faults += _refused_plan_columns(checked, table.file)
    if faults:
        raise InputError(sorted(faults, key=lambda fault: fault.row or 0))
    return tuple(row for _, row in checked)


def load_controls(controls: object) -> Table:
    """The cells as they are now, unchecked."""
    if isinstance(controls, Table):
        return controls
    if isinstance(controls, str | os.PathLike):
        header = "a header row with the columns 'element' and 'index' or 'name'"
        return read_table(controls, is_header, expected=header, sheet="controls", limits=LIMITS)
    if not isinstance(controls, pd.DataFrame):
        kind = type(controls).__name__
        raise InputError(f"controls must be a DataFrame or the path of a CSV or xlsx file, not {kind}")
    if excess := LIMITS.excess(*controls.shape):
        raise InputError(f"the controls table {excess}")
    if labels := [name for name in ("element", "index", "name") if name in controls.index.names]:
        controls = controls.reset_index([name for name in labels if name not in controls.columns])
    return Table.of_frame(controls)


def _refused_switches(checked: list[tuple[int, ControlRow]], file: str | None) -> list[Fault]:
    """One fault for them all, since a table may list hundreds."""
    found = [(line, row) for line, row in checked if row.element in SWITCHES]
    message = f"this job states one topology: leave out the switch and line rows ({len(found)})"
    return [Fault(message, file, line, row.label, "element") for line, row in found[:1]]


def _refused_plan_columns(checked: list[tuple[int, ControlRow]], file: str | None) -> list[Fault]:
    """One fault for each column, at its first cell."""
    faults = []
    for column in PLAN_COLUMNS:
        found = [(line, row) for line, row in checked if getattr(row, column) is not None]
        faults += [Fault(NEEDS_HORIZON, file, line, row.label, column) for line, row in found[:1]]
    return faults


def _clashes(checked: list[tuple[int, ControlRow]], file: str | None) -> list[Fault]:
    """Faults that lie between rows."""
    faults = []
    first_line: dict[str, int] = {}
    spellings: dict[str, str] = {}
    curative: dict[str, bool] = {}
    for line, row in checked:
        if row.label in first_line:
            message = f"the device is already in row {first_line[row.label]}"
            faults.append(Fault(message, file, line, row.label, "index"))
        first_line.setdefault(row.label, line)
        if row.group and (first := spellings.setdefault(row.group.casefold(), row.group)) != row.group:
            message = f"{row.group!r} and {first!r} differ only in case; spell one group one way"
            faults.append(Fault(message, file, line, row.label, "group"))
        if row.group and curative.setdefault(row.group, row.curative) != row.curative:
            message = f"group {row.group!r} moves as one, so all of its rows are curative or none"
            faults.append(Fault(message, file, line, row.label, "curative"))
    return faults
