"""Reading CSV and its kin: any encoding, separator and decimal mark that spreadsheets write."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, pairwise, takewhile

from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import as_text, decimal_marks, quoted
from gridstep.io.tables.formulas import unguard
from gridstep.io.tables.request import CELLS_SAMPLED, ReadRequest, has_content, padded
from gridstep.io.tables.table import Row, Table

_SEPARATORS = (",", ";", "\t", "|")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]', re.IGNORECASE)


def read_delimited(data: bytes, request: ReadRequest) -> Table:
    text, code_page = _decode(data, request)
    if not text or text.isspace():
        raise request.error(f"is empty; expected {request.expected}")
    # Refuses a huge file before it is split; the tenth leaves room for empty lines.
    request.check_size(max(text.count("\n"), text.count("\r")) // 10, 0)
    lines = re.findall(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n", text)  # str.splitlines breaks at more than CSV does
    declared = _DECLARED_SEPARATOR.match(text)
    if declared:
        lines[0] = "\n"
    separator, header_line, columns = _header(lines, (declared[1],) if declared else _SEPARATORS, request)
    request.check_size(_least_rows(lines[header_line:]), len(columns))

    faults = []
    rows = (row for row in _split(lines, separator, request) if row[0] > header_line)
    for count, (line, cells) in enumerate(rows, 1):
        request.check_size(count, len(columns))
        if message := _misfit(cells, len(columns), separator):
            faults.append(Fault(message, request.file, line))
    body = _Body(lines, separator, request, header_line, len(columns), frozenset(f.row for f in faults))
    return Table(columns, body, request.file, header_line, _decimal(body), code_page, tuple(faults))


@dataclass(frozen=True)
class _Body:
    """Splits the lines anew on each walk: held as cells, a wide table would take ten times its size."""

    lines: list[str]
    separator: str
    request: ReadRequest
    header_line: int
    width: int
    left_out: frozenset[int | None]

    def __iter__(self) -> Iterator[Row]:
        for line, cells in _split(self.lines, self.separator, self.request):
            if line > self.header_line and line not in self.left_out:
                yield line, padded(cells, self.width)


def _least_rows(lines: list[str]) -> int:
    """Without splitting any: the lines with a digit, up to the first that ends inside quotes."""
    whole = takewhile(lambda line: line.count('"') % 2 == 0, lines)
    return sum(map(bool, map(re.compile("[0-9]").search, whole)))


def _decode(data: bytes, request: ReadRequest) -> tuple[str, str | None]:
    """The text, and the code page if one had to be assumed."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 8:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    text, code_page = None, None
    for candidate in (encoding,) if encoding else ("utf-8", "cp1252", "latin-1"):
        with suppress(UnicodeError):
            text = data.decode(candidate)
            code_page = None if candidate.startswith("utf") else candidate
            break
    if text is None or "\0" in text:
        raise request.error("is not a CSV or xlsx file, or is damaged")
    return text.lstrip("\ufeff").removesuffix("\x1a"), code_page


def _split(lines: list[str], separator: str, request: ReadRequest) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the line that it starts on."""
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        yield from lines
        ended = True

    reader = csv.reader(source(), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if ended:  # only an open quote makes the reader look past the last line for the rest of a row
                raise request.error('a quote (") is opened and never closed', line)
            if reader.line_num > line:
                # An open quote that a later cell's quote ends would swallow the rows between them.
                next(csv.reader(lines[line - 1 : reader.line_num], reader.dialect, strict=True))
            if has_content(cells):
                guarded = reader.line_num > line or "'" in lines[line - 1]
                yield line, list(map(unguard, cells)) if guarded else cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise request.error(f'cannot be read as CSV ({error}); is a quote (") left open?', line) from error


def _header(
    lines: list[str], separators: Sequence[str], request: ReadRequest
) -> tuple[str, int, tuple[str, ...]]:
    """The header's separator, line and headings. Of several candidates the widest, as a title is narrow."""
    found, errors = [], []
    for separator in separators:
        try:
            if header := request.find_header(_split(lines, separator, request)):
                found.append((separator, *header))
        except InputError as error:
            errors.append(error)
    if found:
        return max(found, key=lambda header: sum(map(bool, header[2])))
    if len(errors) == len(separators):
        raise errors[0]
    start = next((line for line in lines if line.strip()), "")
    raise request.no_header(f"parted by commas, semicolons or tabs; the file starts with {quoted(start)}")


def _misfit(cells: list[str], width: int, separator: str) -> str | None:
    """Why a row's cells cannot be matched to the headings."""
    if len(cells) <= width:
        return None
    # Empty cells at the end are harmless, unless a number or list that fell apart pushed them there.
    digits = (re.fullmatch(r"-?[0-9.]+ ?%?", as_text(cell)) for cell in cells)
    if has_content(cells[width:]) or (separator in ",;" and any(a and b for a, b in pairwise(digits))):
        return (
            f"the row has {len(cells)} cells but the header {width}; "
            f'put quotes (") around a cell that holds a {separator!r}'
        )
    return None


def _decimal(body: _Body) -> str | None:
    marks = decimal_marks(islice(chain.from_iterable(cells for _, cells in body), CELLS_SAMPLED))
    if len(marks) == 1:
        return marks.pop()
    if marks and body.separator != ",":
        return None
    # Spreadsheets part cells by semicolons where the comma is taken by decimals.
    return {",": ".", ";": ","}.get(body.separator)
