"""The user's own profiles: a table with a row for each time step and a column for each element."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.rows import SWITCHES
from gridstep.grid.internals import Net
from gridstep.grid.state import PRICES
from gridstep.io.tables import MaxSize, Table, read_table
from gridstep.io.tables.cells import CellError, as_text, column_key
from gridstep.io.tables.parquet import is_parquet, read_frame
from gridstep.io.tables.request import NoHeaderError
from gridstep.io.tables.stamps import is_clock, joined
from gridstep.jobs.series.clock import Clock, read_clock, without_stamps
from gridstep.jobs.series.headings import Headings, Target

ProfilesTable: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_TIME = re.compile(
    r"(date_?)?time(_?stamp)?|date|day|datum|(uhr)?zeit(stempel|punkt)?|(start|from|von|beginn?|utc|mtu)(_time)?"
)
_ZONE_IN_HEADING = re.compile(r"(?<=.)_(utc|local|cet_cest|cet|mez)$")
_END = ("end", "end_time", "to", "bis", "ende")
_COUNTER = re.compile(r"|(time_?)?step|index|row|no|nr|unnamed_0")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
_GAPS_NAMED = 200
_FLAGS = dict.fromkeys(("true", "yes", "y", "on", "wahr", "ja", "vrai", "oui"), 1)
_FLAGS |= {"closed": 1, "open": 0} | dict.fromkeys(
    ("false", "no", "n", "off", "falsch", "nein", "faux", "non"), 0
)


_RANGES: dict[str, tuple[str, Callable[[Floats], Any]]] = {
    **dict.fromkeys(SWITCHES.values(), ("is neither 1 nor 0, true nor false", lambda v: (v != 0) & (v != 1))),
    **dict.fromkeys(PRICES, ("is a negative price, which would reward needless moves", lambda v: v < 0)),
    **dict.fromkeys(("max_i_ka", "max_loading_percent", "max_vm_pu"), ("is not above 0", lambda v: v <= 0)),
    **dict.fromkeys(("tap_pos", "step"), ("is no whole position", lambda v: v != np.round(v))),
    "scaling": ("is a negative scaling", lambda v: v < 0),
}
"""By column: what is said of a wrong value, and which are wrong."""


@dataclass(frozen=True)
class ProfileTable:
    targets: list[Target]
    values: Floats
    """[step, target], in MW, Mvar, pu and degrees."""
    clock: Clock


def _is_time(heading: str) -> bool:
    return bool(_TIME.fullmatch(_ZONE_IN_HEADING.sub("", column_key(heading))))


def are_row_numbers(cells: Sequence[object]) -> bool:
    """Whether the cells count steps, and so are no time stamps. Spreadsheets' dates start higher."""
    return all(as_text(cell).isdecimal() for cell in cells) and len(as_text(cells[0])) < 5


def _of_frame(frame: pd.DataFrame, file: str | None = None) -> Table:
    """Rows count from 0. The index is a column too, unless it merely numbers the rows."""
    headings = [" ".join(map(as_text, h)) if isinstance(h, tuple) else h for h in frame.columns]
    frame = frame.set_axis(headings, axis=1)
    if frame.index.dtype.kind not in "iu" and not any(map(_is_time, map(as_text, headings))):
        frame = frame.reset_index(names=["time"] * frame.index.nlevels)
    # `Table.of_frame` would drop a row without values, which here is a gap.
    cells = frame.to_numpy(dtype=object, copy=True)
    cells[frame.isna().to_numpy(dtype=bool)] = None
    return Table(tuple(map(as_text, frame.columns)), list(enumerate(cells)), file)


def _open(source: object, headings: Headings) -> Table:
    if isinstance(source, pd.DataFrame):
        if excess := MaxSize().excess(*source.shape):
            raise InputError(f"the profiles table {excess}")
        return _of_frame(source)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(
            f"profiles must be a DataFrame or the path of a CSV, xlsx or Parquet file, not {kind}"
        )
    if is_parquet(Path(source).expanduser()):
        return _of_frame(read_frame(source, MaxSize()), os.fspath(source))

    def names_a_device(cells: Sequence[str]) -> bool:
        return any(map(headings.candidates, cells))

    expected = "a header row with a column 'time' and columns such as 'sgen 3' or an element's name"
    try:
        return read_table(source, names_a_device, expected=expected, sheet="profiles")
    except NoHeaderError:  # perhaps every column is unknown, and naming them helps more
        return read_table(
            source, lambda cells: any(map(_is_time, cells)), expected=expected, sheet="profiles"
        )


def _sort_columns(table: Table, headings: Headings) -> tuple[dict[int, Target], list[int], list[Fault]]:
    """The columns of values, those that may hold the time, and what is wrong with the others."""
    targets: dict[int, Target] = {}
    seen: dict[str, str] = {}
    times, faults = [], []
    for at, heading in enumerate(table.columns):
        key = column_key(heading)
        reading = next(filter(headings.candidates, table.readings(heading)), None)
        try:
            if reading is None and (_is_time(heading) or (_COUNTER.fullmatch(key) and (key or at == 0))):
                times.append(at)
            elif not key:
                if any(as_text(cells[at]) for _, cells in table.rows):
                    raise CellError("has values but no heading")
            elif reading is not None or key not in (*_END, *_REMARKS):
                targets[at] = target = headings.target(reading or heading)
                if str(target) in seen:
                    raise CellError(f"{target} is already in the column {seen[str(target)]!r}")
                seen[str(target)] = heading
        except CellError as error:
            faults.append(
                Fault(str(error), table.file, table.header_line, field=heading or f"column {at + 1}")
            )
    if not targets and not faults:
        faults.append(Fault("the profiles have no column for any element", table.file, table.header_line))
    return targets, times, faults


def _clock(table: Table, positions: list[int], step_minutes: float | None) -> Clock:
    lines, *columns = zip(
        *((line, *(cells[at] for at in positions)) for line, cells in table.rows), strict=True
    )
    stamped = [column for column in columns if any(map(as_text, column)) and not are_row_numbers(column)]
    if not stamped:
        return without_stamps(len(lines), step_minutes)
    # A second column is the time of day if the first lacks it, and else the same instant once more.
    clocks = [column for column in stamped if is_clock(column[0])]
    dates = [column for column in stamped if not is_clock(column[0])]
    cells = [joined(parts) for parts in zip(*dates[:1], *clocks[:1], strict=True)]
    return read_clock(cells, lines, table.file, step_minutes)


def _empty_cells(table: Table, positions: list[int], values: Floats) -> list[Fault]:
    """One fault for each run of empty cells in a column."""
    edges = np.diff(np.isnan(values).T.astype(np.int8), prepend=0, append=0)
    runs = list(zip(np.argwhere(edges > 0), np.argwhere(edges < 0), strict=True))[:_GAPS_NAMED]
    lines = [line for line, _ in table.rows] if runs else []
    return [
        Fault(
            "a gap: the value is missing" + (f", down to row {lines[stop - 1]}" if stop - first > 1 else ""),
            table.file,
            lines[first],
            field=table.columns[positions[column]],
        )
        for (column, first), (_, stop) in runs
    ]


def _with_flags_as_numbers(table: Table, targets: dict[int, Target]) -> Table:
    flags = {at for at, target in targets.items() if target.column in SWITCHES.values()}
    if not flags:
        return table
    rows = [(line, list(cells)) for line, cells in table.rows]
    for (_, cells), at in product(rows, flags):
        cells[at] = _FLAGS.get(as_text(cells[at]).casefold(), cells[at])
    return replace(table, rows=rows)


def _out_of_range(table: Table, targets: dict[int, Target], values: Floats) -> list[Fault]:
    """One fault for each column, at its first wrong cell."""
    faults = []
    for (at, target), column in zip(targets.items(), values.T, strict=True):
        message, is_wrong = _RANGES.get(target.column, ("", lambda values: values < -np.inf))
        if len(wrong := np.flatnonzero(is_wrong(column) & ~np.isnan(column))):
            line = [line for line, _ in table.rows][wrong[0]]
            faults.append(Fault(f"{column[wrong[0]]:g} {message}", table.file, line, field=table.columns[at]))
    return faults


def read_profile_table(source: ProfilesTable, net: Net, step_minutes: float | None) -> ProfileTable:
    """Raises InputError with all faults at once."""
    headings = Headings(net)
    table = _open(source, headings)
    targets, times, faults = _sort_columns(table, headings)
    if table.faults:  # the rows that were left out would be reported again, as gaps
        raise InputError([*faults, *table.faults])
    if next(iter(table.rows), None) is None:
        raise InputError([*faults, Fault("the profiles have no rows", table.file)])
    try:
        values = _with_flags_as_numbers(table, targets).numbers(list(targets))
        faults += _empty_cells(table, list(targets), values) + _out_of_range(table, targets, values)
    except InputError as error:
        faults += error.faults
    try:
        clock = _clock(table, times, step_minutes)
    except InputError as error:
        faults += error.faults
    if faults:
        raise InputError(faults)
    return ProfileTable(list(targets.values()), values / [t.per_unit for t in targets.values()], clock)
