"""A dual simplex for small dense problems: minimise Σ cost(z) + Σ penalty·max(0, a·z − b) in a box.

Each variable's cost has the slope `fall` below 0 and the slope `rise`, which is no less, above it.

A solve here takes microseconds, where setting up a general solver takes a hundred times as long, and
the methods need thousands. Every variable and every limit is a *row* with a convex, piecewise linear
cost. The basis is the n rows that sit at a corner of their cost; the multiplier `y` of every other row
is the slope of the piece that it should be on. Multipliers stay valid when bounds or `b` change, so each
solve continues from the last.
"""

from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled
from gridstep.model.arrays import Bools, Floats, Ints

OPTIMAL, INFEASIBLE, STALLED = range(3)

_FEASIBILITY = 1e-10
_PIVOT = 1e-9
_PIVOTS_BETWEEN_RESETS = 2000

WATCHED, PIVOTS = range(2)


class Lp(NamedTuple):
    """Rows 0..n−1 are the variables, and row n + r is limit r."""

    a: Floats
    """[limit, variable], each row of length 1."""
    b: Floats
    penalty: Floats
    """Infinite for a limit that must hold."""
    rise: Floats
    fall: Floats
    lower: Floats
    upper: Floats
    z: Floats
    y: Floats
    basis: Ints
    in_basis: Bools
    corner: Floats
    """The value of each basic row."""
    inverse: Floats
    """z = corner @ inverse"""
    alpha: Floats
    limits: Ints
    """All limits, the watched ones first. Few ever bind, so the others are only looked at on request."""
    counters: Ints


@compiled
def reset(lp: Lp) -> None:
    """Return to the basis of the variables, which also clears the rounding errors in the inverse."""
    lp.y.fill(0.0)
    lp.in_basis.fill(False)
    lp.inverse.fill(0.0)
    for j in range(len(lp.z)):
        lp.basis[j], lp.in_basis[j], lp.inverse[j, j] = j, True, 1.0
    lp.counters[PIVOTS] = 0


@compiled
def new_lp(
    a: Floats, b: Floats, penalty: Floats, rise: Floats, fall: Floats, lower: Floats, upper: Floats
) -> Lp:
    m, n = a.shape
    z, y, corner, alpha, inverse = np.zeros(n), np.zeros(n + m), np.zeros(n), np.zeros(n), np.zeros((n, n))
    basis, in_basis, counters = np.zeros(n, np.int64), np.zeros(n + m, np.bool_), np.zeros(2, np.int64)
    lp = Lp(
        a,
        b,
        penalty,
        rise,
        fall,
        lower,
        upper,
        z,
        y,
        basis,
        in_basis,
        corner,
        inverse,
        alpha,
        np.arange(m),
        counters,
    )
    reset(lp)
    return lp


@compiled
def slope_beyond(rise: float, fall: float, lower: float, upper: float, at: float, direction: float) -> float:
    """The slope of a variable's cost on [lower, upper], just past `at` in the given direction."""
    if direction > 0:
        return np.inf if at >= upper else rise if at >= 0 else fall
    return -np.inf if at <= lower else fall if at <= 0 else rise


@compiled
def _place_basis(lp: Lp) -> None:
    """Put each basic row on the corner that its multiplier belongs to, and find z."""
    z, y, basis, corner, inverse = lp.z, lp.y, lp.basis, lp.corner, lp.inverse
    rise, fall, lower, upper, b, n = lp.rise, lp.fall, lp.lower, lp.upper, lp.b, len(lp.z)
    z.fill(0.0)
    for j in range(n):
        row = basis[j]
        if row >= n:
            corner[j] = b[row - n]
        elif y[row] > rise[row] or y[row] < fall[row]:
            corner[j] = upper[row] if y[row] > rise[row] else lower[row]
        else:
            corner[j] = min(max(0.0, lower[row]), upper[row])
        if corner[j] != 0:
            for k in range(n):
                z[k] += corner[j] * inverse[j, k]


@compiled
def _most_misplaced(lp: Lp) -> tuple[int, float, float]:
    """The row that is furthest off its piece, the piece's nearer end, and how far past it the row is."""
    a, b, z, y, lower, upper, in_basis, limits = (
        lp.a,
        lp.b,
        lp.z,
        lp.y,
        lp.lower,
        lp.upper,
        lp.in_basis,
        lp.limits,
    )
    rise, fall = lp.rise, lp.fall
    n, worst, end, past = len(z), -1, 0.0, _FEASIBILITY
    for k in range(n):
        if not in_basis[k]:
            middle = min(max(0.0, lower[k]), upper[k])
            start, stop = lower[k] if y[k] <= fall[k] else middle, upper[k] if y[k] >= rise[k] else middle
            nearest = min(max(z[k], start), stop)
            if abs(z[k] - nearest) > abs(past):
                worst, end, past = k, nearest, z[k] - nearest
    for watched in range(lp.counters[WATCHED]):
        r = limits[watched]
        if not in_basis[n + r]:
            over = -b[r]
            for k in range(n):
                over += a[r, k] * z[k]
            if (-over if y[n + r] > 0 else over) > abs(past):
                worst, end, past = n + r, b[r], over
    return worst, end, past


@compiled
def _advance(lp: Lp, row: int, end: float, past: float) -> bool:
    """Move the row's multiplier until it or a basic one meets a slope. False if none ever does."""
    a, z, y, basis, corner, inverse, alpha = lp.a, lp.z, lp.y, lp.basis, lp.corner, lp.inverse, lp.alpha
    rise, fall, lower, upper, penalty = lp.rise, lp.fall, lp.lower, lp.upper, lp.penalty
    n, direction = len(z), 1.0 if past > 0 else -1.0
    if row < n:
        slope = slope_beyond(rise[row], fall[row], lower[row], upper[row], end, direction)
    else:
        slope = penalty[row - n] if direction > 0 else 0.0
    step, leaving = abs(slope - y[row]), -1
    for j in range(n):
        total = inverse[j, row] if row < n else 0.0
        for k in range(n if row >= n else 0):
            total += a[row - n, k] * inverse[j, k]
        alpha[j] = total
        if abs(total) > _PIVOT:
            other, way = basis[j], -direction * total
            if other < n:
                met = slope_beyond(rise[other], fall[other], lower[other], upper[other], corner[j], way)
            else:
                met = penalty[other - n] if way > 0 else 0.0
            ratio = max((met - y[other]) / way, 0.0)
            if ratio < step or (ratio == step and leaving >= 0 and abs(total) > abs(alpha[leaving])):
                step, leaving, slope = ratio, j, met
    if step == np.inf:
        return False
    for j in range(n):
        y[basis[j]] -= direction * step * alpha[j]
    if leaving < 0:
        y[row] = slope
        return True

    y[row] += direction * step
    y[basis[leaving]] = slope
    lp.in_basis[basis[leaving]], lp.in_basis[row] = False, True
    basis[leaving], corner[leaving] = row, end
    for k in range(n):
        inverse[leaving, k] /= alpha[leaving]
        z[k] -= past * inverse[leaving, k]
    alpha[leaving] = 0.0
    for j in range(n):
        if alpha[j] != 0:
            for k in range(n):
                inverse[j, k] -= alpha[j] * inverse[leaving, k]
    lp.counters[PIVOTS] += 1
    return True


@compiled
def solve_watched(lp: Lp) -> int:
    """Solve over the watched limits."""
    if lp.counters[PIVOTS] > _PIVOTS_BETWEEN_RESETS:
        reset(lp)
    _place_basis(lp)
    for _ in range(200 + 50 * (len(lp.z) + lp.counters[WATCHED])):
        row, end, past = _most_misplaced(lp)
        if row < 0:
            return OPTIMAL
        if not _advance(lp, row, end, past):
            return INFEASIBLE
    reset(lp)
    return STALLED


@compiled
def watch_more(lp: Lp) -> bool:
    """Watch the limit that z breaks most, if any; all that it breaks once one has been given up."""
    a, b, z, limits, first = lp.a, lp.b, lp.z, lp.limits, lp.counters[WATCHED]
    given_up = False
    for watched in range(first):
        given_up |= lp.y[len(z) + limits[watched]] == lp.penalty[limits[watched]]
    count, worst = first, _FEASIBILITY
    for place in range(first, len(limits)):
        over = -b[limits[place]]
        for k in range(len(z)):
            over += a[limits[place], k] * z[k]
        if over > worst:
            target = count if given_up else first
            limits[target], limits[place] = limits[place], limits[target]
            count, worst = target + 1, worst if given_up else over
    lp.counters[WATCHED] = count
    return bool(count > first)


@compiled
def solve(lp: Lp) -> int:
    """Solve over all limits."""
    while True:
        status = solve_watched(lp)
        if status != OPTIMAL or not watch_more(lp):
            return status


@compiled
def value(lp: Lp) -> float:
    a, z, y, rise, fall, penalty, limits = lp.a, lp.z, lp.y, lp.rise, lp.fall, lp.penalty, lp.limits
    total = 0.0
    for k in range(len(z)):
        total += z[k] * (rise[k] if z[k] > 0 else fall[k])
    for watched in range(lp.counters[WATCHED]):
        r = limits[watched]
        if y[len(z) + r] == penalty[r]:
            over = -lp.b[r]
            for k in range(len(z)):
                over += a[r, k] * z[k]
            total += penalty[r] * max(over, 0.0)
    return total
