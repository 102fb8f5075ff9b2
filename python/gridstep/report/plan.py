"""What the page of a series shows of a plan: a timeline for each device, and the steps solved alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.grid.controls.rows import SWITCHES
from gridstep.jobs.series.result import SeriesResult
from gridstep.report import timecharts, words
from gridstep.report.clock import Clock
from gridstep.report.drawing import Shape
from gridstep.report.words import Row, amount, count

_MOST_STEPS = 14 * 96
_MOST_DEVICES = 60
_MOST_MARKS = 100
"""Commands of one device that get a mark."""


class Lane(NamedTuple):
    """One strip of the timeline. Its shapes are drawn in steps across and in percent down."""

    device: Row | None
    """None for a further strip of the device above."""
    remark: str
    top: str
    bottom: str
    shapes: list[Shape]
    marks: list[tuple[float, str]]
    """Its commands, in percent across."""


def _stairs(heights: Floats) -> str:
    """A line that holds each step's value, broken where there is none."""
    starts = np.flatnonzero(np.diff(heights, prepend=np.nan) != 0)
    parts = []
    for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(heights)], strict=True):
        if not np.isnan(y := heights[start]):
            joins = start > 0 and not np.isnan(heights[start - 1])
            parts.append(f"V{y:g}H{stop}" if joins else f"M{start} {y:g}H{stop}")
    return "".join(parts)


def _strip(
    areas: dict[str, pd.Series], lines: dict[str, pd.Series], ends: tuple[float, float]
) -> list[Shape]:
    def heights(values: Any) -> Floats:
        found: Floats = np.round(100 * (ends[1] - np.asarray(values, float)) / (ends[1] - ends[0] or 1.0), 1)
        return found

    return [
        *(Shape(s, f"{_stairs(heights(v.fillna(0)))}V{heights(0):g}H0Z") for s, v in areas.items()),
        *(Shape(s, _stairs(heights(v))) for s, v in lines.items() if v.notna().any()),
    ]


def _lanes(device: Row, table: pd.DataFrame, marks: list[tuple[float, str]]) -> Iterator[Lane]:
    shown = marks if len(marks) <= _MOST_MARKS else []
    if table["position"].notna().any():
        low, high = table["position"].min(), table["position"].max()
        shapes = _strip({}, {"setting": table["position"]}, (low - 0.3, high + 0.3))
        yield Lane(device, count(len(marks), "move"), words.number(high), words.number(low), shapes, shown)
        return
    powers = table[["p_before_mw", "p_mw"]]
    low, high = min(powers.min(axis=None), 0.0), max(powers.max(axis=None), 0.0)
    is_stepwise, is_storage = table["step_percent"].notna().any(), table["soc_percent"].notna().any()
    areas = {"offered": table["p_before_mw"], "planned": table["p_mw"]}
    shapes = _strip(areas, {"setting": table["cap_mw"].clip(upper=high)}, (low, high))
    remark = count(len(marks), "command" if is_stepwise else "set point")
    remark = "charging above 0" if is_storage else remark
    yield Lane(
        device, remark, amount(high, "MW"), amount(low) if low else "0", shapes, shown if is_stepwise else []
    )
    if is_storage:
        shapes = _strip({"charge": table["soc_percent"]}, {}, (0.0, 100.0))
        last = table["soc_percent"].dropna().iloc[-1]
        yield Lane(None, f"state of charge, {last:.0f} % at the end", "100 %", "0", shapes, [])


def command_in_words(command: Row) -> str:
    def level(value: float) -> str:
        if not words.known(value):
            return "its profile"
        return f"{words.number(value, 2).rstrip('0').rstrip('.')} {command['unit']}".removesuffix(" position")

    if command["element"] in SWITCHES:
        return "close" if command["to"] else "open"
    return f"{level(command['from'])} → {level(command['to'])}"


def comparison(result: SeriesResult) -> list[dict[str, Any]]:
    """The plan, and each step solved alone, at the plan's prices."""
    steps = result.steps[result.steps["status"] != "failed"]
    alone_mwh = float((steps["alone_curtailed_mw"] * steps["hours"]).sum())
    alone_uncleared = len(steps) - int(steps["alone_cleared"].sum())
    ways = (
        ("This plan", result.cost, result.curtailed_mwh, result.commands, result.counts["infeasible"]),
        (
            "Each step alone",
            steps["alone_cost"].sum(),
            alone_mwh,
            int(steps["alone_commands"].sum()),
            alone_uncleared,
        ),
    )
    return [dict(zip(("way", "cost", "mwh", "commands", "uncleared"), way, strict=True)) for way in ways]


def in_a_sentence(result: SeriesResult) -> str:
    plan, alone = comparison(result)
    costs = [
        amount(way["cost"])
        + f" with {count(way['commands'], 'command')}" * bool(plan["commands"] or alone["commands"])
        for way in (plan, alone)
    ]
    return "The plan costs {}. Solving each step alone would cost {}.".format(*costs) * bool(
        plan["cost"] or alone["cost"]
    )


def _against_the_earlier(result: SeriesResult, commands: list[Row], clock: Clock) -> dict[str, Any] | None:
    """The commands that only one of the two plans has, in the steps that both cover."""
    if not (earlier := result._store.manifest.get("earlier")) or not earlier["steps"]:
        return None
    names = {(row["element"], row["index"]): row["name"] for row in result.controls.to_dict("records")}
    moments, shared = (
        clock.times.set_axis(result.steps["step"]),
        {*earlier["steps"]} & {*result.steps["step"]},
    )
    old, new = (
        {
            (r["step"], r["element"], r["index"], command_in_words(r).rpartition("→")[2]): r
            for r in rows
            if r["step"] in shared
        }
        for rows in (earlier["commands"], commands)
    )
    changed = [
        {
            **row,
            "verdict": verdict,
            "change": command_in_words(row),
            "moment": clock.moment(moments[key[0]]),
            "name": names.get(key[1:3]),
        }
        for verdict, own, other in (("Withdrawn", old, new), ("New", new, old))
        for key, row in own.items()
        if key not in other
    ]
    steps = result.steps[result.steps["step"].isin(shared)]
    mwh = earlier["curtailed_mwh"], float((steps["curtailed_mw"] * steps["hours"]).sum())
    return {
        "rows": sorted(changed, key=lambda row: row["step"]),
        "kept": len(old.keys() & new.keys()),
        "mwh": mwh,
    }


def plan_view(result: SeriesResult, clock: Clock) -> dict[str, Any]:
    steps, commands = result.steps.head(_MOST_STEPS), result.command_list()
    first, moments = steps["step"].iloc[0], clock.times.set_axis(result.steps["step"])
    names = {(row["element"], row["index"]): row["name"] for row in result.controls.to_dict("records")}
    rows = [
        row | {"name": names[row["element"], row["index"]], "moment": clock.moment(moments[row["step"]])}
        for row in commands.to_dict("records")
    ]
    marks: dict[tuple[str, int], list[tuple[float, str]]] = {}
    for row in rows:
        row["change"] = command_in_words(row)
        if row["step"] - first < len(steps):
            mark = (
                round(100 * (row["step"] - first) / len(steps), 2),
                "{moment}: {change}, {why}".format(**row),
            )
            marks.setdefault((row["element"], row["index"]), []).append(mark)
    drawn = [key for key in names if key in marks or key[0] == "storage"]
    tables = result.setpoints[result.setpoints["step"] - first < len(steps)].groupby(["element", "index"])
    lanes = [
        lane
        for key in drawn[:_MOST_DEVICES]
        if key in tables.groups
        for lane in _lanes(
            {"element": key[0], "index": key[1], "name": names[key]},
            tables.get_group(key).set_index("step").reindex(steps["step"]),
            marks.get(key, []),
        )
    ]
    return {
        "lanes": lanes,
        "steps": len(steps),
        "ticks": timecharts.step_ticks(steps, clock),
        "at_rest": len(names) - len(drawn),
        "left_out": max(len(drawn) - _MOST_DEVICES, 0),
        "comparison": comparison(result),
        "commands": rows,
        "against": _against_the_earlier(result, rows, clock),
    }
