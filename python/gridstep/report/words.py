"""Elements and figures as a reader who does not know pandapower would put them."""

import math
from collections.abc import Mapping
from typing import Any

from gridstep.quantities import QUANTITIES

Row = Mapping[str, Any]

DASH = "–"
GLUE = "\N{NO-BREAK SPACE}"


def known(value: Any) -> bool:
    return value is not None and math.isfinite(value)


def number(value: Any, digits: int = 0) -> str:
    if not known(value):
        return DASH
    return f"{value:z,.{digits}f}".replace("-", "−")


def digits_for(largest: float) -> int:
    """Decimals for a column of figures, so that a village's kilowatts show as well as gigawatts."""
    if not known(largest) or largest <= 0:
        return 0
    return min(max(2 - math.floor(math.log10(largest)), 1 if largest < 1000 else 0), 6)


def amount(value: Any, unit: str = "") -> str:
    return f"{number(value, digits_for(abs(value)))}{GLUE}{unit}".strip() if known(value) else DASH


def percent(part: float, whole: float) -> str:
    if not whole:
        return DASH
    share = 100 * part / whole
    if 0 < share < 0.1 or 99.9 < share < 100:  # neither may read as none or as all
        return "under 0.1 %" if share < 1 else "over 99.9 %"
    return f"{number(share, 1)}{GLUE}%"


def reading(value: Any, quantity: str) -> str:
    if not known(value):
        return DASH
    return f"{number(value, QUANTITIES[quantity].digits)}{GLUE}{QUANTITIES[quantity].unit}"


def noun(quantity: str) -> str:
    return QUANTITIES[quantity].noun


def measured(quantity: str, where: str) -> str:
    """Such as "voltage at bus 3"."""
    return f"{noun(quantity)} {QUANTITIES[quantity].preposition} {where}"


def count(how_many: int, one: str, many: str | None = None) -> str:
    return f"{how_many:,} {one if how_many == 1 else many or one + 's'}"


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def tag(row: Row) -> str:
    """The element as pandapower addresses it."""
    return f"{row['element']} {row['index']}"


def name(row: Row) -> str:
    given = row.get("name")
    return given if isinstance(given, str) and given.strip() else tag(row)


def full_name(row: Row) -> str:
    return tag(row) if name(row) == tag(row) else f"{name(row)} ({tag(row)})"


def hours(value: float) -> str:
    figure, unit = (60 * value, "min") if 0 < value < 1 else (value, "h")
    return f"{round(figure, 0 if figure >= 100 else 2):,.10g}{GLUE}{unit}"
