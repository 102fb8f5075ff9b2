"""Keep a SimBench net on disk, in a form that holds only data.

A cache file is a zip archive, whose checksums show any damage: `net.json` has the tables, and
the profiles follow as raw doubles in blocks of rows, so that one time step reads one block.
"""

import json
import os
import uuid
import warnings
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import platformdirs
from pandapower import pandapowerNet

_FORMAT_VERSION = 1
_BLOCK_ROWS = 1024


def cache_file(code: str) -> Path:
    """Where the net of a SimBench code is kept, for the installed versions."""
    folder = os.environ.get("GRIDSTEP_CACHE_DIR") or platformdirs.user_cache_dir("gridstep", appauthor=False)
    versions = "_".join(f"{name}-{version(name)}" for name in ("simbench", "pandapower", "pandas"))
    return Path(folder).expanduser() / f"grids-{_FORMAT_VERSION}_{versions}" / f"{code}.zip"


def read_cached(file: Path, time_step: int | None = None) -> pandapowerNet | None:
    """The cached net, or None if the file is missing or damaged.

    If `time_step` is a row of the profiles, they hold only the rows near it, under their own numbers.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read("net.json"))
            net = pandapowerNet({})
            net.update(header["values"])
            net.update({name: _decode(table) for name, table in header["tables"].items()})
            starts = range(0, header["steps"], _BLOCK_ROWS)
            if time_step is not None and 0 <= time_step < header["steps"]:
                starts = starts[time_step // _BLOCK_ROWS :][:1]
            net["profiles"] = {
                name: _read_profile(archive, name, columns, starts)
                for name, columns in header["profiles"].items()
            }
    except Exception:  # damage to a zip's directory raises nearly anything, and the cure is the same
        return None
    return net


def write_cached(file: Path, net: pandapowerNet) -> None:
    """Store the net. Readers and other writers see the whole file or none."""
    scratch = file.with_name(f"{file.name}.{uuid.uuid4().hex}.tmp")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with zipfile.ZipFile(scratch, "w") as archive:
                _write(archive, net)
            scratch.replace(file)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        warnings.warn(
            f"cannot write the cache in {file.parent} ({error.strerror}), so SimBench grids load slowly; "
            "set GRIDSTEP_CACHE_DIR to a writable folder",
            stacklevel=2,
        )


def _write(archive: zipfile.ZipFile, net: pandapowerNet) -> None:
    tables = {name: _encode(item) for name, item in net.items() if isinstance(item, pd.DataFrame)}
    steps = max(len(table) for table in net.profiles.values())
    header = {
        "values": {name: item for name, item in net.items() if name not in tables and name != "profiles"},
        "tables": tables,
        "steps": steps,
        "profiles": {name: list(table.columns.drop("time")) for name, table in net.profiles.items()},
    }
    archive.writestr("net.json", json.dumps(header, default=_plain))
    for name, table in net.profiles.items():
        for start in range(0, steps, _BLOCK_ROWS):
            block = table.iloc[start : start + _BLOCK_ROWS]
            archive.writestr(f"{name}/{start}.json", json.dumps(block["time"].tolist()))
            archive.writestr(f"{name}/{start}.f8", block.drop(columns="time").to_numpy("<f8").tobytes())


def _read_profile(archive: zipfile.ZipFile, name: str, columns: list[str], starts: range) -> pd.DataFrame:
    times = [time for start in starts for time in json.loads(archive.read(f"{name}/{start}.json"))]
    data = bytearray().join(archive.read(f"{name}/{start}.f8") for start in starts)
    values = np.frombuffer(data, "<f8").reshape(len(times), len(columns))
    table = pd.DataFrame(values, index=np.arange(len(times)) + starts[0], columns=columns)
    table.insert(0, "time", times)
    return table


def _plain(value: Any) -> Any:
    return None if value is pd.NA else value.item()


def _encode(table: pd.DataFrame) -> dict[str, Any]:
    """pandapower's own JSON rounds to 15 digits; this keeps every bit."""
    return {
        "index": [str(table.index.dtype), table.index.tolist()],
        "index_name": table.index.name,
        "columns": {name: [str(column.dtype), column.tolist()] for name, column in table.items()},
    }


def _decode(table: dict[str, Any]) -> pd.DataFrame:
    index = pd.Index(_array(*table["index"]), name=table["index_name"])
    columns = {name: _array(*column) for name, column in table["columns"].items()}
    return pd.DataFrame(columns, index=index)


def _array(dtype: str, values: list[Any]) -> Any:
    kind = pd.api.types.pandas_dtype(dtype)
    return np.fromiter(values, kind, len(values)) if isinstance(kind, np.dtype) else pd.array(values, kind)
