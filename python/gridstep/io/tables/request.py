"""Finding the table among a file's rows: the part that CSV and xlsx share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import as_text
from gridstep.io.tables.size import MaxSize
from gridstep.io.tables.table import Row

IsHeader = Callable[[Sequence[str]], bool]

HEADER_WITHIN = 100
"""The header is among this many first rows that are not empty."""

CELLS_SAMPLED = 100_000
"""The decimal mark is judged by this many first cells."""


class NoHeaderError(InputError):
    """No row of the file is the header that the caller expects."""


@dataclass(frozen=True)
class ReadRequest:
    """What a caller expects of a file."""

    file: str
    is_header: IsHeader
    expected: str
    limits: MaxSize

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(Fault(message, self.file, line))

    def no_header(self, reason: str) -> InputError:
        return NoHeaderError(Fault(f"expected {self.expected}, {reason}", self.file))

    def find_header(self, rows: Iterator[Row]) -> tuple[int, tuple[str, ...]] | None:
        """Advance `rows` past the header, and return its line and headings."""
        for _, (line, cells) in zip(range(HEADER_WITHIN), rows, strict=False):
            headings = tuple(map(as_text, cells[: self.limits.columns + 1]))
            if self.is_header(headings):
                return line, headings
        return None

    def check_size(self, rows: int, columns: int) -> None:
        if excess := self.limits.excess(rows, columns):
            raise self.error(excess)


def has_content(cells: Sequence[object]) -> bool:
    return any(map(as_text, cells))


def padded(cells: Sequence[object], width: int) -> Sequence[object]:
    return cells if len(cells) == width else [*cells[:width], *[None] * (width - len(cells))]
