"""From a column of time stamps to the length of each step, across clock changes and gaps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import pairwise, product
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.io.tables.cells import CellError, as_text, quoted
from gridstep.io.tables.stamps import may_be_month_first, parse_stamp

_HOUR, _DAY, _NONE = timedelta(hours=1), timedelta(days=1), timedelta(0)
_USUAL_MINUTES = 15.0
_GAPS_NAMED = 10
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
"""One for each common rule of summer time."""


@dataclass(frozen=True)
class Clock:
    times: NDArray[np.datetime64]
    utc_offsets_h: Floats
    step_hours: float
    spacing: Floats
    """As `Timeline.spacing`."""
    gaps: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _assumed(step_minutes: float | None) -> tuple[float, list[str]]:
    if step_minutes is not None:
        return step_minutes / 60, []
    return _USUAL_MINUTES / 60, [
        f"No time stamps give a step's length; {_USUAL_MINUTES:g} minutes are assumed."
    ]


def without_stamps(count: int, step_minutes: float | None) -> Clock:
    hours, notes = _assumed(step_minutes)
    return Clock(
        np.full(count, "NaT", "M8[s]"), np.full(count, np.nan), hours, np.full((count, 2), hours), notes=notes
    )


def _is_clock_change(before: datetime, after: datetime, step: timedelta) -> bool:
    """Whether summer time, somewhere, puts these local times one step apart, as starts or ends of steps."""
    if before.tzinfo or abs(after - before - step) != _HOUR:
        return False
    for name, shift, folds in product(_ZONES, (_NONE, step), ((0, 0), (0, 1))):
        zone = ZoneInfo(name)
        clocks = [before - shift, after - shift]
        utc = [c.replace(tzinfo=zone, fold=f).astimezone(UTC) for c, f in zip(clocks, folds, strict=True)]
        if utc[1] - utc[0] == step and [u.astimezone(zone).replace(tzinfo=None) for u in utc] == clocks:
            return True
    return False


def _minutes(span: timedelta) -> str:
    return f"{span.total_seconds() / 60:g} minutes"


class _Reading:
    """The stamps under one order of day and month."""

    def __init__(self, cells: Sequence[object], month_first: bool) -> None:
        self.stamps: list[datetime] = []
        self.faults: list[tuple[int, str]] = []
        self.gaps: list[tuple[int, str]] = []
        self.changes: list[int] = []
        self.step: timedelta | None = None
        self.spans: list[timedelta] = []
        """From each stamp to the next, across a clock change too."""
        self.lengths: list[timedelta] = []
        for at, cell in enumerate(cells):
            try:
                self.stamps.append(parse_stamp(cell, month_first))
            except CellError as error:
                self.faults.append((at, str(error)))
        if not self.faults:
            self._check_offsets(cells)
        if not self.faults:
            self._check_spacing()

    def _check_offsets(self, cells: Sequence[object]) -> None:
        for at, stamp in enumerate(self.stamps):
            if bool(stamp.tzinfo) != bool(self.stamps[0].tzinfo):
                self.faults.append((at, f"{quoted(cells[at])}: give an offset from UTC in all rows or none"))
                return

    def _check_spacing(self) -> None:
        spans = [after - before for before, after in pairwise(self.stamps)]
        counts = Counter(span for span in spans if span > _NONE)
        step = self.step = min(counts, key=lambda span: (-counts[span], span), default=None)
        for at, span in enumerate(spans, 1):
            before, after = self.stamps[at - 1], self.stamps[at]
            is_new_day = not self.changes or after - self.stamps[self.changes[-1]] > _DAY
            if step and span != step and is_new_day and _is_clock_change(before, after, step):
                self.changes.append(at)
                spans[at - 1] = step
            elif span <= _NONE:
                self.faults.append((at, f"{self._pair(at)}: each row must be later than the one above it"))
        if step and not self.faults:
            self.spans = spans
            for at in range(len(spans)):
                self.lengths.append(self._length(at, step))

    def _pair(self, at: int) -> str:
        return f"{self.stamps[at - 1]:%Y-%m-%d %H:%M} is followed by {self.stamps[at]:%Y-%m-%d %H:%M}"

    def _length(self, at: int, usual: timedelta) -> timedelta:
        """A step lasts until the next, unless that is a whole number of steps on, at the same spacing."""
        spans, span = self.spans, self.spans[at]
        around, following = self.lengths[-1] if at else spans[min(1, len(spans) - 1)], spans[at + 1 : at + 3]
        if span != around and following and span + following[0] == 2 * around == 2 * usual:
            self.faults.append(
                (at + 1, f"{self._pair(at + 1)}, but the rows around it are {_minutes(usual)} apart")
            )
        goes_on = bool(following) and all(later >= span for later in following)
        if span > around and not span % around and not goes_on:
            self.gaps.append(
                (at + 1, f"{self._pair(at + 1)}, so {span // around - 1} of the steps are missing")
            )
            return around
        return span

    @property
    def oddities(self) -> tuple[int, int, bool]:
        return (
            len(self.faults),
            len(self.gaps) + sum(own != self.step for own in self.lengths),
            bool(self.step and self.step > _DAY),
        )


def read_clock(
    cells: Sequence[object], lines: Sequence[int], file: str | None, step_minutes: float | None
) -> Clock:
    """Raises InputError for stamps that cannot be read or are out of order. Gaps are only listed."""
    orders = (False, True) if any(map(may_be_month_first, cells)) else (False,)
    best, *others = sorted((_Reading(cells, order) for order in orders), key=lambda r: r.oddities)
    if best.faults:
        raise InputError(Fault(message, file, lines[at], field="time") for at, message in best.faults)
    if any(other.oddities == best.oddities and other.stamps != best.stamps for other in others):
        message = f"{as_text(cells[0])!r} can start with the day or the month; write dates like 2024-03-31"
        raise InputError(Fault(message, file, lines[0], field="time"))
    hours, notes = (best.step / _HOUR, []) if best.step else _assumed(step_minutes)
    if best.step and step_minutes is not None and not np.isclose(hours * 60, step_minutes):
        raise InputError(
            Fault(f"the time stamps are {_minutes(best.step)} apart", file, field="step_minutes")
        )
    if best.changes:
        days = ", ".join(f"{best.stamps[at]:%Y-%m-%d}" for at in best.changes)
        notes.append(f"The profiles are read as local time, with a clock change on {days}.")
    gaps = [str(Fault(message, file, lines[at])) for at, message in best.gaps[:_GAPS_NAMED]]
    if len(best.gaps) > _GAPS_NAMED:
        gaps.append(f"and {len(best.gaps) - _GAPS_NAMED} more")
    offsets = [np.nan if (offset := stamp.utcoffset()) is None else offset / _HOUR for stamp in best.stamps]
    times = np.array([stamp.replace(tzinfo=None) for stamp in best.stamps], "M8[s]")
    lengths, spans = ([span / _HOUR for span in own] or [hours] for own in (best.lengths, best.spans))
    if len(set(lengths)) > 1:
        notes.append(
            f"The steps are of unequal length, from {60 * min(lengths):g} to {60 * max(lengths):g} minutes."
        )
    spacing = np.column_stack([[*lengths, lengths[-1]], [lengths[0], *spans]])[: len(times)]
    return Clock(times, np.array(offsets), hours, spacing, gaps, notes)
