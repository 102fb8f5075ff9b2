"""A dual simplex for dense problems in which few limits bind.

It minimises Σ cost(z) + Σ penalty · max(0, a·z − b) in a box, where each cost has the slope `fall` for
z < 0 and `rise` for z > 0. The basis holds only the *active* rows and as many *basic* variables, so a pivot
costs (active rows) × (rows + variables). Its ratio test takes long steps: it flips every variable that
cannot mend the broken row alone to its other bound. Multipliers stay valid when bounds or `b` change, so
each solve continues from the last. It takes microseconds, and the methods need many thousands.
"""

from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled_in_place, compiled_part
from gridstep.core.arrays import Floats, Ints

OPTIMAL, INFEASIBLE, STALLED = range(3)

_FEASIBILITY = 1e-10
_OPTIMALITY = 1e-12
_PIVOT = 1e-9
_PIVOTS_BETWEEN_RESETS = 2000

_AT_LOWER, _BELOW, _AT_KINK, _ABOVE, _AT_UPPER = range(5)
"""A variable's place: on a corner of its cost or, if it is basic, on the piece between two."""
_SIZE, _PIVOTS = range(2)


class Lp(NamedTuple):
    a: Floats
    """[row, variable], each row of about length 1."""
    columns: Floats
    """The transpose of `a`."""
    b: Floats
    penalty: Floats
    """Infinite for a row that must hold."""
    fall: Floats
    rise: Floats
    lower: Floats
    upper: Floats
    z: Floats
    activity: Floats
    """a·z"""
    y: Floats
    """The rows' multipliers. That of an inactive row is 0, or its penalty if the row stays broken."""
    price: Floats
    """−y·a: what the rows pay for one unit of each variable."""
    place: Ints
    slot: Ints
    """Where each variable, and then each row, is in the basis; or -1."""
    basis: Ints
    """[2, slot]: the basic variables, and the active rows."""
    inverse: Floats
    """[basic variable, active row]"""
    work: Floats
    queue: Ints
    counters: Ints


def new_lp(
    a: Floats, b: Floats, penalty: Floats, fall: Floats, rise: Floats, lower: Floats, upper: Floats
) -> Lp:
    """The LP owns `b`, `lower` and `upper`, which may be changed between solves."""
    m, n = a.shape
    size = min(m, n) + 1
    return Lp(
        np.ascontiguousarray(a),
        np.ascontiguousarray(a.T),
        b,
        penalty,
        fall,
        rise,
        lower,
        upper,
        z=np.empty(n),
        activity=np.empty(m),
        y=np.empty(m),
        price=np.empty(n),
        place=np.empty(n, np.int64),
        slot=np.empty(n + m, np.int64),
        basis=np.empty((2, size), np.int64),
        inverse=np.empty((size, size)),
        work=np.empty((4, n + 1)),
        queue=np.empty(n, np.int64),
        counters=np.array([0, _PIVOTS_BETWEEN_RESETS]),
    )


@compiled_part
def _reset(lp: Lp) -> None:
    """Return to the empty basis, which also clears the rounding errors of all updates."""
    n = len(lp.z)
    for j in range(n):
        lp.z[j], lp.price[j], lp.place[j], lp.slot[j] = 0.0, 0.0, _AT_KINK, -1
    for r in range(len(lp.b)):
        lp.activity[r], lp.y[r], lp.slot[n + r] = 0.0, 0.0, -1
    lp.counters[_SIZE] = lp.counters[_PIVOTS] = 0


@compiled_part
def _corner(lower: float, upper: float, place: int) -> float:
    if place == _AT_KINK:
        return lower if lower > 0 else upper if upper < 0 else 0.0
    return lower if place == _AT_LOWER else upper


@compiled_part
def _add_row(target: Floats, factor: float, matrix: Floats, row: int) -> None:
    if factor != 0:
        for k in range(matrix.shape[1]):
            target[k] += factor * matrix[row, k]


@compiled_part
def _place_nonbasic(lp: Lp) -> None:
    """Put each variable outside the basis on the corner that its price belongs to."""
    for j in range(len(lp.z)):
        if lp.slot[j] < 0:
            price, place = lp.price[j], lp.place[j]
            least = 2 * ((price > lp.fall[j] + _OPTIMALITY) + (price > lp.rise[j] + _OPTIMALITY))
            most = 2 * ((price > lp.fall[j] - _OPTIMALITY) + (price > lp.rise[j] - _OPTIMALITY))
            lp.place[j] = place = least if place < least else most if place > most else place
            corner = _corner(lp.lower[j], lp.upper[j], place)
            _add_row(lp.activity, corner - lp.z[j], lp.columns, j)
            lp.z[j] = corner


@compiled_part
def _place_basic(lp: Lp) -> None:
    """Move the basic variables so that the active rows hold with equality."""
    size, residual = lp.counters[_SIZE], lp.work[0]
    for t in range(size):
        residual[t] = lp.b[lp.basis[1, t]] - lp.activity[lp.basis[1, t]]
    for i in range(size):
        step = 0.0
        for t in range(size):
            step += lp.inverse[i, t] * residual[t]
        lp.z[lp.basis[0, i]] += step
        _add_row(lp.activity, step, lp.columns, lp.basis[0, i])


@compiled_part
def _most_infeasible(lp: Lp) -> tuple[int, float]:
    """The basic variable j, or the inactive row n + r, that is furthest off its piece, and how far."""
    n, worst, past, distance = len(lp.z), -1, 0.0, _FEASIBILITY
    for i in range(lp.counters[_SIZE]):
        j = lp.basis[0, i]
        for side in range(-1, 2, 2):
            over = lp.z[j] - _corner(lp.lower[j], lp.upper[j], lp.place[j] + side)
            if side * over > distance:
                worst, past, distance = j, over, side * over
    for r in range(len(lp.b)):
        over = lp.activity[r] - lp.b[r]
        if (-over if lp.y[r] > 0 else over) > distance and lp.slot[n + r] < 0:
            worst, past, distance = n + r, over, abs(over)
    return worst, past


@compiled_part
def _find_direction(lp: Lp, leaving: int, sign: float) -> None:
    """How the active rows' multipliers (`work[0]`) and the prices (`work[1]`) move to mend `leaving`."""
    n, size, dy, dprice = len(lp.z), lp.counters[_SIZE], lp.work[0], lp.work[1]
    for j in range(n):
        dy[j] = dprice[j] = 0.0
    for i in range(size):
        j = lp.basis[0, i]
        factor = -sign * (lp.a[leaving - n, j] if leaving >= n else 1.0 if j == leaving else 0.0)
        if factor != 0:
            for t in range(size):
                dy[t] += factor * lp.inverse[i, t]
    if leaving >= n:
        _add_row(dprice, -sign, lp.a, leaving - n)
    for t in range(size):
        _add_row(dprice, -dy[t], lp.a, lp.basis[1, t])
    for i in range(size):
        dprice[lp.basis[0, i]] = sign if lp.basis[0, i] == leaving else 0.0


@compiled_part
def _next_piece(lower: float, upper: float, place: int, rate: float) -> int:
    """The first piece of any width that a variable meets as its price moves at this rate, or -1."""
    has_below, has_above = lower < 0 and lower < upper, upper > 0 and lower < upper
    if rate > 0:
        return _BELOW if place < _BELOW and has_below else _ABOVE if place < _ABOVE and has_above else -1
    return _ABOVE if place > _ABOVE and has_above else _BELOW if place > _BELOW and has_below else -1


@compiled_part
def _ratio_test(lp: Lp, leaving: int, remaining: float) -> tuple[int, float]:
    """What enters the basis, and the length of the dual step. Variables that it passes are flipped."""
    n, dy, dprice, ratios, queue = len(lp.z), lp.work[0], lp.work[1], lp.work[2], lp.queue
    entering, step = leaving, lp.penalty[leaving - n] if leaving >= n else np.inf
    for t in range(lp.counters[_SIZE]):
        r = lp.basis[1, t]
        ratio = ((lp.penalty[r] if dy[t] > 0 else 0.0) - lp.y[r]) / dy[t]
        if abs(dy[t]) > _PIVOT and ratio < step:
            entering, step = n + r, ratio if ratio > 0 else 0.0
    count = 0
    for j in range(n):
        piece = _next_piece(lp.lower[j], lp.upper[j], lp.place[j], dprice[j])
        if piece >= 0 and abs(dprice[j]) > _PIVOT:
            ratio = ((lp.fall[j] if piece == _BELOW else lp.rise[j]) - lp.price[j]) / dprice[j]
            queue[count], ratios[count] = j, ratio if ratio > 0 else 0.0
            count += ratio < step
    while count:
        first, ratio = 0, ratios[0]
        for k in range(1, count):
            if ratios[k] < ratio or (
                ratios[k] == ratio and abs(dprice[queue[k]]) > abs(dprice[queue[first]])
            ):
                first, ratio = k, ratios[k]
        j = queue[first]
        piece = _next_piece(lp.lower[j], lp.upper[j], lp.place[j], dprice[j])
        beyond = piece + 1 if dprice[j] > 0 else piece - 1
        corner = _corner(lp.lower[j], lp.upper[j], beyond)
        remaining -= dprice[j] * (corner - lp.z[j])
        if remaining <= _FEASIBILITY:
            lp.place[j] = piece
            return j, ratio
        _add_row(lp.activity, corner - lp.z[j], lp.columns, j)
        lp.z[j], lp.place[j] = corner, beyond
        ratios[first] = ratio + (lp.rise[j] - lp.fall[j]) / abs(dprice[j])
        if ratios[first] >= step or _next_piece(lp.lower[j], lp.upper[j], beyond, dprice[j]) < 0:
            count -= 1
            queue[first], ratios[first] = queue[count], ratios[count]
    return entering, step


@compiled_part
def _exchange(lp: Lp, leaving: int, entering: int, sign: float) -> None:
    """Update the basis and its inverse. A row comes in and goes out by way of its slack variable."""
    n, size, inverse, basis, slot = len(lp.z), lp.counters[_SIZE], lp.inverse, lp.basis, lp.slot
    dy, column, entries, out = lp.work[0], lp.work[2], lp.work[3], slot[leaving]
    if leaving >= n:
        for t in range(size):
            inverse[size, t], inverse[t, size] = sign * dy[t], 0.0
        inverse[size, size], basis[1, size], slot[leaving], out = 1.0, leaving - n, size, size
        size += 1
    else:
        slot[leaving] = -1
    for t in range(size):
        entries[t] = (
            lp.columns[entering, basis[1, t]] if entering < n else 1.0 if t == slot[entering] else 0.0
        )
    for i in range(size):
        total = 0.0
        for t in range(size):
            total += inverse[i, t] * entries[t]
        column[i] = total
    for t in range(size):
        entries[t] = inverse[out, t] / column[out]
    column[out] -= 1.0
    for i in range(size):
        if column[i] != 0:
            for t in range(size):
                inverse[i, t] = entries[t] if i == out else inverse[i, t] - column[i] * entries[t]
    if entering < n:
        basis[0, out], slot[entering] = entering, out
    else:
        size -= 1
        gone = slot[entering]
        for t in range(size + 1):
            inverse[out, t] = inverse[size, t]
        for i in range(size):
            inverse[i, gone] = inverse[i, size]
        if out < size:
            basis[0, out] = basis[0, size]
            slot[basis[0, out]] = out
        basis[1, gone] = basis[1, size]
        slot[n + basis[1, gone]] = gone
        slot[entering] = -1
    lp.counters[_SIZE] = size
    lp.counters[_PIVOTS] += 1


@compiled_part
def _iterate(lp: Lp, leaving: int, past: float) -> bool:
    """One dual step. False if it is unbounded, so that the rows cannot all hold."""
    n, sign, dy, was = len(lp.z), 1.0 if past > 0 else -1.0, lp.work[0], 0
    if leaving < n:
        was = lp.place[leaving]
        lp.place[leaving] = was + 1 if past > 0 else was - 1
        corner = _corner(lp.lower[leaving], lp.upper[leaving], lp.place[leaving])
        _add_row(lp.activity, corner - lp.z[leaving], lp.columns, leaving)
        lp.z[leaving] = corner
    _find_direction(lp, leaving, sign)
    entering, step = _ratio_test(lp, leaving, abs(past))
    if step == np.inf:
        if leaving < n:
            lp.place[leaving] = was
        return False
    for t in range(lp.counters[_SIZE]):
        lp.y[lp.basis[1, t]] += step * dy[t]
    for j in range(n):
        lp.price[j] += step * lp.work[1, j]
    if leaving >= n:
        lp.y[leaving - n] += sign * step
    if entering >= n:
        rises = past > 0 if entering == leaving else dy[lp.slot[entering]] > 0
        lp.y[entering - n] = lp.penalty[entering - n] if rises else 0.0
    if entering != leaving:
        _exchange(lp, leaving, entering, sign)
    return True


@compiled_part
def solve(lp: Lp) -> int:
    """OPTIMAL, INFEASIBLE or STALLED. Python calls `solve_each`."""
    if lp.counters[_PIVOTS] >= _PIVOTS_BETWEEN_RESETS:
        _reset(lp)
    _place_nonbasic(lp)
    for _ in range(200 + 20 * len(lp.slot)):
        _place_basic(lp)
        leaving, past = _most_infeasible(lp)
        if leaving < 0:
            return OPTIMAL
        if not _iterate(lp, leaving, past):
            return INFEASIBLE
    lp.counters[_PIVOTS] = _PIVOTS_BETWEEN_RESETS
    return STALLED


@compiled_part
def value(lp: Lp) -> float:
    total = 0.0
    for j in range(len(lp.z)):
        total += lp.z[j] * (lp.rise[j] if lp.z[j] > 0 else lp.fall[j])
    for r in range(len(lp.b)):
        over = lp.activity[r] - lp.b[r]
        total += lp.y[r] * over if over > _FEASIBILITY else 0.0
    return total


@compiled_in_place
def _solve_each(lp: Lp, b: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    for i in range(len(out)):
        for r in range(len(lp.b)):
            lp.b[r] = b[i, r]
        for j in range(len(lp.z)):
            lp.lower[j], lp.upper[j] = lower[i, j], upper[i, j]
        status = solve(lp)
        for j in range(len(lp.z)):
            out[i, j] = lp.z[j] if status == OPTIMAL else np.nan


def solve_each(lp: Lp, b: Floats, lower: Floats, upper: Floats) -> Floats:
    """The optimum for each row of `b`, `lower` and `upper`; NaN where the LP is infeasible or stalls."""
    out = np.empty(lower.shape)
    _solve_each(lp, np.ascontiguousarray(b), np.ascontiguousarray(lower), np.ascontiguousarray(upper), out)
    return out


def optimum(lp: Lp) -> Floats:
    """For the LP's own `b` and box."""
    z: Floats = solve_each(lp, lp.b[None], lp.lower[None], lp.upper[None])[0]
    return z
