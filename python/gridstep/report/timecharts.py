"""Curtailment over time: a heat map of days and hours, or for a few days a bar for each step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridstep.core.arrays import Ints
from gridstep.report import words
from gridstep.report.axes import Axis
from gridstep.report.clock import DAY, Clock
from gridstep.report.drawing import Shape

UNCLEARED = ("infeasible", "failed")
MOST_BARS = 300
_MOST_ROWS = 96
_SHADES = 5
_STYLES = ("missing", "free", "adjusted", *(f"shade{i}" for i in range(1, _SHADES + 1)), *UNCLEARED)
"""Of several steps in one cell, as in the hour that repeats in autumn, the one latest in this list shows."""


class Column(NamedTuple):
    """A day of the heat map, or a step's bar. Lengths are in percent."""

    x: float
    width: float
    title: str
    style: str
    height: float = 100.0


@dataclass(frozen=True)
class HeatMap:
    days: int
    rows: int
    shapes: list[Shape]
    columns: list[Column]
    ticks: list[tuple[float, str]]
    legend: list[tuple[str, str]]


@dataclass(frozen=True)
class Bars:
    y: Axis
    columns: list[Column]
    ticks: list[tuple[float, str]]
    legend: list[tuple[str, str]]


def _shade_width_mw(largest_mw: float) -> float:
    power = 10.0 ** np.floor(np.log10(largest_mw / _SHADES))
    return float(
        next(f * power for f in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if f * power * _SHADES >= largest_mw)
    )


def _runs(cells: Ints) -> list[Shape]:
    """One path for each style, and one stroke for each unbroken run of a day: that keeps a year small."""
    shapes = []
    for code in np.unique(cells[cells != _STYLES.index("free")]).tolist():
        edges = np.diff((cells == code).astype(int), axis=1, prepend=0, append=0)
        (days, starts), (_, stops) = np.nonzero(edges == 1), np.nonzero(edges == -1)
        moves = zip(np.diff(days, prepend=0), starts - np.append(0, stops[:-1]), stops - starts, strict=True)
        shapes.append(Shape(_STYLES[code], "M.5 0" + "".join(f"m{x} {y}v{n}" for x, y, n in moves)))
    return shapes


def _day_columns(steps: pd.DataFrame, clock: Clock, day: pd.Series) -> list[Column]:
    parts = {
        "mwh": steps["curtailed_mw"] * steps["hours"],
        "congested": steps["hours"] * steps["status"].isin(("solved", "infeasible")),
        **{status: steps["status"] == status for status in UNCLEARED},
    }
    columns = []
    for number, row in pd.DataFrame(parts).groupby(day).sum().to_dict("index").items():
        uncleared = row["infeasible"] + row["failed"]
        found = [
            (
                row["congested"],
                f"{words.amount(row['mwh'], 'MWh')} curtailed in {words.hours(row['congested'])}",
            ),
            (uncleared, f"{words.count(uncleared, 'time step')} not cleared"),
        ]
        text = ", ".join(text for shown, text in found if shown) or "no congestion"
        title = f"{clock.date(clock.first_day + number * DAY)}: {text}"
        style = "failed" if row["failed"] else "infeasible" if uncleared else ""
        columns.append(
            Column(round(100 * number / clock.day_count, 3), round(100 / clock.day_count, 3), title, style)
        )
    return columns


def _legend(shades: dict[str, str], used: set[str]) -> list[tuple[str, str]]:
    others = {"adjusted": "Cleared without curtailment", "infeasible": "Not cleared", "failed": "Failed"}
    others["missing"] = "No result"
    return [*shades.items(), *((style, text) for style, text in others.items() if style in used)]


def heat_map(steps: pd.DataFrame, clock: Clock) -> HeatMap:
    rows = int(np.clip(24 // clock.step_hours, 1, _MOST_ROWS))
    since = clock.times - clock.first_day
    day, row = since.dt.days, since.dt.seconds * rows // 86400
    mw = steps["curtailed_mw"].where(steps["status"] == "solved", 0.0)
    width_mw = _shade_width_mw(mw.max() or 1.0)
    codes = _STYLES.index("adjusted") + np.ceil(mw / width_mw).clip(0, _SHADES).to_numpy(int)
    for status, style in (("uncongested", "free"), *zip(UNCLEARED, UNCLEARED, strict=True)):
        codes[steps["status"] == status] = _STYLES.index(style)
    cells = np.zeros((clock.day_count, rows), np.int64)
    np.maximum.at(cells, (day, row), codes)
    # The hour that the clock skips in spring lies between consecutive steps, so it lacks no result.
    at = (day * rows + row).to_numpy()
    for i in np.flatnonzero((np.diff(at) > 1) & (np.diff(steps["step"]) == 1)).tolist():
        cells.ravel()[at[i] + 1 : at[i + 1]] = _STYLES.index("free")
    shapes = _runs(cells)
    shades = {
        f"shade{i + 1}": f"{i * width_mw:g}–{(i + 1) * width_mw:g} MW" for i in range(_SHADES) if mw.any()
    }
    legend = _legend({"free": "No congestion"} | shades, {shape.style for shape in shapes})
    ticks = [(round(100 * number / clock.day_count, 2), name) for number, name in clock.day_ticks()]
    return HeatMap(clock.day_count, rows, shapes, _day_columns(steps, clock, day), ticks, legend)


def step_ticks(steps: pd.DataFrame, clock: Clock) -> list[tuple[float, str]]:
    offsets = (steps["step"] - steps["step"].iloc[0]).tolist()
    width, ticks = 100 / (offsets[-1] + 1), []
    every = next((n for n in (1, 2, 4, 8, 12, 24, 48, 96, 192) if n * width >= 12), len(steps))
    for offset, time in zip(offsets, clock.times, strict=False):
        if offset % every == 0:
            is_date = clock.day_count > 1 and (time == time.normalize() or every * clock.step_hours >= 24)
            ticks.append((round(offset * width, 2), clock.date(time, False) if is_date else f"{time:%H:%M}"))
    return ticks


def step_bars(steps: pd.DataFrame, clock: Clock) -> Bars:
    y = Axis.over([0.0, 1.05 * steps["curtailed_mw"].max()])
    offsets = (steps["step"] - steps["step"].iloc[0]).tolist()
    width, columns, ticks = 100 / (offsets[-1] + 1), [], step_ticks(steps, clock)
    for offset, time, status, mw in zip(
        offsets, clock.times, steps["status"], steps["curtailed_mw"], strict=True
    ):
        if status != "uncongested":
            style = status if status in UNCLEARED else "shade4" if mw else "adjusted"
            text = "failed" if status == "failed" else f"{words.amount(mw, 'MW')} curtailed"
            title = f"{clock.moment(time)}: {text}" + ", not cleared" * (status == "infeasible")
            height = max(y.percent(mw), 2.0) if words.known(mw) else 100.0
            columns.append(Column(round(offset * width, 3), round(width, 3), title, style, height))
    used = {column.style for column in columns}
    return Bars(
        y, columns, ticks, _legend({"shade4": "Cleared by curtailment"} if "shade4" in used else {}, used)
    )
