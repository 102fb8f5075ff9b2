"""The changes of a series' set points, as a list for whoever sends them out."""

import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats, Ints
from gridstep.grid.columns import names
from gridstep.grid.controls.contingency_table import CAN_FAIL
from gridstep.grid.controls.rows import REGULATOR, SWITCHES, UNITS, ControlRow
from gridstep.grid.internals import Net
from gridstep.jobs.series.study import Timeline
from gridstep.jobs.switching.sequence import safe_order
from gridstep.jobs.topologies import Topologies

_COLUMNS = ("step", "order", "device", "from", "to", "unit", "why", "element", "index")
_FREE = np.inf
"""The level of a unit that follows its profile."""
_SAME_MW = 1e-6


def by_device(
    controls: Sequence[ControlRow], steps: pd.DataFrame, setpoints: pd.DataFrame
) -> Iterator[tuple[ControlRow, pd.DataFrame]]:
    """Each control's set points by step, without the failed steps; empty where none are stored."""
    answered = steps["step"][steps["status"] != "failed"]
    for at, row in enumerate(controls):
        yield row, setpoints.iloc[at :: len(controls)].set_index("step").reindex(answered)


def _changes(levels: Floats, first: float) -> tuple[Ints, Floats]:
    before = np.append(first, levels)[:-1]
    return np.flatnonzero(~np.isclose(levels, before, rtol=0.0, atol=_SAME_MW)), before


def power_levels(row: ControlRow, table: pd.DataFrame) -> Floats:
    """The cap in percent or the set point in MW that is in force, or infinity for none."""
    if "cap_mw" in table and not row.steps_percent and table["cap_mw"].notna().any():
        return np.asarray(table["cap_mw"].fillna(_FREE))
    is_set = (
        table["cap_mw"].notna()
        if "cap_mw" in table and row.steps_percent
        else table["curtailed_mw"] + table["raised_mw"] + table.get("shortfall_mw", 0.0) > 0
    )
    return np.where(is_set, table["p_mw" if row.steps_percent is None else "step_percent"], _FREE)


def _in_force(row: ControlRow) -> tuple[float, float]:
    """The levels of active and of reactive power before the first step."""
    _, mw, mvar = (*(row.in_force or ()), None, None, None)[:3]
    active = mw if row.steps_percent is None else None if row.present_step == 100 else row.present_step
    return _FREE if active is None else active, _FREE if mvar is None else mvar


def count_commands(controls: Sequence[ControlRow], steps: pd.DataFrame, setpoints: pd.DataFrame) -> int:
    stepwise = ((row, table) for row, table in by_device(controls, steps, setpoints) if row.steps_percent)
    return sum(len(_changes(power_levels(row, table), _in_force(row)[0])[0]) for row, table in stepwise)


def _position_levels(table: pd.DataFrame, first: float, resets: Sequence[int]) -> Floats:
    """An uncongested step leaves a position where it is, and each of `resets` starts from the net's."""
    chunk = np.searchsorted(resets, table.index, side="right")
    levels: Floats = table["position"].groupby(chunk).ffill().fillna(first).to_numpy()
    return levels


def _why(causes: pd.Series, released: bool) -> str:
    """`causes` are those of the steps for which the command stays in force."""
    if released:
        return "no longer needed"
    limits = causes.dropna()[lambda found: found != "plan"]
    if limits.empty:
        return (
            "serves other time steps"
            if causes.notna().any()
            else "a new chunk starts from the grid's position"
        )
    cause = str(limits.iloc[0])
    return cause if limits.index[0] == causes.index[0] else f"{cause}, from time step {limits.index[0]}"


def signals(
    row: ControlRow, table: pd.DataFrame, position: float, resets: Sequence[int]
) -> Iterator[tuple[str, Floats, float]]:
    """The unit, the levels, and the level before the first step."""
    if row.element not in UNITS:
        yield (
            "pu" if row.element == REGULATOR else "position",
            _position_levels(table, position, resets),
            position,
        )
        return
    yield "MW" if row.steps_percent is None else "%", power_levels(row, table), _in_force(row)[0]
    if row.q_range_mvar is not None:
        is_set = (table["q_mvar"] - table["q_before_mvar"]).abs() > 0
        yield "Mvar", np.where(is_set, table["q_mvar"], _FREE), _in_force(row)[1]


def list_commands(
    controls: Sequence[ControlRow],
    steps: pd.DataFrame,
    setpoints: pd.DataFrame,
    positions: Floats,
    resets: Sequence[int],
) -> pd.DataFrame:
    """`positions` are the net's, for each control, to which they return in the steps `resets`."""
    records: list[tuple[Any, ...]] = []
    for order, (row, table) in enumerate(by_device(controls, steps, setpoints)):
        device = f"{row.label} ({row.name})" if row.name else row.label
        for unit, levels, first in signals(row, table, positions[order], resets):
            changes, before = _changes(levels, first)
            for at, end in zip(changes, [*changes[1:], len(levels)], strict=False):
                causes = table["because_of"].iloc[at:end]
                eased = unit == "%" and levels[at] > before[at] and causes.isna().all()
                why = _why(causes, levels[at] == _FREE or eased)
                ends = np.nan_to_num([before[at], levels[at]], posinf=100.0 if unit == "%" else np.nan)
                records.append((table.index[at], order, device, *ends, unit, why, row.element, row.index))
    found = pd.DataFrame(records, columns=list(_COLUMNS)).sort_values(["step", "order"], kind="stable")
    clock = steps.set_index("step").loc[found["step"]]
    found.insert(0, "time", clock["time"].to_numpy())
    offsets = (
        {"utc_offset_h": clock["utc_offset_h"].to_numpy()} if steps["utc_offset_h"].notna().any() else {}
    )
    columns = ["time", "device", "from", "to", "why", "unit", "step", "element", "index"]
    return found[columns].assign(**offsets).reset_index(drop=True)


def with_names(reasons: "pd.Series[str]", net: Net) -> "pd.Series[str]":
    """Each bus, line and the like followed by its name in the grid, if it has one."""

    @cache
    def names_in(element: str) -> dict[int, str | None]:
        return dict(zip(net[element].index.tolist(), names(net[element]), strict=True))

    def named(match: re.Match[str]) -> str:
        name = names_in(match[1]).get(int(match[2]))
        return f"{match[0]} ({name})" if name else match[0]

    return reasons.map(partial(re.compile(rf"\b({'|'.join((*CAN_FAIL, 'ext_grid'))}) (\d+)\b").sub, named))


def in_safe_order(commands: pd.DataFrame, grid: Topologies, timeline: Timeline) -> pd.DataFrame:
    """Where a step switches: first what it lowers, then the operations, make before break, then the rest."""
    place_of = {(row.element, row.index): place for place, row in enumerate(grid.switches.rows)}
    lowers = commands["element"].isin(UNITS) & (commands["to"] < commands["from"].fillna(np.inf))
    operations, topology = commands[commands["element"].isin(SWITCHES)], grid.switches.present
    rank = pd.Series(np.where(lowers & commands["step"].isin(operations["step"]), -1, np.inf), commands.index)
    for step, own in operations.groupby("step"):
        state = grid.switches.switched({**grid.base, **timeline.injections(cast(int, step))}, topology)
        places = [place_of[device] for device in zip(own["element"], own["index"], strict=True)]
        topology = topology.copy()
        topology[places] = own["to"] != 0
        order = safe_order(grid.graph(state), topology)
        rank[own.index] = [order.index(place) for place in places]
    return commands.iloc[np.lexsort((rank, commands["step"]))].reset_index(drop=True)
