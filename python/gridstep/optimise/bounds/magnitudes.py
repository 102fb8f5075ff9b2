"""First ranges for all voltages and currents, from the limits and the triangle inequality.

Star points and open line ends have no voltage limits, and a branch may have no rating.
"""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.limits import LOADING_TOLERANCE_PERCENT, VM_TOLERANCE_PU
from gridstep.core.network import PQ, Network
from gridstep.optimise.bounds.box import Empty
from gridstep.optimise.bounds.devices import Snapshot

_TOLERANCES = 1.1
"""A solved grid may be one tolerance past its limits. The rest is for the power flow's own mismatch."""
_SAFE = 1 + 1e-9
_ROUNDS = 100


class Magnitudes(NamedTuple):
    vm_min: Floats
    vm_max: Floats
    current: Floats
    """[branch, end]"""


def most_flow(network: Network) -> Floats:
    """[branch, end]: the most current, or apparent power, that counts as within the limit."""
    return (network.max_loading + _TOLERANCES * LOADING_TOLERANCE_PERCENT / 100) * network.rating


def _variants(case: Snapshot) -> tuple[Ints, Complexes]:
    """The admittances of each branch at each of its positions, by branch, and where each branch starts."""
    variants = list(case.network.admittance[:, None])
    for tap in case.taps():
        variants[tap.place] = tap.admittances
    counts = np.array([len(variant) for variant in variants], np.int64)
    return np.cumsum(counts) - counts, np.concatenate([np.zeros((0, 4), complex), *variants])


def _across_branches(network: Network, starts: Ints, y: Complexes, known: Magnitudes) -> None:
    """At each end, I = own · V + mutual · V_far, so any two of the three magnitudes bound the third."""
    vm_min, vm_max, current = known
    branch = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(y)))
    buses, leak = (network.from_bus, network.to_bus), np.abs(y[:, 0] * y[:, 3] - y[:, 1] * y[:, 2])
    for end in range(2):
        near, far, i = buses[end], buses[1 - end], current[branch, end]
        own, mutual, far_own = (np.abs(y[:, entry]) for entry in (3 * end, 1 + end, 3 - 3 * end))
        for source, a, target, b in ((near, own, far, mutual), (far, mutual, near, own)):
            most = np.maximum.reduceat((a * vm_max[source[branch]] + i) / b, starts)
            least = np.minimum.reduceat((a * vm_min[source[branch]] - i) / b, starts)
            np.fmin.at(vm_max, target, most * _SAFE)
            np.fmax.at(vm_min, target, least / _SAFE)
        v, v_far = vm_max[near[branch]], vm_max[far[branch]]
        for side, most in ((end, own * v + mutual * v_far), (1 - end, (leak * v + far_own * i) / mutual)):
            current[:, side] = np.fmin(current[:, side], np.maximum.reduceat(most, starts) * _SAFE + 1e-9)


def _across_buses(case: Snapshot, known: Magnitudes) -> None:
    """No branch carries more than all else at its bus together."""
    network, (vm_min, vm_max, current) = case.network, known
    buses, unknown = np.column_stack([network.from_bus, network.to_bus]), np.isinf(current)
    finite, total = np.where(unknown, 0.0, current), case.most_current(vm_min, vm_max)
    np.add.at(total, buses, finite)
    alone = np.bincount(buses[unknown], minlength=network.bus_count)[buses] == unknown
    np.fmin(current, np.where(alone, total[buses] * _SAFE - finite, np.inf), out=current)
    by_limit = most_flow(network) / np.where(network.limits_power[:, None], vm_min[buses], 1.0)
    np.fmin(current, by_limit, out=current)


def magnitudes(case: Snapshot) -> Magnitudes:
    network, slack = case.network, _TOLERANCES * VM_TOLERANCE_PU
    held, vm_set = network.bus_kind != PQ, np.abs(case.point.v_set)
    known = Magnitudes(
        np.maximum(network.vm_min - slack, np.where(held, vm_set, 0.0)),
        np.minimum(network.vm_max + slack, np.where(held, vm_set, np.inf)),
        np.full((network.branch_count, 2), np.inf),
    )
    starts, admittances = _variants(case)
    for _ in range(_ROUNDS):
        if (known.vm_min > known.vm_max).any():
            raise Empty
        before = np.concatenate(known, axis=None)
        with np.errstate(divide="ignore", invalid="ignore"):
            _across_buses(case, known)
            _across_branches(network, starts, admittances, known)
        if np.allclose(before, np.concatenate(known, axis=None), rtol=1e-3):
            break
    return known
