"""Time stamps as people and programs spell them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import cast

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import CellError, as_text, parse_number, quoted

_DATE = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)\.?[ T,_]*(.*)")
_CLOCK = re.compile(
    r"(?:(\d{1,2})[AB]?(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?)? ?(?:([ap])\.?m\.?|uhr|h)? ?(.*)",
    re.IGNORECASE,
)
_DOTTED = re.compile(r"(\d\d)\.(\d\d)\.(20\d\d) (\d\d:\d\d)")
"""SimBench's form takes a short cut, as every series of its grids reads a year of them."""
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d{1,2}):?(\d\d)?")
_INTERVAL = re.compile(r"(.*\d:\d\d.*?) (?:-|–|bis|to) .*\d:\d\d.*")
_ZONES_H = dict.fromkeys(("Z", "UTC", "GMT", "WET"), 0) | dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1)
_ZONES_H |= {"CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3}
_EXCEL_EPOCH = datetime(1899, 12, 30)
_YEARS = range(1900, 2200)
_ADVICE = "write it like 2024-03-31 14:15"


def is_clock(cell: object) -> bool:
    """Whether the cell has a time of day and no date."""
    return isinstance(cell, time | timedelta) or bool(re.match(r"\d{1,2}[AB]?:\d\d", as_text(cell)))


def joined(cells: Sequence[object]) -> object:
    """One stamp from a date and a time of day in separate cells."""
    if len(cells) == 1:
        return cells[0]
    day, clock = sorted(cells, key=is_clock)
    if isinstance(clock, datetime) and clock.year <= _YEARS.start:  # Excel's 24:00 is a time on its first day
        clock = timedelta(days=1, hours=clock.hour, minutes=clock.minute)
    if isinstance(clock, timedelta):
        minutes = round(clock.total_seconds() / 60)
        clock = f"{minutes // 60}:{minutes % 60:02d}"
    return f"{f'{day:%Y-%m-%d}' if isinstance(day, date) else as_text(day)} {as_text(clock)}"


def may_be_month_first(cell: object) -> bool:
    """Dates with dots always start with the day, and those that start with the year go on with the month."""
    match = _DATE.match(as_text(cell)) if isinstance(cell, str) else None
    return bool(match and len(match[1]) <= 2 and match[2] != ".")


def parse_stamp(cell: object, month_first: bool = False) -> datetime:
    """To the second, with a fixed offset if the cell gives one. Of an interval, the start."""
    if isinstance(cell, str) and (plain := _DOTTED.fullmatch(cell)):
        with suppress(ValueError):
            return datetime.fromisoformat(f"{plain[3]}-{plain[2]}-{plain[1]} {plain[4]}")
    if not as_text(cell):
        raise CellError("the time stamp is missing")
    if is_clock(cell):
        raise CellError(f"{quoted(cell)} has no date; {_ADVICE}, or add a column 'date'")
    try:
        if isinstance(cell, date):
            stamp = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        else:
            stamp = _from_text(as_text(cell), month_first)
        offset = stamp.utcoffset()
        # Spreadsheets fill a column by adding fractions of a day, which drifts by milliseconds.
        clock = datetime(*stamp.timetuple()[:6]) + timedelta(seconds=round(stamp.microsecond / 1e6))
    except (ValueError, OverflowError, OSError):
        clock = datetime.min
    if clock.year not in _YEARS:
        raise CellError(f"{quoted(cell)} is not a time stamp; {_ADVICE}")
    return clock if offset is None else clock.replace(tzinfo=timezone(offset))


def _from_text(text: str, month_first: bool) -> datetime:
    if interval := _INTERVAL.fullmatch(text):
        text = interval[1]
    if match := _DATE.fullmatch(text):
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            return _at(datetime(first, second, third), match[5])
        day, month = (second, first) if month_first and match[2] != "." else (first, second)
        return _at(datetime(third + (2000 if len(match[4]) == 2 else 0), month, day), match[5])
    if re.fullmatch(r"(19|20|21)\d{6}([T ]\d+.*|\d{4}|\d{6})?", text):
        return datetime.fromisoformat(re.sub(r"^(\d{8})(?=\d)", r"\1T", text))
    if re.fullmatch(r"[\d.,]+", text):
        return _from_number(parse_number(text.replace(",", ".")))
    return _with_month_name(text)


def _at(day: datetime, text: str) -> datetime:
    match = _CLOCK.fullmatch(text)
    assert match  # every part of the pattern is optional
    hour, minute, second = int(match[1] or 0), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if hour > (12 if match[4] else 24) or minute > 59 or second >= 60 or (hour == 24 and minute):
        raise ValueError(text)
    if match[4]:
        hour = hour % 12 + (12 if match[4].lower() == "p" else 0)
    return (day + timedelta(hours=hour, minutes=minute, seconds=second)).replace(tzinfo=_zone(match[5]))


def _zone(text: str) -> timezone | None:
    text = text.strip("() ").upper()
    if match := _OFFSET.fullmatch(text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    if text and text not in _ZONES_H:
        raise ValueError(text)
    return timezone(timedelta(hours=_ZONES_H[text])) if text else None


def _from_number(number: float) -> datetime:
    """A spreadsheet's days, or Unix seconds or milliseconds, if they fall between 1980 and 2100."""
    if 29_221 <= number < 73_051:
        return _EXCEL_EPOCH + timedelta(minutes=round(number * 1440))
    for per_second in (1, 1000):
        if 315_532_800 <= number / per_second < 4_102_444_800:
            return datetime.fromtimestamp(number / per_second, UTC)
    raise ValueError(number)


def _with_month_name(text: str) -> datetime:
    # dateutil fills in from the default whatever the text lacks, so two defaults show an incomplete date.
    zones = {name: 3600 * hours for name, hours in _ZONES_H.items()}
    one, other = (parser.parse(text, default=datetime(2000 + n, n, n), tzinfos=zones) for n in (4, 8))
    if one != other or not re.search("[A-Za-z]{3}", text):
        raise ValueError(text)
    return cast(datetime, one)


def row_at(
    times: NDArray[np.datetime64],
    stamp: object,
    field: str,
    utc_offsets_h: Floats | None = None,
    end: np.datetime64 | None = None,
) -> int:
    """The row of a time stamp. `end` is the moment after the last row, which counts as one more."""
    try:
        moment = parse_stamp(stamp)
    except CellError as error:
        raise InputError(Fault(str(error), field=field)) from error
    if np.isnat(times).all():
        raise InputError(Fault("the profiles have no time stamps, so give rows", field=field))
    wanted, shown = (
        np.datetime64(moment.replace(tzinfo=None), "s"),
        times if end is None else np.append(times, end),
    )
    if (offset := moment.utcoffset()) is not None and utc_offsets_h is not None:
        theirs = np.nan_to_num(
            np.append(utc_offsets_h, utc_offsets_h[-1])[: len(shown)] * 3600 - offset.total_seconds()
        )
        shown = shown - theirs.astype("m8[s]")
    if len(rows := np.flatnonzero(shown == wanted)) != 1:
        where = (
            f"rows {' and '.join(map(str, rows))}; give the row"
            if len(rows)
            else f"no row; they run from {times[0]} to {times[-1]}"
        )
        raise InputError(Fault(f"{quoted(stamp)} is the time of {where}", field=field))
    return int(rows[0])
