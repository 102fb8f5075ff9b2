"""From a linearised power flow to the LP's rows, and the LP steps that the methods take with them."""

from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled
from gridstep.methods.linear.simplex import OPTIMAL, new_lp, solve
from gridstep.model.arrays import Floats, Ints

_NO_EFFECT = 1e-9


class Frame(NamedTuple):
    """The LP's variables are z = (x − rest) / span, and its limits are counted as excesses."""

    rest: Floats
    span: Floats
    rise: Floats
    fall: Floats
    """The objective's slopes in z, above 0 and below it."""
    offset: float
    """The objective at z = 0."""
    lower: Floats
    upper: Floats
    excess_weight: Floats
    """The limits on the quantities, and their weights."""


class Rows(NamedTuple):
    """a·z ≤ b for each limit that some setting in the box would break."""

    a: Floats
    b: Floats
    length: Floats
    """The excess for each unit of a·z − b."""
    quantity: Ints
    per_quantity: Floats
    """The change in a·z for each unit of the quantity: negative for a lower limit."""
    limit: Floats


@compiled
def find_rows(
    frame: Frame, setting: Floats, quantities: Floats, gradient: Floats, lower: Floats, upper: Floats
) -> Rows:
    span, rest, n = frame.span, frame.rest, len(setting)
    middle, reach = (lower + upper) / 2 - setting, (upper - lower) / 2
    found, count = np.empty((2 * len(quantities), 2), np.int64), 0
    for q in range(len(quantities)):
        if frame.lower[q] > -np.inf or frame.upper[q] < np.inf:
            centre, swing = quantities[q], 0.0
            for k in range(n):
                centre += gradient[q, k] * middle[k]
                swing += abs(gradient[q, k]) * reach[k]
            for sign, limit in ((1, frame.upper[q]), (-1, frame.lower[q])):
                if swing > _NO_EFFECT and sign * (centre - limit) + swing > 0:
                    found[count, 0], found[count, 1] = q, sign
                    count += 1

    a, b, length = np.empty((count, n)), np.empty(count), np.empty(count)
    rows = Rows(a, b, length, found[:count, 0].copy(), np.empty(count), np.empty(count))
    for r in range(count):
        q, sign = found[r, 0], found[r, 1]
        at_rest, square = quantities[q], 0.0
        for k in range(n):
            at_rest += gradient[q, k] * (rest[k] - setting[k])
            square += (gradient[q, k] * span[k]) ** 2
        scale = sign / np.sqrt(square)
        for k in range(n):
            a[r, k] = gradient[q, k] * span[k] * scale
        rows.limit[r] = frame.upper[q] if sign > 0 else frame.lower[q]
        b[r], length[r] = (rows.limit[r] - at_rest) * scale, frame.excess_weight[q] / abs(scale)
        rows.per_quantity[r] = scale
    return rows


@compiled
def best_step(
    frame: Frame,
    setting: Floats,
    quantities: Floats,
    gradient: Floats,
    lower: Floats,
    upper: Floats,
    penalty: float,
) -> tuple[Floats, float, float]:
    """The LP's optimum in a box, and by how much it lowers the objective and the summed excess.

    The gains are NaN if the LP stalls.
    """
    rest, span, n = frame.rest, frame.span, len(setting)
    rows = find_rows(frame, setting, quantities, gradient, lower, upper)
    lp = new_lp(
        rows.a,
        rows.b,
        penalty * rows.length,
        frame.rise,
        frame.fall,
        (lower - rest) / span,
        (upper - rest) / span,
    )
    saving = 0.0 if solve(lp) == OPTIMAL else np.nan
    target, was, relief = np.empty(n), (setting - rest) / span, 0.0
    for k in range(n):
        z = lp.z[k]
        target[k] = (
            lower[k]
            if z <= lp.lower[k] + 1e-12
            else upper[k]
            if z >= lp.upper[k] - 1e-12
            else rest[k] + z * span[k]
        )
        saving += frame.rise[k] * (max(was[k], 0.0) - max(z, 0.0))
        saving += frame.fall[k] * (min(was[k], 0.0) - min(z, 0.0))
    for r in range(len(rows.b)):
        before = after = -rows.b[r]
        for k in range(n):
            before += rows.a[r, k] * was[k]
            after += rows.a[r, k] * lp.z[k]
        relief += rows.length[r] * (max(before, 0.0) - max(after, 0.0))
    return target, saving, relief


@compiled
def corrected(
    frame: Frame,
    rows: Rows,
    settings: Floats,
    quantities: Floats,
    lower: Floats,
    upper: Floats,
    penalty: float,
) -> Floats:
    """For each setting, the LP's optimum once the rows are moved to agree with that setting's power flow.

    `lower` and `upper` hold a box for each setting.
    """
    rest, span, n = frame.rest, frame.span, settings.shape[1]
    lp = new_lp(
        rows.a, rows.b.copy(), penalty * rows.length, frame.rise, frame.fall, np.zeros(n), np.zeros(n)
    )
    out, z = settings.copy(), np.zeros(n)
    for i in range(len(settings)):
        if np.isnan(quantities[i, 0]):
            continue
        for k in range(n):
            z[k] = (settings[i, k] - rest[k]) / span[k]
            lp.lower[k], lp.upper[k] = (lower[i, k] - rest[k]) / span[k], (upper[i, k] - rest[k]) / span[k]
        for r in range(len(rows.b)):
            total = (rows.limit[r] - quantities[i, rows.quantity[r]]) * rows.per_quantity[r]
            for k in range(n):
                total += rows.a[r, k] * z[k]
            lp.b[r] = total
        if solve(lp) == OPTIMAL:
            for k in range(n):
                out[i, k] = min(max(rest[k] + lp.z[k] * span[k], lower[i, k]), upper[i, k])
    return out
