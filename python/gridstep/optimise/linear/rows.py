"""From a linearised power flow to the LP's rows, and the LP steps that the methods take with them."""

from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled_in_place
from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.linear.simplex import new_lp, optimum, solve_each
from gridstep.optimise.monitoring import Tangent

_NO_EFFECT = 1e-9


class Frame(NamedTuple):
    """The LP's variables are z = (x − rest) / span, and its limits are counted as excesses."""

    rest: Floats
    span: Floats
    fall: Floats
    rise: Floats
    """The objective's slopes in z, below 0 and above it."""
    offset: float
    """The objective at z = 0."""
    limits: Floats
    """[2, quantity]: the upper limits, and the lower ones."""
    excess_weight: Floats

    def scaled(self, settings: Floats) -> Floats:
        return (settings - self.rest) / self.span

    def settings(self, z: Floats, lower: Floats, upper: Floats) -> Floats:
        """Within the box, and exactly on its sides where z is."""
        x, margin = self.rest + z * self.span, 1e-12 * self.span
        return np.where(x <= lower + margin, lower, np.where(x >= upper - margin, upper, x))


class Rows(NamedTuple):
    """a·z ≤ b for each monitored limit that some setting in the box would break."""

    a: Floats
    b: Floats
    length: Floats
    """The excess for each unit of a·z − b."""
    quantity: Ints
    per_quantity: Floats
    """The change in a·z for each unit of the quantity: negative for a lower limit."""
    limit: Floats

    def past_limit(self, quantities: Floats) -> Floats:
        """What a·z − b should be by one power flow, or by a batch."""
        past: Floats = (quantities[..., self.quantity] - self.limit) * self.per_quantity
        return past


@compiled_in_place
def _fill_rows(frame: Frame, point: Tangent, lower: Floats, upper: Floats, rows: Rows) -> int:
    """Those of the upper limits come first. Returns how many there are."""
    gradient, setting, count = point.gradient, point.setting, 0
    for side in range(2):
        sign = 1.0 - 2 * side
        for row in range(len(gradient)):
            quantity = point.rows[row]
            room = frame.limits[side, quantity] - point.quantities[quantity]
            if sign * room == np.inf:
                continue
            to_centre = swing = to_rest = square = 0.0
            for k in range(len(setting)):
                slope = gradient[row, k]
                to_centre += slope * ((lower[k] + upper[k]) / 2 - setting[k])
                swing += abs(slope) * (upper[k] - lower[k]) / 2
                to_rest += slope * (frame.rest[k] - setting[k])
                square += (slope * frame.span[k]) ** 2
            if sign * (room - to_centre) < swing and swing > _NO_EFFECT:
                scale = sign / np.sqrt(square)
                for k in range(len(setting)):
                    rows.a[count, k] = gradient[row, k] * frame.span[k] * scale
                rows.b[count] = (room - to_rest) * scale
                rows.length[count] = frame.excess_weight[quantity] * np.sqrt(square)
                rows.quantity[count], rows.per_quantity[count] = quantity, scale
                rows.limit[count] = frame.limits[side, quantity]
                count += 1
    return count


def find_rows(frame: Frame, point: Tangent, lower: Floats, upper: Floats) -> Rows:
    most = 2 * len(point.rows)
    a, quantity = np.empty((most, len(lower))), np.empty(most, np.int64)
    rows = Rows(a, np.empty(most), np.empty(most), quantity, np.empty(most), np.empty(most))
    count = _fill_rows(frame, point, lower, upper, rows)
    return Rows._make([part[:count] for part in rows])


@compiled_in_place
def _gains(frame: Frame, rows: Rows, was: Floats, z: Floats) -> tuple[float, float]:
    """By how much a move from `was` to `z` lowers the objective and the summed excess."""
    saving = relief = 0.0
    for k in range(len(z)):
        saving += was[k] * (frame.rise[k] if was[k] > 0 else frame.fall[k])
        saving -= z[k] * (frame.rise[k] if z[k] > 0 else frame.fall[k])
    for r in range(len(rows.b)):
        before = after = -rows.b[r]
        for k in range(len(z)):
            before += rows.a[r, k] * was[k]
            after += rows.a[r, k] * z[k]
        relief += rows.length[r] * ((before if before > 0 else 0.0) - (after if after > 0 else 0.0))
    return saving, relief


def best_step(
    frame: Frame, point: Tangent, lower: Floats, upper: Floats, penalty: float
) -> tuple[Floats, float, float]:
    """The LP's optimum in a box, and by how much it lowers the objective and the summed excess.

    The optimum and the saving are NaN if the LP stalls.
    """
    rows, box = find_rows(frame, point, lower, upper), (frame.scaled(lower), frame.scaled(upper))
    z = optimum(new_lp(rows.a, rows.b, penalty * rows.length, frame.fall, frame.rise, *box))
    return frame.settings(z, lower, upper), *_gains(frame, rows, frame.scaled(point.setting), z)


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

    `lower` and `upper` hold a box for each setting. A setting whose flow has diverged stays as it is.
    """
    converged, empty = ~np.isnan(quantities[:, :1]), np.empty((2, len(frame.rest)))
    b = np.where(converged, frame.scaled(settings) @ rows.a.T - rows.past_limit(quantities), rows.b)
    lp = new_lp(rows.a, rows.b.copy(), penalty * rows.length, frame.fall, frame.rise, *empty)
    z = solve_each(lp, b, frame.scaled(lower), frame.scaled(upper))
    return np.where(converged & ~np.isnan(z), frame.settings(z, lower, upper), settings)
