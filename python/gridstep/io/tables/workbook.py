"""Reading xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.escape import unescape

from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import column_key, decimal_marks, quoted
from gridstep.io.tables.entities import NO_DOCTYPE, member_with_doctype
from gridstep.io.tables.request import CELLS_SAMPLED, ReadRequest, has_content, padded
from gridstep.io.tables.table import Table

_LAST_ROW = 1_048_576
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)["']""")
_FORMULA = re.compile(rb"f(?<=[<:]f)[ >]")
_FILLED_ROW = re.compile(rb"</(?:(?<!<v></)v|is)></c></row>")
_LITERALS = re.compile(r'"[^"]*"|\\.')


def read_workbook(data: bytes, request: ReadRequest, preferred_sheet: str | None) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than an entry declares.
            if sum(entry.file_size for entry in archive.infolist()) > request.limits.unpacked_mb * 1e6:
                raise request.error(f"unpacks to more than the limit of {request.limits.unpacked_mb:g} MB")
            if "[Content_Types].xml" not in archive.namelist():
                raise request.error("is a zip archive but no xlsx workbook; save it as xlsx or CSV")
            if member_with_doctype(archive):
                raise request.error(NO_DOCTYPE)
        with warnings.catch_warnings():
            # About styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(data, request, preferred_sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file makes openpyxl raise nearly anything
        raise request.error(f"is not an xlsx workbook, or is damaged ({error})") from error


def _open(data: bytes, *, formulas: bool = False) -> Any:
    workbook = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False
    )
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some programs declare them wrongly
    return closing(workbook)


def _read(data: bytes, request: ReadRequest, preferred_sheet: str | None) -> Table:
    with _open(data) as workbook:
        sheet, header_line, columns = _choose_sheet(workbook.worksheets, request, preferred_sheet)
        if len(workbook.worksheets) > 1:
            request = replace(request, file=f"{request.file} (sheet {sheet.title})")
        merged, has_formulas, filled_rows = _scan(sheet)
        request.check_size(filled_rows - header_line, len(columns))
        rows: dict[int, list[object]] = {}
        valueless: set[str] = set()
        width = len(columns)
        for line, cells in _rows(sheet, request, valueless):
            if line > header_line:
                rows[line] = cells
                width = max(width, len(cells))
                request.check_size(len(rows), width)
    _fill_merged(rows, merged, width, request)

    faults = _errors(rows, request)
    if valueless and has_formulas:
        faults += _uncomputed(data, sheet.title, header_line, valueless, request)
    left_out = {fault.row for fault in faults}
    body = [(line, padded(cells, width)) for line, cells in rows.items() if line not in left_out]
    marks = decimal_marks(islice(chain.from_iterable(cells for _, cells in body), CELLS_SAMPLED))
    decimal = None if len(marks) > 1 else next(iter(marks), ".")
    columns += ("",) * (width - len(columns))
    return Table(columns, body, request.file, header_line, decimal, faults=tuple(faults))


def _choose_sheet(
    sheets: list[Any], request: ReadRequest, preferred: str | None
) -> tuple[Any, int, tuple[str, ...]]:
    found = [
        (sheet, *header) for sheet in sheets if (header := request.find_header(_rows(sheet, request, set())))
    ]
    if not found:
        titles = ", ".join(quoted(sheet.title) for sheet in sheets)
        raise request.no_header(f"but no sheet has one (sheets: {titles})")
    found = [entry for entry in found if entry[0].sheet_state == "visible"] or found
    found = [entry for entry in found if column_key(entry[0].title) == preferred] or found
    if len(found) > 1:
        titles = ", ".join(quoted(entry[0].title) for entry in found)
        advice = f"keep one, or name the one to use {preferred!r}" if preferred else "keep one"
        raise request.error(f"several sheets hold such a table ({titles}); {advice}")
    return found[0]


class _Error(str):
    """A formula's failure, such as #N/A, as opposed to a text that reads the same."""


def _rows(sheet: Any, request: ReadRequest, valueless: set[str]) -> Iterator[tuple[int, list[object]]]:
    """The rows that are not empty. Cells that exist but have no value are added to `valueless`."""
    scanned = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        scanned += len(cells)
        if line > _LAST_ROW:
            raise request.error(f"is damaged: it has a row beyond {_LAST_ROW:,}, the last of a sheet")
        if scanned > request.limits.cells:
            raise request.error(f"spans more than the limit of {request.limits.cells:,} cells")
        values = [None if cell is EMPTY_CELL else _value(cell) for cell in cells]
        if None in values:
            # A formula that came out as "" has the type "str".
            stored = (cell for cell in cells if cell is not EMPTY_CELL and cell.data_type == "n")
            valueless.update(cell.coordinate for cell in stored if cell.value is None)
        while values and values[-1] is None:
            values.pop()
        if has_content(values):
            yield line, values


def _value(cell: Any) -> object:
    value = cell.value
    if isinstance(value, str):
        return _Error(value) if cell.data_type == "e" else unescape(value)
    if cell.has_style and type(value) in (int, float):
        style = cell.number_format
        if "%" in style and "%" in _LITERALS.sub("", style):
            return f"{100 * value:.15g}%"  # what the user typed and sees; the cell holds a hundredth of it
    return value


def _fill_merged(rows: dict[int, list[object]], merged: list[str], width: int, request: ReadRequest) -> None:
    """A cell merged down several rows speaks for each of them, though only the first holds its value."""
    filled = 0
    for column, first, _, last in map(range_boundaries, merged):
        if first in rows and column <= len(rows[first]):
            filled += last - first
            if filled > request.limits.cells:
                raise request.error(f"merges more than the limit of {request.limits.cells:,} cells")
            for line in filter(rows.__contains__, range(first + 1, last + 1)):
                rows[line] = list(padded(rows[line], width))
                rows[line][column - 1] = rows[first][column - 1]


def _scan(sheet: Any) -> tuple[list[str], bool, int]:
    """The sheet's merged ranges, whether it has formulas, and how many rows end in a value."""
    # openpyxl offers the ranges only when it loads a whole workbook, which no limit could stop.
    references: set[bytes] = set()
    tail, has_formulas, rows = b"", False, 0
    with sheet._get_source() as source:
        while chunk := source.read(1 << 20):
            references.update(_MERGED.findall(tail + chunk))
            has_formulas = has_formulas or bool(_FORMULA.search(tail + chunk))
            rows += len(_FILLED_ROW.findall(tail + chunk)) - len(_FILLED_ROW.findall(tail))
            tail = chunk[-100:]
    return sorted(reference.decode() for reference in references), has_formulas, rows


def _errors(rows: dict[int, list[object]], request: ReadRequest) -> list[Fault]:
    return [
        Fault(f"cell {get_column_letter(column)}{line} shows the error {cell}", request.file, line)
        for line, cells in rows.items()
        if _Error in map(type, cells)
        for column, cell in enumerate(cells, 1)
        if isinstance(cell, _Error)
    ]


def _uncomputed(
    data: bytes, title: str, header_line: int, valueless: set[str], request: ReadRequest
) -> list[Fault]:
    """Formulas that a script wrote and no spreadsheet has computed: they would pass for empty cells."""
    message = "holds a formula without a stored result; open the workbook in a spreadsheet and save it again"
    with _open(data, formulas=True) as workbook:
        return [
            Fault(f"cell {cell.coordinate} {message}", request.file, cell.row)
            for cells in workbook[title].iter_rows(min_row=header_line + 1)
            for cell in cells
            if cell.data_type == "f" and cell.coordinate in valueless
        ]
