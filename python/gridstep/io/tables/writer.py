"""Writing a table as CSV or xlsx, with names that stay text."""

from __future__ import annotations

import csv
import datetime
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridstep.errors import Fault, InputError
from gridstep.io.files import atomic_write
from gridstep.io.tables.formulas import guard

if TYPE_CHECKING:
    import pandas as pd

_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767
# What XML cannot carry, and an underscore that would be taken for the start of such an escape.
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the columns (not the index) to a .csv or .xlsx file, whole or not at all."""
    file, suffix = os.fspath(path), Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise InputError(Fault("a table is written as .csv or .xlsx; end the name in one of them", file))
    with atomic_write(path) as scratch:
        if suffix == ".csv":
            text = csv_text(frame)
            # Excel takes UTF-8 for a code page unless it starts with a byte-order mark.
            scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))
        else:
            _write_workbook(frame, scratch, file)


def csv_text(frame: pd.DataFrame) -> str:
    """The table as `write_table` puts it in a CSV file."""
    frame = frame.copy(deep=False)
    texts = [str(heading) for heading in frame.columns]
    frame.columns = [guard(heading) for heading in texts]
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            cells = [guard(cell) if isinstance(cell, str) else cell for cell in frame.iloc[:, position]]
            frame.isetitem(position, np.fromiter(cells, dtype=object, count=len(cells)))
            texts += [cell for cell in cells if isinstance(cell, str)]
    # The csv module sees no need to quote these, but readers drop the one and break the row at the other.
    fragile = any(text.startswith(" ") or "\r" in text for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if fragile else csv.QUOTE_MINIMAL
    return str(frame.to_csv(index=False, lineterminator="\n", quoting=quoting))


def _write_workbook(frame: pd.DataFrame, path: Path, file: str) -> None:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    if len(frame) >= _SHEET_ROWS or len(frame.columns) > _SHEET_COLUMNS:
        raise InputError(Fault("the table is larger than a sheet can be; write it as .csv", file))
    headings = [str(heading) for heading in frame.columns]
    values = frame.to_numpy(dtype=object, copy=True)
    values[frame.isna().to_numpy(dtype=bool)] = None
    rows = [[_storable(value) for value in row] for row in (headings, *values)]
    if any(isinstance(value, str) and len(value) > _CELL_CHARACTERS for row in rows for value in row):
        raise InputError(Fault("a text is longer than a sheet's cell can be; write the table as .csv", file))

    with path.open("wb") as output:  # opened first, as openpyxl cannot abandon a sheet that it has begun
        workbook = Workbook(write_only=True)
        sheet = workbook.create_sheet()
        sheet.freeze_panes = "A2"
        for column, cells in enumerate(zip(*rows[:100], strict=True), 1):
            longest = max(len(cell) if isinstance(cell, str) else 10 for cell in cells)
            sheet.column_dimensions[get_column_letter(column)].width = min(longest + 2, 50)
        # Empty cells of text columns are text too, so that steps typed into them do not turn into dates.
        is_text = [dtype.kind == "O" for dtype in frame.dtypes]
        for row in rows:
            sheet.append([_cell(sheet, value, text) for value, text in zip(row, is_text, strict=True)])
        workbook.save(output)


def _storable(value: object) -> object:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None:
        return value
    return _NEEDS_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))


def _cell(sheet: Any, value: object, in_text_column: bool) -> object:
    if not (isinstance(value, str) or (value is None and in_text_column)):
        return value
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, value)
    cell.number_format = "@"
    if value is not None:
        cell.data_type = "s"  # openpyxl takes "=..." for a formula and "#N/A" for an error
    return cell
