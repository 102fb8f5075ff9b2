"""The model as the contiguous arrays that the Julia side takes. What already is one is not copied."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.curves import packed
from gridstep.core.network import Network, OperatingPoint, Wiring
from gridstep_bridge.arguments import Argument


def floats(values: ArrayLike) -> Floats:
    return np.ascontiguousarray(values, np.float64)


def complexes(values: ArrayLike) -> Complexes:
    return np.ascontiguousarray(values, np.complex128)


def integers(values: ArrayLike) -> Ints:
    return np.ascontiguousarray(values, np.int64)


def grid_arguments(network: Network, wiring: Wiring) -> list[Argument]:
    """The arguments of `GridStep.read_grid`."""
    return [
        integers(network.bus_kind),
        complexes(network.shunt),
        floats(network.zip_shares),
        complexes(network.v_start),
        integers(network.from_bus),
        integers(network.to_bus),
        complexes(network.admittance),
        floats(network.rating),
        np.ascontiguousarray(network.limits_power, bool),
        integers(network.meters),
        wiring.control_count,
        *map(integers, (wiring.injections, wiring.laws, wiring.taps, wiring.shunts, wiring.voltages)),
        *packed(wiring.curves),
    ]


def as_batch(points: OperatingPoint) -> OperatingPoint:
    """One point becomes a batch of one."""
    demand, generation, v_set, gain = (np.atleast_2d(part) for part in points)
    return OperatingPoint(complexes(demand), floats(generation), complexes(v_set), complexes(gain))


def point_of(batch: OperatingPoint, row: int) -> OperatingPoint:
    """The point that a batch has for one row of settings, again as a batch."""
    if len(batch.demand) == 1:
        return batch
    return as_batch(batch.at(row))


def numbered(lists: Sequence[Ints]) -> Ints:
    """Rows of (number of the list, one of its members)."""
    numbers = np.repeat(np.arange(len(lists)), [len(members) for members in lists])
    return integers(np.column_stack([numbers, np.concatenate([np.zeros(0, np.int64), *lists])]))
