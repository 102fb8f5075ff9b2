"""The loops of a network. A path from one slack to another counts as one, as both angles are held."""

import numpy as np
from scipy.sparse import coo_array

from gridstep.core.arrays import Complexes, Floats
from gridstep.core.network import SLACK, Network


def find_loops(network: Network, v_set: Complexes) -> tuple[coo_array, Floats]:
    """[loop, branch] of ±1, and an angle per loop: with the branches' angles they sum to whole turns."""
    ends = list(zip(network.from_bus.tolist(), network.to_bus.tolist(), strict=True))
    neighbours: list[list[tuple[int, int, int]]] = [[] for _ in range(network.bus_count)]
    for branch, (start, end) in enumerate(ends):
        neighbours[start].append((end, branch, 1))
        neighbours[end].append((start, branch, -1))

    queue = np.flatnonzero(network.bus_kind == SLACK).tolist()
    depth, parent = dict.fromkeys(queue, 0), {}
    for bus in queue:  # breadth first, which keeps the loops short
        for neighbour, branch, sign in neighbours[bus]:
            if neighbour not in depth:
                depth[neighbour], parent[neighbour] = depth[bus] + 1, (bus, branch, sign)
                queue.append(neighbour)

    entries, shifts = [], []
    for loop, chord in enumerate(
        sorted(set(range(len(ends))) - {branch for _, branch, _ in parent.values()})
    ):
        start, end = ends[chord]
        entries.append((loop, chord, 1))
        while start != end and depth[start] + depth[end]:
            if depth[start] >= depth[end]:
                start, branch, sign = parent[start]
                entries.append((loop, branch, sign))
            else:
                end, branch, sign = parent[end]
                entries.append((loop, branch, -sign))
        shifts.append(0.0 if start == end else np.angle(v_set[start] / v_set[end]))
    row, column, signs = np.array(entries, np.int64).reshape(-1, 3).T
    return coo_array((signs.astype(float), (row, column)), (len(shifts), len(ends))), np.array(shifts)
