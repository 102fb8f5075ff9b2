"""A place for every bus of a grid without coordinates. The same grid always gets the same picture.

Stress majorisation, which makes distances on paper like those in the graph. A bus is held to its near
neighbours and to a few pivots, not to every other bus, so the work grows with the grid and not its square.
Places are complex numbers.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridstep.core.arrays import Complexes, Floats, Ints

_PIVOT_TERMS = 300_000
_WORK = 15_000_000
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def adjacency(bus_count: int, ends: Ints) -> sparse.csr_array:
    start, end = ends[ends[:, 0] != ends[:, 1]].T
    links = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(bus_count, bus_count))
    return ((links + links.T) > 0).astype(float).tocsr()


def scatter(count: int) -> Complexes:
    """Steps of length 1 in well-spread directions, to part buses that would lie on each other."""
    steps: Complexes = np.exp(1j * _GOLDEN_ANGLE * np.arange(count))
    return steps


def _connected(bus_count: int, ends: Ints) -> sparse.csr_array:
    """Islands are chained together, so that every distance is finite."""
    _, island = csgraph.connected_components(adjacency(bus_count, ends))
    _, firsts = np.unique(island, return_index=True)
    return adjacency(bus_count, np.vstack([ends, np.column_stack([firsts[:-1], firsts[1:]])]))


def _pivots(graph: sparse.csr_array, count: int) -> tuple[Ints, Floats]:
    """Buses that are far from each other, and the hops from each to every bus."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _first_guess(pivots: Ints, hops: Floats) -> Complexes:
    """Pivot MDS, at the scale of one hop."""
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    x, y = np.linalg.eigh(centred @ centred.T).eigenvectors[:, :-3:-1].T @ centred
    # An eigenvector's sign is up to the linear algebra library.
    places = x * np.copysign(1, -x[0]) + 1j * y * np.copysign(1, -y[0])
    guess: Complexes = places * hops.sum() / np.abs(places[pivots, None] - places).sum()
    return guess + 0.3 * scatter(len(guess))


def _fan(graph: sparse.csr_array, hops: Floats) -> Complexes:
    """A first guess for a radial grid: from its middle, each feeder gets a sector as wide as it is large."""
    middle = int(hops.max(axis=0).argmin())
    order, parents = csgraph.breadth_first_order(graph, middle)
    size, depth = np.ones(len(order)), np.zeros(len(order))
    for bus in order[:0:-1]:
        size[parents[bus]] += size[bus]
    start, taken = np.zeros(len(order)), np.full(len(order), 0.5)
    for bus in order[1:]:
        parent = parents[bus]
        start[bus], depth[bus] = start[parent] + taken[parent], depth[parent] + 1
        taken[parent] += size[bus]
    return np.asarray(depth * np.exp(2j * np.pi * (start + size / 2) / len(order)), np.complex128)


def _springs(graph: sparse.csr_array, pivots: Ints, hops: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Which bus is held to which, at what length and how firmly. A pivot pulls for the buses near it."""
    bus_count = graph.shape[0]
    plain = sparse.diags_array((graph.sum(axis=1) <= 30).astype(float))  # a hub has too many pairs
    near = (2 * graph + (graph @ plain @ graph > 0)).tocoo()
    near_length = np.where(near.row == near.col, 0.0, np.where(near.data >= 2, 1.0, 2.0))
    region = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    bus = np.concatenate([near.row, np.tile(np.arange(bus_count), len(pivots))])
    other = np.concatenate([near.col, np.repeat(pivots, bus_count)])
    length = np.concatenate([near_length, hops.ravel()])
    pull = np.concatenate([np.ones(near.nnz), np.minimum(region[:, None], hops).ravel()])
    used = length > 0
    return bus[used], other[used], length[used], pull[used] / length[used] ** 2


def spread(bus_count: int, ends: Ints) -> Complexes:
    """`ends` is [branch, 2]. The longer side of the picture is the horizontal one."""
    if bus_count < 3:
        return np.arange(bus_count).astype(complex)
    graph = _connected(bus_count, ends)
    pivots, hops = _pivots(graph, min(bus_count, max(_PIVOT_TERMS // bus_count, 20)))
    is_radial = graph.nnz / 2 < 1.1 * bus_count
    places = _fan(graph, hops) if is_radial else _first_guess(pivots, hops)
    bus, other, length, weight = _springs(graph, pivots, hops)
    total = np.bincount(bus, weight)
    for _ in range(np.clip(_WORK // len(bus), 30, 300)):
        apart = places[bus] - places[other]
        pull = apart * (weight * (length / np.maximum(np.abs(apart), 1e-9) - 1))
        places += 0.9 * (np.bincount(bus, pull.real) + 1j * np.bincount(bus, pull.imag)) / total
    places -= places.mean()
    turned: Complexes = places * np.exp(-0.5j * np.angle((places**2).sum()))
    return turned
