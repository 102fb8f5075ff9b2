"""Checking what a hosting study is asked."""

import math
import os
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np
import pandas as pd

from gridstep.choices import PLANT_KINDS
from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.grid.internals import Net
from gridstep.io.tables import Table, read_table
from gridstep.io.tables.cells import column_key
from gridstep.optimise.options import choice_fault

Buses = int | Iterable[int] | None
Shape = Iterable[float] | str | os.PathLike[str] | None


def chosen_buses(net: Net, buses: Buses) -> list[int]:
    if buses is None:
        return [int(index) for index in net.bus.index[net.bus["in_service"].astype(bool)]]
    if isinstance(buses, str) or not isinstance(buses, Iterable | Integral):
        raise InputError(Fault(f"must be the index of a bus or a list of them, not {buses!r}", field="buses"))
    listed = list(buses) if isinstance(buses, Iterable) else [buses]
    if unknown := [
        b
        for b in listed
        if isinstance(b, bool | np.bool_) or not isinstance(b, Real) or b not in net.bus.index
    ]:
        raise InputError(Fault("is not in the grid", element=f"bus {bus}", field="buses") for bus in unknown)
    if not listed:
        raise InputError(Fault("names no bus", field="buses"))
    return [int(bus) for bus in listed]


def feed_in_per_mw(kind: str, cos_phi: float) -> complex:
    """A positive cos φ gives Q the sign of P."""
    faults = choice_fault("kind", kind, PLANT_KINDS)
    if not (isinstance(cos_phi, Real) and 0 < abs(cos_phi) <= 1):
        faults.append(Fault(f"{cos_phi!r} is not a power factor from -1 to 1, other than 0", field="cos_phi"))
    if faults:
        raise InputError(faults)
    return complex(1, math.tan(math.acos(cos_phi))) * (1 if kind == "generation" else -1)


def curtailed_share(percent: float) -> float:
    if not (isinstance(percent, Real) and 0 <= percent < 100):
        raise InputError(Fault(f"{percent!r} is not from 0 to below 100", field="max_curtailed_percent"))
    return percent / 100


def _column(table: Table) -> Floats:
    places = [at for at, heading in enumerate(table.columns) if column_key(heading) == "shape"]
    if len(places) > 1:
        raise InputError(Fault("the column appears twice", table.file, table.header_line, field="shape"))
    return table.numbers(places)[:, 0]


def read_shape(shape: Shape, steps: range) -> Floats:
    """The output per MW in each of the steps: 1 without a shape."""
    if shape is None:
        return np.ones(len(steps))
    file = os.fspath(shape) if isinstance(shape, str | os.PathLike) else None
    if file is not None:
        values = _column(read_table(file, ["shape"]))
    else:
        try:
            values = pd.Series(shape).to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(Fault(f"must be a number for each time step: {error}", field="shape")) from error
    if len(values) != len(steps):
        raise InputError(Fault(f"has {len(values)} values for {len(steps)} time steps", file, field="shape"))
    if len(wrong := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        message = f"time step {steps[int(wrong[0])]} has {values[wrong[0]]:g}, and not a number of 0 or more"
        raise InputError(Fault(message, file, field="shape"))
    if not values.any():
        raise InputError(Fault("is 0 throughout, so a plant of any size fits", file, field="shape"))
    return values
