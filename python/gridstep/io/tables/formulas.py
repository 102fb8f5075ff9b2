"""Keeping a CSV cell from being run as a formula by the spreadsheet that opens it."""

import re

# Apostrophes of the text's own count too, or `unguard` could not tell them from ours.
_FORMULA = r"(?='* *[=+\-@\uff1d\uff0b\uff0d\uff20])"
_CONTROL = r"(?='* *[\t\r\n])"
# A spreadsheet set to another separator starts a new cell in the middle of ours.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"

_RISKY = re.compile(f"{_CELL_START}{_FORMULA}|^{_CONTROL}")
_GUARD = re.compile(f"{_CELL_START}'{_FORMULA}|^'{_CONTROL}")


def guard(text: str) -> str:
    """Put an apostrophe wherever a formula could start."""
    return _RISKY.sub("'", text)


def unguard(text: str) -> str:
    """Undo `guard`."""
    return _GUARD.sub("", text)
