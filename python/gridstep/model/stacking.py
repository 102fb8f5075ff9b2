"""N-1 as one larger network: the intact grid, and beside it a copy for each outage.

The copies share the controls and nothing else, so engines and methods need not know of outages.
"""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridstep.model.arrays import Ints
from gridstep.model.network import SLACK, Network, OperatingPoint, Outage, Wiring

_PER_BRANCH = ("from_bus", "to_bus", "admittance", "rating", "max_loading", "limits_power", "angle_limits")


def outage_of(network: Network, branches: Ints) -> Outage:
    """What goes dead with these branches: every island that is left without a slack."""
    kept = np.ones(network.branch_count, bool)
    kept[branches] = False
    edges = (network.from_bus[kept], network.to_bus[kept])
    graph = coo_array((np.ones(len(edges[0])), edges), (network.bus_count, network.bus_count))
    island = connected_components(graph, directed=False)[1]
    dead = ~np.isin(island, island[network.bus_kind == SLACK])
    return Outage(np.flatnonzero(~kept | dead[network.from_bus]), np.flatnonzero(dead))


def _after(network: Network, outage: Outage) -> Network:
    """A dead bus stays, as a slack of its own with no limits, so that every copy numbers its buses alike."""
    bus_kind, vm_min, vm_max = network.bus_kind.copy(), network.vm_min.copy(), network.vm_max.copy()
    bus_kind[outage.dead_buses], vm_min[outage.dead_buses], vm_max[outage.dead_buses] = SLACK, -np.inf, np.inf
    branches = {name: np.delete(getattr(network, name), outage.branches, axis=0) for name in _PER_BRANCH}
    return replace(network, bus_kind=bus_kind, vm_min=vm_min, vm_max=vm_max, **branches)


def stack(
    intact: Network, relaxed: Network, wiring: Wiring, outages: Sequence[Outage]
) -> tuple[Network, Wiring]:
    """`relaxed` is the intact network with the limits that hold after an outage."""
    n, copies = intact.bus_count, [intact, *(_after(relaxed, outage) for outage in outages)]
    copies = [replace(c, from_bus=c.from_bus + i * n, to_bus=c.to_bus + i * n) for i, c in enumerate(copies)]
    names = [field.name for field in fields(Network) if field.name != "base_mva"]
    network = Network(
        intact.base_mva, **{name: np.concatenate([getattr(c, name) for c in copies]) for name in names}
    )

    def at_buses(rows: Ints) -> Ints:
        return np.vstack([rows + np.array([i * n, 0, 0]) for i in range(len(copies))])

    taps, first = [wiring.taps], intact.branch_count
    for outage in outages:
        rows = wiring.taps[~np.isin(wiring.taps[:, 0], outage.branches)]
        rows[:, 0] += first - np.searchsorted(outage.branches, rows[:, 0])
        taps.append(rows)
        first += intact.branch_count - len(outage.branches)
    injections, laws, shunts = map(at_buses, (wiring.injections, wiring.laws, wiring.shunts))
    return network, replace(wiring, injections=injections, laws=laws, taps=np.vstack(taps), shunts=shunts)


def stack_point(point: OperatingPoint, outage_count: int) -> OperatingPoint:
    return OperatingPoint._make(np.tile(part, outage_count + 1) for part in point)


def origins(intact: Network, outages: Sequence[Outage]) -> tuple[Ints, Ints]:
    """For each quantity of the stack: its outage, or -1 for the intact grid, and its number there."""
    n, m = intact.bus_count, intact.branch_count
    kept = [np.arange(m), *(np.delete(np.arange(m), outage.branches) for outage in outages)]
    parts = [[np.arange(n)] * len(kept), [n + b for b in kept], [n + m + b for b in kept]]
    cases = [np.full(len(numbers), case - 1) for part in parts for case, numbers in enumerate(part)]
    return np.concatenate(cases), np.concatenate([numbers for part in parts for numbers in part])
