"""A study's inputs as files that hold only data, and their fingerprints."""

import copy
import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gridstep.grid.controllers import ADDED
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net
from gridstep.grid.regulators.objects import PROFILE, SET_POINT, controllers_in, kind_of, own_controllers
from gridstep.grid.regulators.reading import signature
from gridstep.grid.regulators.storing import with_models_as_data, with_models_restored
from gridstep.grid.state import read_state
from gridstep.io.files import atomic_write
from gridstep.io.readers.pandapower_files import net_from_json
from gridstep.jobs.series.study import Ensemble, Setup, Study, Timeline
from gridstep.optimise.options import Options

GRID, CONTROLS, PROFILES = "inputs/grid.json", "inputs/controls.json", "inputs/profiles.parquet"
ENSEMBLE = "inputs/ensemble.parquet"

_UNUSED = ("profiles", "loadcases", "output_writer", ADDED)

# What version 1 of the folder fingerprinted. These never change, or its folders would no longer resume.
_FIRST_ROW_FIELDS = (
    "element", "index", "name", "price", "steps_percent", "rated_mw", "min_p_mw",
    "q_range_mvar", "q_of_u", "cos_phi_of_p", "group",
)  # fmt: skip
_FIRST_STATE_COLUMNS = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu", "va_degree"),
    "trafo": ("tap_pos",),
    "trafo3w": ("tap_pos",),
    "shunt": ("step",),
}


def bare_net(net: Net) -> Net:
    """A copy without what a power flow leaves behind or never reads."""
    bare = copy.copy(net)
    for name, item in net.items():
        if name in _UNUSED:
            del bare[name]
        elif name == "controller":
            acts = [
                serves and kind_of(each) not in (None, PROFILE) for _, each, serves in controllers_in(net)
            ]
            bare[name] = item[np.array(acts, bool)].copy()
        elif isinstance(item, pd.DataFrame):
            bare[name] = (item.iloc[:0] if name.startswith("res_") else item).copy()
        elif name.startswith("_ppc"):
            bare[name] = None
    own_controllers(bare)
    return bare


def as_json(value: Any) -> str:
    return json.dumps(value, indent=1, default=lambda number: number.item())


def _digest(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def _wiring(timeline: Timeline) -> str:
    return json.dumps(
        [
            {"element": key[0], "column": key[1], "profiles": at.tolist(), "factors": factors.tolist()}
            for (key, at), factors in zip(timeline.columns.items(), timeline.factors.values(), strict=True)
        ]
    )


def _controls_json(rows: tuple[ControlRow, ...]) -> str:
    """A field that came after version 1 is left out while it has its default."""
    later = sorted((f.name, f.default) for f in fields(ControlRow) if f.name not in _FIRST_ROW_FIELDS)
    return as_json(
        [
            {name: getattr(row, name) for name in _FIRST_ROW_FIELDS}
            | {name: getattr(row, name) for name, default in later if not _is(getattr(row, name), default)}
            for row in rows
        ]
    )


def _is(value: Any, default: Any) -> bool:
    return value is default or bool(value == default)  # NaN equals nothing


def fingerprints(study: Study) -> dict[str, str]:
    """Of the content, so that a file may be moved, renamed or saved in another format."""
    net, timeline = study.setup.net, study.timeline
    tables = [
        name + table.to_json(orient="split", double_precision=15, default_handler=lambda _: None)
        for name, table in sorted(net.items())
        if isinstance(table, pd.DataFrame) and len(table) and name != "controller"
    ]
    tables += (
        [repr([signature(net), read_state(net)[SET_POINT].tolist()])]
        if len(net.get("controller", ()))
        else []
    )
    settings = repr((float(net.sn_mva), float(net.f_hz), sorted(net.get("user_pf_options", {}).items())))
    arrays = (
        timeline.times.astype("M8[s]"),
        np.nan_to_num(timeline.utc_offsets_h),
        timeline.values,
        *(timeline.ensemble or ())[1:],
    )
    state = read_state(net)  # to the last bit, which JSON does not keep
    exact = [state[element, name] for element, names in _FIRST_STATE_COLUMNS.items() for name in names]
    return {
        "grid": _digest(*tables, settings, *(values.tobytes() for values in exact)),
        "controls": _digest(_controls_json(study.setup.controls)),
        "profiles": _digest(_wiring(timeline), repr(timeline.step_hours), *(a.tobytes() for a in arrays)),
    }


def write_inputs(folder: Path, study: Study) -> None:
    timeline = study.timeline
    with atomic_write(folder / GRID) as scratch:
        scratch.write_text(pp.to_json(with_models_as_data(study.setup.net)), "utf-8")
    with atomic_write(folder / CONTROLS) as scratch:
        scratch.write_text(_controls_json(study.setup.controls), "utf-8")
    is_even = (timeline.spacing == timeline.step_hours).all()
    uneven = {} if is_even else {"spacing": json.dumps(timeline.spacing.tolist())}
    table = pa.table(
        {"step": np.array(timeline.steps), "time": timeline.times.astype("M8[ms]")}
        | {"utc_offset_h": timeline.utc_offsets_h}
        | {str(number): values for number, values in enumerate(timeline.values.T)},
        metadata={"elements": _wiring(timeline), "step_hours": repr(timeline.step_hours)} | uneven,
    )
    write_parquet(folder / PROFILES, table)
    if timeline.ensemble:
        cells, values = timeline.ensemble
        steps, members = np.indices(values.shape[:2]).reshape(2, -1)
        columns = {str(number): values[:, :, number].ravel() for number in range(values.shape[2])}
        metadata = {"cells": json.dumps([[*key, rows.tolist()] for key, rows in cells.items()])}
        table = pa.table(
            {"step": steps + timeline.steps.start, "member": members} | columns, metadata=metadata
        )
        write_parquet(folder / ENSEMBLE, table)


def read_ensemble(path: Path) -> Ensemble:
    table = read_parquet(path)
    cells = {(e, column): np.array(rows) for e, column, rows in json.loads(table.schema.metadata[b"cells"])}
    values, count = table.to_pandas().to_numpy(float)[:, 2:], table["member"][-1].as_py() + 1
    return Ensemble(cells, values.reshape(len(values) // count, count, values.shape[1]))


def write_parquet(path: Path, table: pa.Table) -> None:
    # An open file, since pyarrow takes a name with a colon for a URI.
    with atomic_write(path) as scratch, scratch.open("wb") as file:
        pq.write_table(table, file, compression="zstd", write_page_checksum=True)


def read_parquet(path: Path) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(path.read_bytes()), page_checksum_verification=True)
    return file.read(use_threads=False)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def read_controls(path: Path) -> tuple[ControlRow, ...]:
    rows = json.loads(path.read_bytes())
    return tuple(ControlRow(**{name: _tuples(value) for name, value in row.items()}) for row in rows)


def read_net(path: Path) -> Net:
    return with_models_restored(net_from_json(json.loads(path.read_bytes())))


def read_timeline(path: Path) -> Timeline:
    table = read_parquet(path)
    steps, times, offsets, *values = (column.to_numpy() for column in table.columns)
    wiring = {(w["element"], w["column"]): w for w in json.loads(table.schema.metadata[b"elements"])}
    hours, spacing = float(table.schema.metadata[b"step_hours"]), table.schema.metadata.get(b"spacing")
    return Timeline(
        range(steps[0], steps[-1] + 1),
        times,
        offsets,
        hours,
        np.array(json.loads(spacing)) if spacing else np.full((len(steps), 2), hours),
        np.column_stack(values),
        {key: np.array(entry["profiles"], np.int64) for key, entry in wiring.items()},
        {key: np.array(entry["factors"], float) for key, entry in wiring.items()},
    )


def setup_of(net: Net, controls: tuple[ControlRow, ...], settings: dict[str, Any]) -> Setup:
    """The inverse of `Setup.settings`."""
    options = Options(**{f.name: settings[f.name] for f in fields(Options) if f.name in settings})
    others = {f.name: settings[f.name] for f in fields(Setup) if f.name in settings}
    return Setup(net, controls, options, **others)
