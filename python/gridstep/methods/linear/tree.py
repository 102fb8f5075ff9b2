"""Branch and bound on the LP that lists the cheapest combinations of steps, not just the best one."""

import numpy as np

from gridstep.compiled import compiled
from gridstep.methods.linear.simplex import OPTIMAL, Lp, slope_beyond, solve_watched, value, watch_more
from gridstep.model.arrays import Bools, Floats, Ints

_ON_LEVEL = 1e-9


@compiled
def _drop_dear_levels(lp: Lp, levels: Floats, low: Ints, high: Ints, allowance: float) -> None:
    """Narrow each control to the levels that its multiplier says cost less than the allowance."""
    basis, corner, y, lower, upper = lp.basis, lp.corner, lp.y, lp.lower, lp.upper
    rise, fall = lp.rise, lp.fall
    for j in range(len(basis)):
        k, at = basis[j], corner[j]
        if k < len(basis) and low[k] < high[k]:
            up = slope_beyond(rise[k], fall[k], lower[k], upper[k], at, 1.0) - y[k]
            down = slope_beyond(rise[k], fall[k], lower[k], upper[k], at, -1.0) - y[k]
            while high[k] > low[k] and levels[k, high[k]] > at and up * (levels[k, high[k]] - at) > allowance:
                high[k] -= 1
            while low[k] < high[k] and levels[k, low[k]] < at and down * (levels[k, low[k]] - at) > allowance:
                low[k] += 1


@compiled
def _choose_split(
    z: Floats, levels: Floats, low: Ints, high: Ints, listed: Bools, losses: Floats
) -> tuple[int, int, float]:
    """The control to split, the last level of its lower part, and z's share of the way to the next.

    A control between two levels comes first. With none, the list goes on through the other levels of the
    `listed` controls. With none of those either, the control is -1.
    """
    control, split, share, best = -1, 0, 0.0, -1.0
    for k in range(len(z)):
        if low[k] < high[k]:
            below = low[k]
            while below + 1 < high[k] and levels[k, below + 1] <= z[k]:
                below += 1
            down, up = z[k] - levels[k, below], levels[k, below + 1] - z[k]
            if min(down, up) > _ON_LEVEL:
                score = 1e-100 + (down * losses[k, 0, 0] / losses[k, 0, 1]) * (
                    up * losses[k, 1, 0] / losses[k, 1, 1]
                )
            else:
                score = 0.0 if listed[k] else -1.0
            if score > best:
                control, split, share, best = k, below, down / (down + up), score
    return control, split, share


@compiled
def cheapest_combinations(
    lp: Lp, levels: Floats, counts: Ints, listed: Bools, cutoff: float, wanted: int, node_limit: int
) -> tuple[Floats, Floats, int]:
    """Up to `wanted` solutions below the cutoff, in no order, with their values and the nodes visited.

    `levels[k, :counts[k]]` are control k's levels, ascending; a continuous control has none. Solutions
    differ in at least one of the `listed` controls, or where the LP could not have both.
    """
    n, depth = len(counts), 2 + counts.sum()
    lows, highs = np.zeros((depth, n), np.int64), np.zeros((depth, n), np.int64)
    # How each open node came about, and what such splits have cost so far: (sum, count) per unit moved.
    origins, parents, losses = np.full((depth, 2), -1), np.zeros((depth, 2)), np.ones((n, 2, 2))
    for k in range(n):
        highs[0, k] = counts[k] - 1
    parents[0, 0] = -np.inf
    z, lower, upper = lp.z, lp.lower, lp.upper
    pool, values = np.zeros((wanted, n)), np.zeros(wanted)
    found, dearest, top, nodes = 0, 0, 0, 0
    while top >= 0 and nodes < node_limit:
        low, high, nodes = lows[top], highs[top], nodes + 1
        if parents[top, 0] >= cutoff:
            top -= 1
            continue
        for k in range(n):
            if counts[k]:
                lower[k], upper[k] = levels[k, low[k]], levels[k, high[k]]
        bound = value(lp) if solve_watched(lp) == OPTIMAL else np.inf
        if origins[top, 0] >= 0 and parents[top, 1] > _ON_LEVEL and min(bound, cutoff) < np.inf:
            k, side = origins[top, 0], origins[top, 1]
            losses[k, side, 0] += max(min(bound, cutoff) - parents[top, 0], 0.0) / parents[top, 1]
            losses[k, side, 1] += 1
        origins[top, 0] = -1
        if bound >= cutoff:
            top -= 1
            continue
        if nodes < 1000 and watch_more(lp):
            continue
        _drop_dear_levels(lp, levels, low, high, cutoff - bound)
        control, split, share = _choose_split(z, levels, low, high, listed, losses)
        if control >= 0:
            for k in range(n):
                lows[top + 1, k], highs[top + 1, k] = low[k], high[k]
            gap = levels[control, split + 1] - levels[control, split]
            down, up = (top + 1, top) if share < 0.5 else (top, top + 1)
            highs[down, control], lows[up, control] = split, split + 1
            for child, side, moved in ((down, 0, share * gap), (up, 1, (1 - share) * gap)):
                origins[child, 0], origins[child, 1] = control, side
                parents[child, 0], parents[child, 1] = bound, moved
            top += 1
            continue
        narrowed = False
        for k in range(n):
            narrowed |= (
                counts[k] > 0 and not levels[k, low[k]] - _ON_LEVEL <= z[k] <= levels[k, high[k]] + _ON_LEVEL
            )
        if narrowed or watch_more(lp):
            continue
        place = found if found < wanted else dearest
        for k in range(n):
            pool[place, k] = z[k]
        values[place], found, top = bound, min(found + 1, wanted), top - 1
        if found == wanted:
            dearest = int(np.argmax(values))
            cutoff = values[dearest] - 1e-12 * abs(values[dearest])
    return pool[:found], values[:found], nodes
