"""Opening a user's table, whatever its format."""

import os
import stat
from collections.abc import Collection, Sequence
from pathlib import Path

from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import column_key
from gridstep.io.tables.delimited import read_delimited
from gridstep.io.tables.request import IsHeader, ReadRequest
from gridstep.io.tables.size import MaxSize
from gridstep.io.tables.table import Table

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    header: IsHeader | Collection[str],
    *,
    expected: str = "a header row",
    sheet: str | None = None,
    limits: MaxSize | None = None,
) -> Table:
    """Read a CSV or xlsx file; its content tells which, not its suffix.

    The header is the first row that has all the names in `header`, or that `header` accepts; `expected`
    describes it in messages. `sheet` is the one to take where several sheets have such a row.
    """
    if not callable(header):
        expected = f"a header row with the columns {', '.join(map(repr, header))}"
        header = _having(header)
    request = ReadRequest(os.fspath(path), header, expected, limits or MaxSize())
    try:
        data = _content(Path(path).expanduser(), request)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(Fault(f"cannot be read: {reason}", request.file)) from error
    if data.startswith(_OLD_OFFICE):
        raise request.error("is an old .xls file or protected by a password; save it as plain xlsx or CSV")
    if data.startswith(_ZIP):
        from gridstep.io.tables.workbook import read_workbook

        return read_workbook(data, request, sheet)
    return read_delimited(data, request)


def _having(names: Collection[str]) -> IsHeader:
    keys = set(map(column_key, names))

    def is_header(headings: Sequence[str]) -> bool:
        return keys <= set(map(column_key, headings))

    return is_header


def _content(path: Path, request: ReadRequest) -> bytes:
    most = int(request.limits.file_mb * 1e6)
    status = path.stat()
    if status.st_size <= most:
        with path.open("rb") as file:
            # A pipe does not know its size.
            data = file.read() if stat.S_ISREG(status.st_mode) else file.read(most + 1)
        if len(data) <= most:
            return data
    raise request.error(f"is larger than the limit of {request.limits.file_mb:g} MB")
