"""LU factorisation of a matrix of 2×2 blocks whose pattern is the grid's graph.

The order and the fill are worked out once per grid, so that a factorisation is one pass over fixed
lists. Only the blocks themselves are pivoted, which suits the heavy diagonal of an admittance matrix.
"""

import heapq
from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled_part
from gridstep.core.arrays import Floats, Ints
from gridstep.physics.embedded.lanes import add_product, clear, clear_row

_WEAKEST_PIVOT = 1e-8


class Pattern(NamedTuple):
    """Slot i < n is the diagonal block of bus i. Edge e has the slots n + 2e and n + 2e + 1."""

    order: Ints
    first_edge: Ints
    """The edges from `order[k]` to the buses eliminated later are `first_edge[k]:first_edge[k + 1]`."""
    row: Ints
    column: Ints
    """Per slot. An edge's first slot is in the row of its earlier bus, its second in that column."""
    updates: Ints
    """The slots that the elimination changes, in the order in which it does."""


def analyse(bus_count: int, from_bus: Ints, to_bus: Ints) -> tuple[Pattern, dict[tuple[int, int], int]]:
    """Eliminate by minimum degree. Also returns the slot of each (row, column)."""
    neighbours: list[set[int]] = [set() for _ in range(bus_count)]
    for a, b in zip(from_bus.tolist(), to_bus.tolist(), strict=True):
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    queue = sorted((len(others), bus) for bus, others in enumerate(neighbours))
    later: dict[int, list[int]] = {}
    while queue:
        degree, bus = heapq.heappop(queue)
        if bus in later or degree != len(neighbours[bus]):
            continue
        later[bus] = sorted(neighbours[bus])
        for other in later[bus]:
            neighbours[other] |= neighbours[bus]
            neighbours[other] -= {bus, other}
            heapq.heappush(queue, (len(neighbours[other]), other))

    places = [(bus, bus) for bus in range(bus_count)]
    places += [place for bus, others in later.items() for j in others for place in ((bus, j), (j, bus))]
    slots = {place: slot for slot, place in enumerate(places)}
    row, column = np.array(places, np.int64).T.copy()
    updates = [slots[i, j] for others in later.values() for i in others for j in others]
    first_edge = np.cumsum([0, *map(len, later.values())], dtype=np.int64)
    return Pattern(
        np.array(list(later), np.int64), first_edge, row, column, np.array(updates, np.int64)
    ), slots


@compiled_part
def _strengthen(blocks: Floats, pivot: int, beside: int) -> None:
    """Nudge a pivot that is next to singular, as where a series capacitor cancels a reactance.

    The factors are then those of a matrix that differs by `_WEAKEST_PIVOT`, which Newton's steps make up for.
    """
    a, b, c, d = blocks[pivot, 0], blocks[pivot, 1], blocks[pivot, 2], blocks[pivot, 3]
    upper = abs(a) + abs(b) + abs(blocks[beside, 0]) + abs(blocks[beside, 1])
    lower = abs(c) + abs(d) + abs(blocks[beside, 2]) + abs(blocks[beside, 3])
    if abs(a * d - b * c) > _WEAKEST_PIVOT * upper * lower:
        return
    first, second = (abs(a) + abs(b)) / upper, (abs(c) + abs(d)) / lower
    if first < _WEAKEST_PIVOT and second < _WEAKEST_PIVOT:
        blocks[pivot, 0] += 3 * _WEAKEST_PIVOT * upper
        blocks[pivot, 3] += 3 * _WEAKEST_PIVOT * lower
    elif abs(a * d - b * c) < _WEAKEST_PIVOT * upper * lower * second:  # the row of a PV bus's power
        nudge = 3 * _WEAKEST_PIVOT * upper / (abs(c) + abs(d))
        blocks[pivot, 0] += nudge * d
        blocks[pivot, 1] -= nudge * c


@compiled_part
def factorise(pattern: Pattern, blocks: Floats) -> None:
    """In place, for blocks as [slot, 4]. The diagonal ends up inverted and L negated, ready for `solve`."""
    order, first_edge, updates = pattern.order, pattern.first_edge, pattern.updates
    n, update = len(order), 0
    for k in range(n):
        i = order[k]
        if first_edge[k] < first_edge[k + 1]:
            _strengthen(blocks, i, n + 2 * first_edge[k])
        scale = 1.0 / (blocks[i, 0] * blocks[i, 3] - blocks[i, 1] * blocks[i, 2])
        a, b, c, d = blocks[i, 3] * scale, -blocks[i, 1] * scale, -blocks[i, 2] * scale, blocks[i, 0] * scale
        blocks[i, 0], blocks[i, 1], blocks[i, 2], blocks[i, 3] = a, b, c, d
        for edge in range(first_edge[k], first_edge[k + 1]):
            s = n + 2 * edge + 1
            p, q = -(blocks[s, 0] * a + blocks[s, 1] * c), -(blocks[s, 0] * b + blocks[s, 1] * d)
            r, t = -(blocks[s, 2] * a + blocks[s, 3] * c), -(blocks[s, 2] * b + blocks[s, 3] * d)
            blocks[s, 0], blocks[s, 1], blocks[s, 2], blocks[s, 3] = p, q, r, t
            for other in range(first_edge[k], first_edge[k + 1]):
                u, target = n + 2 * other, updates[update]
                update += 1
                blocks[target, 0] += p * blocks[u, 0] + q * blocks[u, 2]
                blocks[target, 1] += p * blocks[u, 1] + q * blocks[u, 3]
                blocks[target, 2] += r * blocks[u, 0] + t * blocks[u, 2]
                blocks[target, 3] += r * blocks[u, 1] + t * blocks[u, 3]


@compiled_part
def solve(pattern: Pattern, lu: Floats, right: Floats, out: Floats) -> None:
    """Solve for a lane array of right-hand sides, which is used up."""
    order, first_edge, column = pattern.order, pattern.first_edge, pattern.column
    n = len(order)
    for k in range(n):
        for edge in range(first_edge[k], first_edge[k + 1]):
            s = n + 2 * edge + 1
            add_product(right, column[s - 1], right, order[k], (lu[s, 0], lu[s, 1], lu[s, 2], lu[s, 3]))
    for k in range(n - 1, -1, -1):
        i = order[k]
        for edge in range(first_edge[k], first_edge[k + 1]):
            s = n + 2 * edge
            add_product(right, i, out, column[s], (-lu[s, 0], -lu[s, 1], -lu[s, 2], -lu[s, 3]))
        clear_row(out, i)
        add_product(out, i, right, i, (lu[i, 0], lu[i, 1], lu[i, 2], lu[i, 3]))


@compiled_part
def solve_transposed(pattern: Pattern, lu: Floats, right: Floats, out: Floats) -> None:
    """As `solve`, with the matrix's transpose."""
    order, first_edge, column = pattern.order, pattern.first_edge, pattern.column
    n = len(order)
    clear(out, 0, n)
    for k in range(n):
        i = order[k]
        add_product(out, i, right, i, (lu[i, 0], lu[i, 2], lu[i, 1], lu[i, 3]))
        for edge in range(first_edge[k], first_edge[k + 1]):
            s = n + 2 * edge
            add_product(right, column[s], out, i, (-lu[s, 0], -lu[s, 2], -lu[s, 1], -lu[s, 3]))
    for k in range(n - 1, -1, -1):
        for edge in range(first_edge[k], first_edge[k + 1]):
            s = n + 2 * edge + 1
            add_product(out, order[k], out, column[s - 1], (lu[s, 0], lu[s, 2], lu[s, 1], lu[s, 3]))
