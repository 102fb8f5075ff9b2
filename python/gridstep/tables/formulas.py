"""Keeping a CSV cell from being run as a formula by the spreadsheet that opens it."""

import re

# Apostrophes of the text's own count too, or `unguard` could not tell them from ours.
_RISKY = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def guard(text: str) -> str:
    """Put an apostrophe before a text that starts like a formula."""
    return f"'{text}" if _RISKY.match(text) else text


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _RISKY.match(text, 1) else text
