"""A series' tables, summed the ways that the report shows them."""

from typing import Any

import pandas as pd

from gridstep.jobs.series.result import SeriesResult
from gridstep.report.clock import Clock
from gridstep.report.timecharts import UNCLEARED
from gridstep.report.words import Row

_DEVICE = ["element", "index", "name"]


def _with_energy(table: pd.DataFrame, steps: pd.DataFrame, power: str = "curtailed_mw") -> pd.DataFrame:
    hours = table["step"].map(steps.set_index("step")["hours"])
    return table.assign(hours=hours, mwh=table[power] * hours, name=table["name"].fillna(""))


def _records(table: pd.DataFrame, *largest_first: str) -> list[dict[str, Any]]:
    ordered = table.reset_index().sort_values(list(largest_first), ascending=False, kind="stable")
    return list(ordered.to_dict("records"))


def by_unit(result: SeriesResult, clock: Clock) -> list[dict[str, Any]]:
    """The units that were curtailed: `mwh`, `hours`, and in `periods` the MWh of each period."""
    cut = _with_energy(result.setpoints[result.setpoints["curtailed_mw"] > 0], result.steps)
    starts = cut["step"].map(clock.period_starts.set_axis(result.steps["step"]))
    totals = cut.groupby(_DEVICE)[["mwh", "hours"]].sum()
    periods = cut.assign(start=starts).pivot_table("mwh", _DEVICE, "start", "sum", fill_value=0.0)
    periods = periods.reindex(index=totals.index, columns=clock.period_starts.unique(), fill_value=0.0)
    return _records(totals.assign(periods=periods.to_numpy().tolist()), "mwh")


def raised_by_unit(result: SeriesResult) -> list[dict[str, Any]]:
    """The units that rose for a `price_up`: `mwh` and `hours`."""
    table = _with_energy(result.setpoints[result.setpoints["raised_mw"] > 0], result.steps, "raised_mw")
    return _records(table.groupby(_DEVICE)[["mwh", "hours"]].sum(), "mwh")


def by_limit(result: SeriesResult) -> list[dict[str, Any]]:
    """The limits that controls were moved for: for how many `hours`, and the `mwh` curtailed for each."""
    binding, limit = _with_energy(result.binding, result.steps), [*_DEVICE, "quantity", "limit"]
    steps = binding.groupby([*limit, "step"]).agg(mwh=("mwh", "sum"), hours=("hours", "first"))
    totals = steps.groupby(limit).sum()
    outages = binding.dropna(subset="outage").groupby(limit)["outage"].agg(lambda found: found.mode()[0])
    return _records(totals.assign(outage=outages.reindex(totals.index).fillna("")), "mwh", "hours")


def by_outage(result: SeriesResult) -> list[dict[str, Any]]:
    """The outages with curative moves: for how many `hours`, with up to how many `moves` and `mw` lowered."""
    steps = _with_energy(result.playbook, result.steps).groupby(["outage", "step"])
    each = steps.agg(hours=("hours", "first"), moves=("hours", "size"), mw=("curtailed_mw", "sum"))
    return _records(each.groupby("outage").agg({"hours": "sum", "moves": "max", "mw": "max"}), "hours", "mw")


def by_regulator(result: SeriesResult) -> list[dict[str, Any]]:
    table = _with_energy(result.regulators, result.steps, "p_mw")
    table = table.assign(
        travel=(table["position"] - table["position_before"]).abs(), at_stop=table["hours"] * table["at_stop"]
    )
    sums = {name: (name, "sum") for name in ("travel", "at_stop")}
    totals = table.groupby(_DEVICE).agg(**sums, lowest=("position", "min"), highest=("position", "max"))
    return _records(totals, "at_stop", "travel")


def by_positioner(result: SeriesResult) -> list[dict[str, Any]]:
    """The taps, shunts and switches that moved."""
    table = _with_energy(result.setpoints.dropna(subset="position"), result.steps)
    table = table.assign(travel=(table["position"] - table["position_before"]).abs())
    totals = (
        table.assign(moves=table["travel"] > 0)
        .groupby(_DEVICE)
        .agg(
            moves=("moves", "sum"),
            travel=("travel", "sum"),
            lowest=("position", "min"),
            highest=("position", "max"),
        )
    )
    return _records(totals[totals["moves"] > 0], "travel")


def uncleared_spells(result: SeriesResult, clock: Clock) -> list[Row]:
    """Unbroken runs of steps that were not cleared, each with its worst violation: failed, then longest."""
    steps = result.steps.assign(time=clock.times)[result.steps["status"].isin(UNCLEARED)]
    cause = steps["message"].where(steps["status"] == "failed", "")
    spell = ((steps["step"].diff() != 1) | (cause != cause.shift())).cumsum()
    spells = steps.groupby(spell).agg(
        first=("step", "first"),
        last=("step", "last"),
        time=("time", "first"),
        hours=("hours", "sum"),
        status=("status", "first"),
        message=("message", "first"),
    )
    violations = result.violations.assign(spell=result.violations["step"].map(spell.set_axis(steps["step"])))
    excess = (violations["value"] - violations["limit"]).abs() / violations["limit"].abs().clip(lower=1.0)
    worst = violations.loc[excess.sort_values(ascending=False, kind="stable").index].drop_duplicates("spell")
    worst_of = {row["spell"]: row for row in worst.to_dict("records")}
    spells = spells.sort_values(["status", "hours"], ascending=[True, False], kind="stable")
    return [row | {"worst": worst_of.get(number)} for number, row in spells.to_dict("index").items()]
