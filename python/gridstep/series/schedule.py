"""The set points of a series as one wide table, to hand to whoever operates the devices."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridstep.controls.rows import POSITIONERS, ControlRow
from gridstep.grid.state import read_state
from gridstep.series.study import Timeline
from gridstep.solving.gridmodel import GridModel


def _quantities(row: ControlRow) -> Iterator[str]:
    yield "position" if row.element in POSITIONERS else "p_mw"
    if row.steps_percent is not None:
        yield "step_percent"
    if row.q_range_mvar is not None:
        yield "q_mvar"


def make_schedule(
    model: GridModel, timeline: Timeline, chunks: list[range], steps: pd.DataFrame, setpoints: pd.DataFrame
) -> pd.DataFrame:
    """An uncongested step shows the devices as they stand. A failed step has no set points."""
    wanted = [(at, row, quantity) for at, row in enumerate(model.rows) for quantity in _quantities(row)]
    optimised = {step: number for number, step in enumerate(setpoints["step"].unique())}
    stored = {
        quantity: setpoints[quantity].to_numpy().reshape(len(optimised), len(model.rows))
        for quantity in ("p_mw", "q_mvar", "step_percent", "position")
    }
    base, any_voltages = read_state(model.net), np.ones(model.network.bus_count)
    rows = []
    for chunk in chunks:
        carried = {}
        for step in chunk:
            if step in optimised:
                columns = {quantity: values[optimised[step]] for quantity, values in stored.items()}
                carried = {"position": columns["position"]}
            else:
                state = base | timeline.injections(step)
                columns = model.setpoints(state, model.present(state), any_voltages)[0] | carried
            rows.append([columns[quantity][at] for at, _, quantity in wanted])
    headings = [
        f"{row.label} ({row.name}) {quantity}" if row.name else f"{row.label} {quantity}"
        for _, row, quantity in wanted
    ]
    table = pd.DataFrame(rows, columns=headings, dtype=float)
    table.loc[steps["status"] == "failed"] = np.nan
    front = steps[["step", "time", "utc_offset_h", "status", "curtailed_mw"]]
    unknown = [column for column in ("time", "utc_offset_h") if front[column].isna().all()]
    return pd.concat([front.drop(columns=unknown), table], axis=1)
