"""How large a table may be."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MaxSize:
    """The defaults leave room for a year of quarter hours by a thousand columns."""

    file_mb: float = 1000
    unpacked_mb: float = 2000
    """For xlsx and Parquet, which are compressed."""
    rows: int = 1_000_000
    columns: int = 16_384
    cells: int = 100_000_000

    def excess(self, rows: int, columns: int) -> str | None:
        """What is too much about a table of this shape, if anything."""
        for count, most, what in (
            (rows, self.rows, "rows"),
            (columns, self.columns, "columns"),
            (rows * columns, self.cells, "cells"),
        ):
            if count > most:
                return f"has more than the limit of {most:,} {what}"
        return None
