"""A user's table, wherever it came from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import CellError, as_text, is_empty, parse_number

if TYPE_CHECKING:
    import pandas as pd

Row = tuple[int, Sequence[object]]
"""The line number as the user's editor shows it, and the cells."""

_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp852", "cp437", "cp866",
    "mac_roman", "iso8859_2", "iso8859_15", "cp932", "gbk", "cp949", "cp950",
)  # fmt: skip
_MOST_FAULTS = 1000


@dataclass(frozen=True)
class Table:
    """Headings and the rows under them. Empty rows are left out; each row has one cell per heading."""

    columns: tuple[str, ...]
    rows: Iterable[Row]
    """Can be walked any number of times."""
    file: str | None = None
    header_line: int | None = None
    decimal: str | None = "."
    """The table's decimal mark, or None if nothing in it tells."""
    code_page: str | None = None
    """The code page that was assumed, if the file is not Unicode."""
    faults: tuple[Fault, ...] = ()
    """Rows that were left out as unreadable. Whoever reads the table reports them with their own."""

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> Table:
        """The frame's cells, None where missing. Rows go by their labels, if those are whole numbers."""
        cells = frame.to_numpy(dtype=object, copy=True)
        cells[frame.isna().to_numpy(dtype=bool)] = None
        lines = frame.index.tolist() if frame.index.dtype.kind in "iu" else range(len(frame))
        rows = [row for row in zip(lines, cells.tolist(), strict=True) if any(map(as_text, row[1]))]
        return cls(tuple(map(as_text, frame.columns)), rows)

    def readings(self, cell: object) -> list[str]:
        """What a text may have been before its code page was assumed, for matching against known names."""
        readings = [as_text(cell)]
        if self.code_page:
            for code_page in _CODE_PAGES:
                with suppress(UnicodeError):
                    readings.append(as_text(str(cell).encode(self.code_page).decode(code_page)))
        return list(dict.fromkeys(readings))

    def numbers(self, positions: Sequence[int]) -> NDArray[np.float64]:
        """These columns as a matrix, with NaN for empty cells. Raises the table's own `faults` too."""
        faults = list(self.faults)
        matrix = []
        for line, cells in self.rows:
            values = self._plain_numbers([cells[position] for position in positions])
            if values is None:
                values = np.array([self._number(cells[at], line, at, faults) for at in positions])
            matrix.append(values)
            if len(faults) >= _MOST_FAULTS:
                faults.append(Fault("too many faults; the rest was not read", self.file, line))
                break
        if faults:
            raise InputError(faults)
        return np.array(matrix, dtype=np.float64).reshape(len(matrix), len(positions))

    def _plain_numbers(self, cells: list[object]) -> NDArray[np.float64] | None:
        """A whole row at once; None if some cell needs a closer look."""
        if not set(map(type, cells)) <= {int, float}:
            text = ";".join(map(str, cells))
            foreign = {".": "_,", ",": "_.", None: "_.,"}[self.decimal]
            if not text.isascii() or any(mark in text for mark in foreign):
                return None
            texts = text.replace(",", ".").split(";")
            if len(texts) != len(cells):
                return None
            cells = [*texts]
        try:
            values = np.array(cells, dtype=np.float64)
        except (ValueError, OverflowError):
            return None
        return values if np.isfinite(values).all() else None

    def _number(self, cell: object, line: int, position: int, faults: list[Fault]) -> float:
        try:
            return np.nan if is_empty(cell) else parse_number(cell, self.decimal)
        except CellError as error:
            faults.append(Fault(str(error), self.file, line, field=self.columns[position]))
            return np.nan
