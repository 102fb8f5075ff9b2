"""How a plan rolls: each window looks a horizon ahead, and commits its first half."""

from typing import NamedTuple

import numpy as np

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.plan_columns import Storage, storage_of
from gridstep.grid.controls.rows import UNITS
from gridstep.grid.controls.through_time import stored_mw
from gridstep.grid.state import read_state
from gridstep.jobs.series.study import Setup, Timeline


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


def storages_of(setup: Setup) -> dict[int, Storage]:
    """By control. Those of the units come first, in the order of their rows."""
    catalog, units = Catalog(setup.net, "storage"), [row for row in setup.controls if row.element in UNITS]
    return {at: storage_of(catalog, row.index) for at, row in enumerate(units) if row.element == "storage"}


def hours_in_service(setup: Setup, timeline: Timeline, steps: range) -> dict[int, float]:
    """Of each storage, by control."""
    units, table = [row for row in setup.controls if row.element in UNITS], setup.net.storage
    live = np.ones((len(steps), len(table)), bool)
    if any(row.element == "storage" for row in units):
        own = {
            "in_service": table["in_service"].to_numpy(bool),
            "scaling": read_state(setup.net)["storage", "scaling"],
        }
        for column, values in own.items():
            key = ("storage", column)
            live &= (timeline.column(key, steps) if key in timeline.columns else values) != 0
    hours = timeline.step_hours * live.sum(axis=0)
    return {
        at: hours[table.index.get_loc(row.index)] for at, row in enumerate(units) if row.element == "storage"
    }


def check_storages(setup: Setup, timeline: Timeline) -> list[str]:
    """Raise InputError for a final charge that is out of reach. Returns notes on what a plan assumes."""
    units, faults, full, floored = [row for row in setup.controls if row.element in UNITS], [], [], []
    hours = hours_in_service(setup, timeline, timeline.steps)
    for at, data in storages_of(setup).items():
        row, rates_mw = units[at], np.array([data.min_p_mw, data.max_p_mw])
        reach_mwh = data.energy_mwh(data.soc_percent) + hours[at] * stored_mw(rates_mw, row.efficiency or 1.0)
        lowest, highest = 100 * reach_mwh.clip(data.min_e_mwh, data.max_e_mwh) / data.max_e_mwh
        if row.final_soc_percent is not None and not lowest - 1e-9 <= row.final_soc_percent <= highest + 1e-9:
            message = f"is out of reach: in {hours[at]:g} h the storage gets to {lowest:.4g}..{highest:.4g} %"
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
