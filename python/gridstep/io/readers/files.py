"""What all grid readers share: the limits, and the way from bytes to text."""

import json
from pathlib import Path
from typing import Any

from gridstep.errors import Fault, InputError

MAX_FILE_BYTES = 2**30
MAX_TABLE_ROWS = 1_000_000


def check_size(size_bytes: int, what: str = "the file") -> None:
    if size_bytes > MAX_FILE_BYTES:
        raise InputError(f"{what} has {size_bytes:,} bytes; the limit is {MAX_FILE_BYTES:,}")


def check_count(table: str, rows: int) -> None:
    if rows > MAX_TABLE_ROWS:
        raise InputError(f"the table {table} has {rows:,} rows; the limit is {MAX_TABLE_ROWS:,}")


def check_file(path: Path) -> None:
    if not path.is_file():  # a pipe or a device may never end
        raise InputError("this is not a regular file")
    if path.stat().st_size == 0:
        raise InputError("the file is empty")
    check_size(path.stat().st_size)


def read_text(path: Path) -> str:
    """The text with plain line ends. What is not Unicode is read as Windows-1252, which only names feel."""
    check_file(path)
    data = path.read_bytes()
    try:
        # Every format here starts with ASCII, so JSON's rule tells the UTF flavours apart for all.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            Fault(f"not valid JSON: {error.msg}, column {error.colno}", row=error.lineno)
        ) from None
    if not isinstance(data, dict):
        raise InputError("this JSON is neither a pandapower net nor a PowerModels case")
    return data
