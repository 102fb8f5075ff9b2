"""What one cell says: nothing, a text or a number."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_NOTHING = frozenset({"", "-", "–", "—", "na", "n/a", "nan", "none", "null", "<na>"})
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '\u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_FLAGS = dict.fromkeys(("yes", "y", "true", "1", "x", "ja", "wahr", "oui", "vrai"), True)
_FLAGS |= dict.fromkeys(("no", "n", "false", "0", "nein", "falsch", "non", "faux"), False)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


class CellError(ValueError):
    """A cell does not hold what it should. The caller knows where the cell is."""


def as_text(cell: object) -> str:
    """The cell's words without stray spaces. 3.0 is "3", as pandas turns one into the other."""
    if cell is None:
        return ""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(cell).removesuffix(".0")
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def is_empty(cell: object) -> bool:
    """Whether the cell is blank, or holds one of the usual marks for "no value"."""
    return as_text(cell).casefold() in _NOTHING


def column_key(cell: object) -> str:
    """A heading without its case and punctuation: "Rated (MW)" is `rated_mw`."""
    return _key_of(as_text(cell))


@lru_cache(maxsize=2**16)  # the members of an ensemble all have the same headings
def _key_of(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def quoted(cell: object) -> str:
    """The cell as a message shows it: short, and without control characters."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def parse_flag(cell: object) -> bool:
    """Yes or no, also as a spreadsheet in German or French writes its TRUE and FALSE."""
    text = re.sub(r"(?<=^[01])[.,]0+$", "", as_text(cell).casefold())
    if text not in _FLAGS:
        raise CellError(f"{quoted(cell)} is neither yes nor no")
    return _FLAGS[text]


def parse_number(cell: object, decimal: str | None = ".") -> float:
    """The finite number in a cell.

    Either decimal mark is taken wherever it can mean only one thing. `decimal`, the table's own mark
    (None if unknown), settles the likes of 1.234, which are refused otherwise.
    """
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        number = float(str(cell))  # by way of text, a huge int cannot overflow
    else:
        number = _parse_text(as_text(cell).replace("−", "-"), decimal)
    if not math.isfinite(number):
        raise CellError(f"{quoted(cell)} is not a finite number")
    return number


def _parse_text(text: str, decimal: str | None) -> float:
    if (either := _EITHER_WAY.fullmatch(text)) and either[1] != decimal:
        whole = text.replace(either[1], "")
        raise CellError(f"{text!r} can be a decimal or a number of thousands; write {text}0 or {whole}")
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    raise CellError(f"{quoted(text)} is not a number")


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks: set[str] = set()
    for text in {cell.strip() for cell in cells if isinstance(cell, str)}:
        if _PLAIN.fullmatch(text) and not _EITHER_WAY.fullmatch(text):
            marks.update(mark for mark in ".," if mark in text)
        elif (grouped := _GROUPED.fullmatch(text)) and grouped[2]:
            marks.add(grouped[2])
    return marks
