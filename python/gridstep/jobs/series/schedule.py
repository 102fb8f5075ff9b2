"""The set points of a series as one wide table, to hand to whoever operates the devices."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.grid.controls.rows import REGULATOR, UNITS, ControlRow
from gridstep.jobs.series.study import Setup, Timeline
from gridstep.jobs.topologies import Topologies


def _quantities(row: ControlRow) -> Iterator[str]:
    yield "p_mw" if row.element in UNITS else "position"
    if row.steps_percent is not None:
        yield "step_percent"
    if row.q_range_mvar is not None:
        yield "q_mvar"
    if row.element == "storage":
        yield "soc_percent"


def make_schedule(
    setup: Setup,
    grid: Topologies,
    timeline: Timeline,
    chunks: list[range],
    steps: pd.DataFrame,
    setpoints: pd.DataFrame,
) -> pd.DataFrame:
    """An uncongested step shows the devices as they stand. A failed step has no set points."""
    wanted = [
        (at, row, q) for at, row in enumerate(setup.controls) for q in _quantities(row) if q in setpoints
    ]
    optimised = {step: number for number, step in enumerate(setpoints["step"].unique())}
    stored = {
        quantity: setpoints[quantity].to_numpy().reshape(len(optimised), len(setup.controls))
        for quantity in {"position", *(quantity for _, _, quantity in wanted)}
    }
    failed = set(steps["step"][steps["status"] == "failed"])
    rows = []
    carried: dict[str, Floats] = {}
    for chunk in chunks:
        carried = carried if setup.in_order else {}
        for step in chunk:
            if step in optimised:
                columns = {quantity: values[optimised[step]] for quantity, values in stored.items()}
                carried = {"position": columns["position"]}
            elif step in failed or not wanted:
                columns = dict.fromkeys(stored, np.full(len(setup.controls), np.nan))
            else:
                model = grid.model(state := {**grid.base, **timeline.injections(step)})
                any_voltages = np.ones(model.network.bus_count)
                columns = model.setpoints(state, model.present(state), any_voltages)[0] | carried
            rows.append([columns[quantity][at] for at, _, quantity in wanted])
    headings = [
        f"{row.label} ({row.name}) {quantity}" if row.name else f"{row.label} {quantity}"
        for _, row, column in wanted
        for quantity in ["vm_set_pu" if row.element == REGULATOR else column]
    ]
    table = pd.DataFrame(rows, columns=headings, dtype=float)
    front = steps[["step", "time", "utc_offset_h", "status", "curtailed_mw"]]
    unknown = [column for column in ("time", "utc_offset_h") if front[column].isna().all()]
    return pd.concat([front.drop(columns=unknown), table], axis=1)
