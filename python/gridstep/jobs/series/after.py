"""Starting from what an earlier series has in force: caps, positions, set points, charge and moves."""

import json
import os
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.rows import UNITS, ControlRow
from gridstep.grid.internals import Net, working_copy
from gridstep.jobs.series.commands import by_device, signals
from gridstep.jobs.series.result import SeriesResult
from gridstep.jobs.series.study import Timeline
from gridstep.jobs.solver import CheckedRows


def _first_replaced(earlier: Timeline, timeline: Timeline) -> int:
    """The earlier series' step that begins with the new first step, or after it."""
    if not (earlier.is_dated and timeline.is_dated):
        is_too_late, first = (
            timeline.steps.start < earlier.steps.start,
            min(timeline.steps.start, earlier.steps.stop),
        )
    else:
        theirs, start = earlier.times_beside(timeline), timeline.times_beside(earlier)[0]
        is_too_late, first = (
            start < theirs[0],
            earlier.steps.start + int(np.append(theirs >= start, True).argmax()),
        )
    if is_too_late:
        raise InputError(
            Fault("begins later than this series, so it cannot say what is in force", field="after")
        )
    return first


def _share_left(earlier: Timeline, first: int, timeline: Timeline) -> float:
    """Of the earlier series' step in which the new one begins."""
    if first == earlier.steps.start or not (earlier.is_dated and timeline.is_dated):
        return 0.0
    passed = (
        timeline.times_beside(earlier)[0] - earlier.times_beside(timeline)[first - 1 - earlier.steps.start]
    )
    return max(1 - float(passed / np.timedelta64(1, "h")) / earlier.hours(first - 1), 0.0)


def _with_last_commands(row: ControlRow, table: pd.DataFrame) -> ControlRow:
    """`table` has its set points in the steps so far."""
    if row.element not in UNITS or table.empty:
        return row
    last = table.iloc[-1]
    sent_mw, *sent_mvar = (
        None if np.isinf(levels[-1]) else float(levels[-1]) for _, levels, _ in signals(row, table, 0.0, ())
    )
    if row.steps_percent is not None:
        return replace(row, present_step=sent_mw, in_force=(None, None, *sent_mvar))
    power_mw = last["p_mw"] if row.element == "storage" else abs(last["p_mw"])
    return replace(row, in_force=(None if np.isnan(power_mw) else float(power_mw), sent_mw, *sent_mvar))


def _moves_today(earlier: SeriesResult, first: int, timeline: Timeline) -> dict[str, float]:
    """By label."""
    theirs, commands = earlier._timeline, earlier.command_list()
    is_dated = theirs.is_dated and timeline.is_dated
    today = timeline.day(timeline.steps.start) if is_dated or first not in theirs.steps else theirs.day(first)
    moves = Counter(
        {
            row.label: (row.moves_today or 0.0) * (theirs.day(theirs.steps.start) == today)
            for row in earlier._rows
        }
    )
    for command in commands[commands["unit"].isin(["%", "position", "pu"])].to_dict("records"):
        if command["step"] < first and theirs.day(command["step"]) == today:
            distance = abs(command["to"] - command["from"]) if command["unit"] == "position" else 1
            moves[f"{command['element']} {command['index']}"] += distance
    return dict(moves)


def _inherited(row: ControlRow, old: ControlRow | None, moves: float | None) -> ControlRow:
    """What the new table measures itself stands."""
    row = replace(row, moves_today=moves or None) if row.moves_today is None else row
    if old is None or row.element not in UNITS:
        return row
    if row.present_step is None and old.present_step not in (None, 100, *(row.steps_percent or ())):
        message = (
            f"is capped at {old.present_step:g} %, which is none of its steps now; give its present_step"
        )
        raise InputError(Fault(message, element=row.label, field="after"))
    step = old.present_step if row.present_step is None else row.present_step
    return replace(row, present_step=step, in_force=old.in_force)


def _overlap(earlier: SeriesResult, first: int, timeline: Timeline) -> dict[str, Any]:
    """What the earlier series had in store, with each step numbered as the new series does."""
    theirs = earlier._timeline
    later = range(first, theirs.steps.stop)
    if not (theirs.is_dated and timeline.is_dated):
        own = {step: step for step in later if step in timeline.steps}
    else:
        step_at = dict(zip(timeline.times_beside(theirs).tolist(), timeline.steps, strict=True))
        times = theirs.times_beside(timeline)[first - theirs.steps.start :].tolist()
        own = {step: step_at[time] for step, time in zip(later, times, strict=True) if time in step_at}
    commands, steps = (table[table["step"].isin(own)] for table in (earlier.command_list(), earlier.steps))
    commands = commands.assign(step=commands["step"].map(own))[
        ["step", "element", "index", "from", "to", "unit"]
    ]
    return {
        "steps": sorted(own.values()),
        "curtailed_mwh": float((steps["curtailed_mw"] * steps["hours"]).sum()),
        "commands": json.loads(commands.to_json(orient="records")),
    }


def following(
    after: SeriesResult | str | os.PathLike[str],
    net: Net,
    rows: CheckedRows,
    timeline: Timeline,
    *,
    planning: bool,
) -> tuple[Net, CheckedRows, dict[str, Any]]:
    """A copy of the net and the controls as they stand just before the timeline, and the `Study.earlier`."""
    if not isinstance(after, SeriesResult | str | os.PathLike):
        raise InputError(
            Fault(f"must be a SeriesResult or its folder, not {type(after).__name__}", field="after")
        )
    earlier = after if isinstance(after, SeriesResult) else SeriesResult(after)
    first = _first_replaced(earlier._timeline, timeline)
    if len(missing := np.setdiff1d(range(earlier.time_steps.start, first), earlier.steps["step"])):
        raise InputError(Fault(f"is unfinished: it lacks time step {missing[0]}", field="after"))
    so_far = by_device(earlier._rows, earlier.steps[earlier.steps["step"] < first], earlier.setpoints)
    old, changes = {}, earlier._positions_before(first)
    for row, table in so_far:
        old[row.label] = _with_last_commands(row, table)
        if row.element == "storage" and "soc_percent" in table:
            at_first = earlier._grid.net.storage.at[row.index, "soc_percent"]
            begun, ended = [at_first, at_first, *table["soc_percent"].dropna()][-2:]
            percent = ended - _share_left(earlier._timeline, first, timeline) * (ended - begun)
            changes.append(Change("storage", "soc_percent", np.array([row.index]), np.array([percent])))
    kept = {row.label for row in rows}
    if dropped := [
        label
        for label, row in old.items()
        if label not in kept
        and (row.present_step not in (None, 100) or any(v is not None for v in (row.in_force or ())[1:]))
    ]:
        message = "is still capped, and not in the controls table; add it, so that it can be released"
        raise InputError(Fault(message, element=label, field="after") for label in dropped)
    net, moves = working_copy(net), _moves_today(earlier, first, timeline) if planning else {}
    write_changes(net, changes)
    rows = CheckedRows(_inherited(row, old.get(row.label), moves.get(row.label)) for row in rows)
    return net, rows, _overlap(earlier, first, timeline)
