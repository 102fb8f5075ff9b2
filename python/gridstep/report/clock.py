"""When a series' steps happen, in words and in periods, with or without time stamps."""

from functools import cached_property

import pandas as pd

DAY = pd.Timedelta(days=1)
_FIRST_DAY = pd.Timestamp("2001-01-01")
"""Stands in for the day of step 0 where there are no time stamps. It is never shown."""


class Clock:
    def __init__(self, steps: pd.DataFrame) -> None:
        self.is_dated = bool(steps["time"].notna().all())
        self.step_hours = float(steps["hours"].iloc[0])
        elapsed = pd.to_timedelta(steps["step"] * self.step_hours, unit="h").dt.round("s")
        self.times: pd.Series = steps["time"] if self.is_dated else _FIRST_DAY + elapsed
        self.first_day: pd.Timestamp = self.times.min().normalize()
        self.day_count: int = (self.times.max() - self.first_day).days + 1

    def date(self, time: pd.Timestamp, year: bool = True) -> str:
        if not self.is_dated:
            return f"day {(time - _FIRST_DAY).days + 1}"
        return f"{time.day} {time.month_name()[:3]}" + (f" {time.year}" if year else "")

    def moment(self, time: pd.Timestamp) -> str:
        return f"{self.date(time)}, {time:%H:%M}"

    @property
    def span(self) -> str:
        first, last = self.times.min(), self.times.max()
        if self.day_count == 1:
            return f"on {self.date(first)}"
        return f"from {self.date(first, first.year != last.year)} to {self.date(last)}"

    @cached_property
    def period(self) -> str:
        """The longest that still gives several columns."""
        if self.day_count > 62:
            return "year" if self.day_count > 731 else "month" if self.is_dated else "30 days"
        return "week" if self.day_count > 14 else "day" if self.day_count > 1 else "time of day"

    @cached_property
    def period_starts(self) -> pd.Series:
        """For each step."""
        if self.period in ("year", "month"):
            return self.times.dt.to_period(self.period[0].upper()).dt.start_time
        length = {"30 days": 30 * DAY, "week": 7 * DAY, "day": DAY, "time of day": DAY / 12}[self.period]
        return self.first_day + (self.times - self.first_day) // length * length

    def period_name(self, start: pd.Timestamp) -> str:
        if self.period == "time of day":
            return f"{start:%H:%M}"
        if self.period == "month":
            return str(start.month_name()[:3]) + (f" {start:%y}" if self.day_count > 366 else "")
        return str(start.year) if self.period == "year" and self.is_dated else self.date(start, year=False)

    def day_ticks(self) -> list[tuple[int, str]]:
        """Days from the first, each with a name."""
        starts = [start for start in self.period_starts.drop_duplicates() if start >= self.first_day]
        return [((start - self.first_day).days, self.period_name(start)) for start in starts]
