"""What each unit has lost and raised, and what that costs: the basis for compensation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridstep.grid.controls.rows import UNITS, ControlRow
from gridstep.grid.internals import Net
from gridstep.jobs.series.commands import with_names
from gridstep.jobs.series.study import Timeline

_KEYS = ["day", "element", "index", "name", "cause"]
_AMOUNTS = ["curtailed_mwh", "raised_mwh", "cost", "command_cost"]


def make_statement(
    rows: Sequence[ControlRow], timeline: Timeline, setpoints: pd.DataFrame, net: Net, is_plan: bool
) -> pd.DataFrame:
    """`cost` has the price of the commands in it, which `command_cost` shows apart."""
    table = setpoints.assign(at=np.arange(len(setpoints)) % max(len(rows), 1))
    table = table[table["element"].isin(UNITS)]
    places = table["step"].to_numpy() - timeline.steps.start
    hours, commands = timeline.spacing[places, 0], np.zeros(len(table))
    if is_plan:
        first = table["at"].map(lambda at: 100.0 if rows[at].present_step is None else rows[at].present_step)
        changed = table["step_percent"] != table.groupby("at")["step_percent"].shift().fillna(first)
        commands = (changed * table["at"].map(lambda at: rows[at].price_per_command or 0.0)).to_numpy(float)
    is_dated = not np.isnat(timeline.times).any()
    table = table.assign(
        day=timeline.times[places].astype("M8[D]").tolist()
        if is_dated
        else [timeline.day(s) + 1 for s in table["step"]],
        cause=with_names(table["because_of"].fillna("plan"), net),
        curtailed_mwh=table["curtailed_mw"] * hours,
        raised_mwh=table["raised_mw"] * hours,
        cost=table["cost"] * (1.0 if is_plan else hours),
        command_cost=commands,
    )
    table = table[(table[_AMOUNTS] != 0).any(axis=1)]
    return table.groupby(_KEYS, dropna=False)[_AMOUNTS].sum().reset_index()
