"""How a plan rolls: each window looks a horizon ahead, and commits its first half."""

from typing import NamedTuple

import numpy as np

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.plan_columns import standing_loss, storage_of
from gridstep.grid.controls.rows import SWITCHES, UNITS
from gridstep.grid.controls.stored_energy import StorageSteps
from gridstep.jobs.series.study import Timeline
from gridstep.jobs.topologies import Topologies


class Window(NamedTuple):
    steps: range
    committed: range


def window_at(series: range, horizon: int, step: int) -> Window:
    """The one that commits a step. The window that reaches the end commits all of its steps."""
    stride = (horizon + 1) // 2
    last = max(-((horizon - len(series)) // stride), 0)
    number = min((step - series.start) // stride, last)
    steps = series[number * stride :][:horizon]
    return Window(steps, steps if number == last else steps[:stride])


def storages_in(grid: Topologies, timeline: Timeline, steps: range) -> dict[int, StorageSteps]:
    """By control, each with the net's charge. Those of the units come first, in the order of their rows."""
    catalog, units = Catalog(grid.net, "storage"), [row for row in grid.rows if row.element in UNITS]
    if not (rows := {at: row for at, row in enumerate(units) if row.element == "storage"}):
        return {}
    flags = [key for key in timeline.columns if key[1] in SWITCHES.values() or key == ("storage", "scaling")]
    table = np.hstack([np.zeros((len(steps), 1), bool), *(timeline.column(key, steps) != 0 for key in flags)])
    _, firsts, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
    states = [
        {**grid.base, **{key: timeline.column(key, steps[first]) for key in flags}}
        for first in firsts.tolist()
    ]
    live = np.array([grid.model(state).unit_signs(state) != 0 for state in states], bool).reshape(
        -1, len(units)
    )[kind]
    hours = timeline.part(steps).spacing[:, 0]
    return {
        at: StorageSteps(
            data,
            row.efficiency or 1.0,
            standing_loss(row, catalog),
            hours,
            live[:, at],
            data.energy_mwh(data.soc_percent),
        )
        for at, row in rows.items()
        for data in [storage_of(catalog, row.index)]
    }


def check_storages(grid: Topologies, timeline: Timeline) -> list[str]:
    """Raise InputError for a final charge that is out of reach. Returns notes on what a plan assumes."""
    units, faults, full, floored = [row for row in grid.rows if row.element in UNITS], [], [], []
    for at, storage in storages_in(grid, timeline, timeline.steps).items():
        row, data = units[at], storage.data
        lowest, highest = (
            100
            * storage.reach(np.outer([data.min_p_mw, data.max_p_mw], storage.live))[:, -1]
            / data.max_e_mwh
        )
        if row.final_soc_percent is not None and not lowest - 1e-9 <= row.final_soc_percent <= highest + 1e-9:
            hours = storage.hours @ storage.live
            message = f"is out of reach: in {hours:g} h the storage gets to {lowest:.4g}..{highest:.4g} %"
            faults.append(Fault(message, element=row.label, field="final_soc_percent"))
        full += [row.label] * (data.max_p_mw == 0)
        floored += [row.label] * bool(row.min_p_mw or row.max_p_mw)
    if faults:
        raise InputError(faults)
    notes = {
        "The grid gives a max_p_mw of 0, so the plan cannot charge": full,
        "The plan keeps the grid's min_p_mw and max_p_mw, and not those of the controls table, for": floored,
    }
    return [f"{text} {', '.join(labels)}." for text, labels in notes.items() if labels]
