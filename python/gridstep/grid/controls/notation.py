"""How steps and reactive curves are written in a cell."""

import datetime
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TypeGuard

from gridstep.grid.controls.rows import Points
from gridstep.io.tables.cells import CellError, as_text, parse_number, quoted

MAX_STEPS = 101
"""Every whole percent. Anything finer is a continuous unit."""

_AS_TEXT = "format the column as text and type them like 0/30/60/100"


def means_continuous(cell: object) -> bool:
    """Whether a cell says, in place of steps, that there are none."""
    return as_text(cell).casefold() in ("", "continuous", "[]", "()")


def parse_steps(cell: object, decimal: str | None) -> tuple[float, ...]:
    """Percentages, ascending, from a list of numbers or a text such as `0/30/60/100` or `0%, 30%`."""
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise CellError(f"the spreadsheet turned the steps into a date or time ({cell}); {_AS_TEXT}")
    if isinstance(cell, float) and 1 < cell < 100 and not cell.is_integer():
        raise CellError(
            f"{cell:g} may be two steps that a spreadsheet took for one number; {_AS_TEXT}, "
            f"or write {cell:g}% for a single step"
        )
    parts = [as_text(part) for part in cell] if _is_list(cell) else _split_steps(as_text(cell), decimal)
    try:
        steps = sorted({_small_number(part.removesuffix("%")) + 0.0 for part in parts})
    except CellError as error:
        raise CellError(f"{error}; write the steps in percent, like 0/30/60/100") from None
    if not steps:
        raise CellError(f"{quoted(cell)} holds no steps; leave the cell empty for a continuous unit")
    if steps[0] < 0 or steps[-1] > 100:
        hint = f". If a spreadsheet made a date or number of them, {_AS_TEXT}" if steps[-1] > 1000 else ""
        raise CellError(f"steps are percent of rated power, from 0 to 100, but {quoted(cell)} is not{hint}")
    if 0 < steps[-1] <= 1 and not parts[-1].endswith("%"):
        percent = "/".join(f"{100 * step:g}" for step in steps)
        raise CellError(
            f"{quoted(cell)} looks like fractions, but steps are percent; write {percent}, "
            "or add % signs if they really are that small"
        )
    if len(steps) > MAX_STEPS:
        raise CellError(f"{len(steps)} steps are more than {MAX_STEPS}; leave it empty for a continuous unit")
    return tuple(steps)


def parse_set_points(cell: object) -> tuple[float, ...]:
    """Voltages in pu, ascending, from a list of numbers or a text such as `0.99/1.01/1.03`."""
    parts = [as_text(part) for part in cell] if _is_list(cell) else _split(as_text(cell))
    try:
        voltages = sorted(set(map(_small_number, parts)))
    except CellError as error:
        raise CellError(f"{error}; write the set points in pu, like 0.99/1.01/1.03") from None
    if not voltages or not 0.5 <= voltages[0] <= voltages[-1] <= 1.5:
        raise CellError(f"the set points in {quoted(cell)} must be per unit, from 0.5 to 1.5")
    if len(voltages) > MAX_STEPS:
        raise CellError(f"{len(voltages)} set points are more than {MAX_STEPS}")
    return tuple(voltages)


def parse_q_of_u(cell: object) -> Points:
    """`vm_pu:percent` points as (vm_pu, fraction of rated power)."""
    points = _points(cell, "0.97:33/0.99:0/1.01:0/1.03:-33")
    if not all(0.5 <= vm_pu <= 1.5 for vm_pu, _ in points):
        raise CellError(f"the voltages in {quoted(cell)} must be per unit, from 0.5 to 1.5")
    largest = max(abs(percent) for _, percent in points)
    if largest > 100:
        raise CellError(f"reactive power is percent of rated power, from -100 to 100, not {largest:g}")
    _refuse_fractions(cell, largest, "reactive power")
    return tuple((vm_pu, percent / 100) for vm_pu, percent in points)


def parse_cos_phi_of_p(cell: object) -> Points:
    """`percent:cos phi` points as (fraction of rated power, cos phi)."""
    points = _points(cell, "50:1/100:-0.9")
    if points[0][0] < 0 or points[-1][0] > 100:
        raise CellError(f"the powers in {quoted(cell)} must be percent of rated power, from 0 to 100")
    if not all(0 < abs(cos_phi) <= 1 for _, cos_phi in points):
        raise CellError(f"each cos phi in {quoted(cell)} must be from -1 to 1, and not 0")
    _refuse_fractions(cell, points[-1][0], "active power")
    return tuple((percent / 100, cos_phi) for percent, cos_phi in points)


def _is_list(cell: object) -> TypeGuard[Iterable[object]]:
    return isinstance(cell, Iterable) and not isinstance(cell, str | bytes | Mapping)


def _small_number(text: str) -> float:
    # Nothing here reaches a thousand, so either mark is a decimal mark.
    return parse_number(text, "," if "," in text else ".")


def _split(text: str) -> list[str]:
    """Split at every separator but a comma between digits."""
    text = re.sub(r" (?=[%:])|(?<=:) ", "", text.strip("[](){} "))
    return [part for part in re.split(r"[/;| ]|(?<![0-9]),|,(?![0-9+-])", text) if part]


def _split_steps(text: str, decimal: str | None) -> list[str]:
    if re.fullmatch(r"[0-9.,]+ ?%?(?: ?[-–] ?[0-9.,]+ ?%?){2,}", text):
        text = re.sub("[-–]", "/", text)
    parts = _split(text)
    if len(parts) > 1 and re.search(r"[0-9],[0-9]", text) and re.search(r", |%,", text) and decimal != ",":
        raise CellError(f"the commas in {quoted(text)} may part steps or decimals; write like 0/37.5/100")
    if len(parts) != 1 or "," not in parts[0]:
        return parts
    # Only bare commas: a list, if it runs one way and cannot be this table's way to write one number.
    parts = parts[0].split(",")
    values = [_small_number(part.removesuffix("%")) for part in parts]
    if values == sorted(values) and (len(parts) > 2 or decimal == "." or values[-1] == 100):
        return parts
    if values == sorted(values, reverse=True) and (len(parts) > 2 or values[0] == 100):
        return parts
    raise CellError(f"the commas in {quoted(text)} may part steps or decimals; write like 0/37.5/100")


def _points(cell: object, example: str) -> Points:
    if _is_list(cell):
        pairs = [list(map(as_text, pair)) if _is_list(pair) else [] for pair in cell]
    else:
        text = as_text(cell)
        parts = _split(text)
        if len(parts) == 1 and text.count(":") > 1:
            parts = parts[0].split(",")
        pairs = [part.split(":") for part in parts]
    if not 2 <= len(pairs) <= MAX_STEPS or any(len(pair) != 2 for pair in pairs):
        raise CellError(f"{quoted(cell)} is not a curve of 2 to {MAX_STEPS} points, such as {example}")
    points = sorted(
        (_small_number(x.removesuffix("%")), _small_number(y.removesuffix("%"))) for x, y in pairs
    )
    for (x, _), (next_x, _) in pairwise(points):
        if x == next_x:
            raise CellError(f"the curve has two points at {x:g}; give a jump a small width")
    return tuple(points)


def _refuse_fractions(cell: object, largest: float, what: str) -> None:
    if 0 < largest <= 1 and "%" not in as_text(cell):
        raise CellError(
            f"the {what} in {quoted(cell)} looks like fractions, but is percent of rated power; "
            "multiply by 100, or add % signs if it really is that small"
        )
