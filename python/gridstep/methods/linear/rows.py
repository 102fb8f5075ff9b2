"""From a linearised power flow to the LP's rows, and the LP steps that the methods take with them."""

from typing import NamedTuple

import numpy as np

from gridstep.methods.linear.simplex import new_lp, optimum, solve_each
from gridstep.methods.monitoring import Tangent
from gridstep.model.arrays import Floats, Ints

_NO_EFFECT = 1e-9
_SIDES = np.array([1.0, -1.0])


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
        x, hair = self.rest + z * self.span, 1e-12 * self.span
        return np.where(x <= lower + hair, lower, np.where(x >= upper - hair, upper, x))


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


def find_rows(frame: Frame, point: Tangent, lower: Floats, upper: Floats) -> Rows:
    gradient, values, limits = point.gradient, point.quantities[point.rows], frame.limits[:, point.rows]
    centre = values + gradient @ ((lower + upper) / 2 - point.setting)
    swing = np.abs(gradient) @ (upper - lower) / 2
    side, row = np.nonzero((_SIDES[:, None] * (limits - centre) < swing) & (swing > _NO_EFFECT))
    a, limit, quantity = gradient[row] * frame.span, limits[side, row], point.rows[row]
    norm = np.sqrt(np.einsum("ij,ij->i", a, a))
    scale = _SIDES[side] / norm
    a *= scale[:, None]
    b = (limit - values[row]) * scale + a @ frame.scaled(point.setting)
    return Rows(a, b, frame.excess_weight[quantity] * norm, quantity, scale, limit)


def best_step(
    frame: Frame, point: Tangent, lower: Floats, upper: Floats, penalty: float
) -> tuple[Floats, float, float]:
    """The LP's optimum in a box, and by how much it lowers the objective and the summed excess.

    All are NaN if the LP stalls.
    """
    rows, box = find_rows(frame, point, lower, upper), (frame.scaled(lower), frame.scaled(upper))
    z = optimum(new_lp(rows.a, rows.b, penalty * rows.length, frame.fall, frame.rise, *box))
    both = np.array([frame.scaled(point.setting), z])
    objectives = np.maximum(both * frame.fall, both * frame.rise).sum(axis=1)
    excesses = np.maximum(both @ rows.a.T - rows.b, 0.0) @ rows.length
    return frame.settings(z, lower, upper), objectives[0] - objectives[1], excesses[0] - excesses[1]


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
