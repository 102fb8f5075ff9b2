"""The columns of the controls table that tie one time step to the next, and a storage's data for them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from gridstep.grid.controls.catalog import Catalog, Complaint
from gridstep.grid.controls.rows import POSITIONERS, REGULATOR, SWITCHES, UNITS, ControlRow

PLAN_COLUMNS = {
    "price_per_command": UNITS,
    "max_moves_per_day": (*UNITS, *POSITIONERS, *SWITCHES, REGULATOR),
    "ramp_mw_per_h": UNITS,
    "efficiency": ("storage",),
    "final_soc_percent": ("storage",),
    "self_discharge_percent_per_hour": ("storage",),
    "moves_today": (*UNITS, *POSITIONERS, *SWITCHES, REGULATOR),
}
"""Each with the elements that it is for."""

NEEDS_HORIZON = "ties time steps together, so it needs a series with a horizon (horizon=N, --horizon N)"

_SAME_MWH = 1e-9


class Storage(NamedTuple):
    """The net's columns of the same names. Power is positive while it charges."""

    min_p_mw: float
    max_p_mw: float
    min_e_mwh: float
    max_e_mwh: float
    soc_percent: float

    def energy_mwh(self, soc_percent: float) -> float:
        return min(max(soc_percent / 100 * self.max_e_mwh, self.min_e_mwh), self.max_e_mwh)


def storage_of(catalog: Catalog, index: int) -> Storage:
    """With NaN for what the net lacks."""
    numbers = (catalog.number(index, column) for column in Storage._fields)
    return Storage._make(math.nan if number is None else number for number in numbers)


def standing_loss(row: ControlRow, catalog: Catalog) -> float:
    """The share of its energy that a storage loses in an hour: by the controls table, or else the net."""
    percent = row.self_discharge_percent_per_hour
    return (
        (catalog.number(row.index, "self_discharge_percent_per_hour") or 0.0) if percent is None else percent
    ) / 100


def plan_complaints(row: ControlRow, catalog: Catalog) -> Iterator[Complaint]:
    """Why a row cannot be planned."""
    stepwise = row.steps_percent is not None
    if row.element in UNITS and not stepwise:
        for column in ("price_per_command", "max_moves_per_day"):
            if getattr(row, column) is not None:
                yield column, "is for a unit with steps; a continuous one takes ramp_mw_per_h"
    if stepwise and row.ramp_mw_per_h is not None:
        yield "ramp_mw_per_h", "is for a continuous unit; one with steps takes max_moves_per_day"
    for column in ("price_per_command", "max_moves_per_day", "ramp_mw_per_h", "moves_today"):
        if (value := getattr(row, column)) is not None and value < 0:
            yield column, f"must not be negative ({value:g})"
    for column in ("max_moves_per_day", "moves_today"):
        if (value := getattr(row, column)) is not None and not value.is_integer():
            yield column, f"must be a whole number, not {value:g}"
    if row.element == "storage" and not 0 <= (loss := standing_loss(row, catalog)) < 1:
        yield "self_discharge_percent_per_hour", f"must be from 0 to below 100, not {100 * loss:g}"
    if row.efficiency is not None and not 0 < row.efficiency <= 1:
        yield "efficiency", f"must be above 0 and at most 1, such as 0.95, not {row.efficiency:g}"
    if row.element == "storage":
        if stepwise:
            yield "steps", "in a plan a storage moves freely within the grid's min_p_mw..max_p_mw"
        yield from _storage_complaints(storage_of(catalog, row.index), row.final_soc_percent)


def _storage_complaints(storage: Storage, final_soc_percent: float | None) -> Iterator[Complaint]:
    if missing := [column for column, value in storage._asdict().items() if math.isnan(value)]:
        yield from (
            (name, f"a plan needs it, and the grid gives no {name} for this storage") for name in missing
        )
        return
    if not storage.min_p_mw <= 0 <= storage.max_p_mw:
        column = "min_p_mw" if storage.min_p_mw > 0 else "max_p_mw"
        span = f"{storage.min_p_mw:g}..{storage.max_p_mw:g}"
        yield column, f"the grid's range {span} must include 0: charging is positive, discharging negative"
    if not 0 <= storage.min_e_mwh <= storage.max_e_mwh or storage.max_e_mwh == 0:
        yield "max_e_mwh", f"{storage.min_e_mwh:g}..{storage.max_e_mwh:g} MWh in the grid is no capacity"
        return
    lowest = 100 * storage.min_e_mwh / storage.max_e_mwh
    for column, percent in (("soc_percent", storage.soc_percent), ("final_soc_percent", final_soc_percent)):
        if (
            percent is not None
            and abs(percent / 100 * storage.max_e_mwh - storage.energy_mwh(percent)) > _SAME_MWH
        ):
            yield column, f"{percent:g} is outside {lowest:g}..100, which min_e_mwh and max_e_mwh allow"
