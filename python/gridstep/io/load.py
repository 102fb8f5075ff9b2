"""Load a grid from a SimBench code, a pandapower net or a file."""

import copy
import os
from datetime import datetime
from numbers import Integral
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError
from gridstep.grid.profiles import profiles_of
from gridstep.io.readers import GRID_SUFFIXES, read_grid
from gridstep.io.simbench import simbench_net
from gridstep.io.tables.cells import CellError
from gridstep.io.tables.stamps import parse_stamp, row_at
from gridstep.progress import doing

GridSource: TypeAlias = str | os.PathLike[str] | pandapowerNet


@doing("Reading the grid")
def load_grid(
    source: GridSource, time_step: int | str | datetime | None = None, storage: bool = True
) -> pandapowerNet:
    """Return a new pandapower net from a SimBench code, a net, or the path of a grid file or folder.

    `time_step` is a row number of the grid's profiles, from 0, or its time stamp. The net then holds that
    row's loads and feed-in, and no profiles. `storage=False` removes the storages.
    """
    if isinstance(time_step, str | datetime):
        net = load_grid(source, None, storage)
        _apply_time_step(net, row_at(_times(net), time_step, "time_step"))
        return net
    if time_step is not None and (isinstance(time_step, bool) or not isinstance(time_step, Integral)):
        raise InputError(f"the time step must be a whole number or a time stamp, not {time_step!r}")
    if isinstance(source, pandapowerNet):
        net = copy.deepcopy(source)
    elif _is_path(source):
        net = read_grid(Path(source))
    else:
        net = simbench_net(str(source).strip(), time_step)
        if time_step is not None and time_step in net.profiles["load"].index:
            time_step -= net.profiles["load"].index[0]  # the cache may give just the rows near it
    if not (net.get("name") or isinstance(source, pandapowerNet)):
        net["name"] = Path(str(source).strip()).name
    if not storage:
        _remove_storages(net)
    if time_step is not None:
        _apply_time_step(net, time_step)
    return net


def _is_path(source: object) -> bool:
    if isinstance(source, os.PathLike):
        return True
    if not isinstance(source, str):
        raise InputError(
            f"a grid is a SimBench code, a pandapower net or a path, not {type(source).__name__}"
        )
    if source.endswith(("-sw", "-no_sw")) and os.path.basename(source) == source:
        # A folder of results may well be named after its grid, and must not hide the code.
        return os.path.isfile(os.path.join(source, "Node.csv"))
    return os.path.exists(source) or os.sep in source or source.lower().endswith(GRID_SUFFIXES)


def _remove_storages(net: pandapowerNet) -> None:
    for name in ("storage", "res_storage"):
        if name in net:
            net[name] = net[name].iloc[:0].copy()
    references = {"poly_cost": "et", "pwl_cost": "et", "measurement": "element_type", "group": "element_type"}
    for name, column in references.items():
        if isinstance(net.get(name), pd.DataFrame) and column in net[name] and len(net[name]):
            net[name] = net[name][net[name][column] != "storage"].copy()


def _times(net: pandapowerNet) -> NDArray[np.datetime64]:
    try:
        return np.array(
            [parse_stamp(cell).replace(tzinfo=None) for cell in profiles_of(net).times.tolist()], "M8[s]"
        )
    except CellError as error:
        raise InputError(
            Fault(f"the grid's profiles have no time stamps ({error})", field="time_step")
        ) from error


def _apply_time_step(net: pandapowerNet, time_step: int) -> None:
    profiles = profiles_of(net)
    if not 0 <= time_step < len(profiles):
        raise InputError(f"time step {time_step} is out of range: the grid has 0 to {len(profiles) - 1}")
    for (element, column), values in profiles.absolute([time_step]).items():
        net[element][column] = values[0]
    del net["profiles"]
