"""The mixed-integer problem, linearised at one power flow."""

from collections.abc import Sequence

import numpy as np

from gridstep.engines.protocol import Linearisation
from gridstep.methods.linear.rows import Rows, find_rows
from gridstep.methods.linear.simplex import WATCHED, Lp, new_lp
from gridstep.methods.problem import Problem
from gridstep.model.arrays import Floats, Ints
from gridstep.model.limits import TOLERANCE
from gridstep.model.variables import Candidates

_CUTS_PER_POINT = 20


class LinearModel:
    """The limits as linearised at `point`, over the given candidates.

    Each of the `cuts` is another linearisation, and adds the limits that it breaks most. That shows the
    model what one tangent cannot, such as a current that grows at right angles to the present one.
    """

    def __init__(
        self,
        problem: Problem,
        candidates: Candidates,
        point: Linearisation,
        cuts: Sequence[Rows],
        known: set[int],
    ) -> None:
        self.problem, self.candidates, self._known = problem, candidates, known
        self.frame = frame = problem.frame_at(point)
        shift = (frame.rest - problem.frame.rest) / frame.span
        parts = [find_rows(frame, *point, candidates.lower, candidates.upper)]
        parts += [cut._replace(b=cut.b - cut.a @ shift) for cut in cuts]
        self.rows = Rows(*map(np.concatenate, zip(*parts, strict=True))) if cuts else parts[0]
        self._levels = np.sort(candidates.levels, axis=1)  # NaN sorts last
        self.levels = np.ascontiguousarray(self.scaled(self._levels.T).T)
        self.counts = candidates.counts.astype(np.int64)

    def limits_that_matter(self, lp: Lp) -> Ints:
        """The rows that the LP watches, and those of the quantities that earlier models needed."""
        needed = np.flatnonzero(np.isin(self.rows.quantity, list(self._known)))
        return np.union1d(lp.limits[: lp.counters[WATCHED]], needed)

    def remember(self, limits: Ints) -> None:
        self._known.update(self.rows.quantity[limits].tolist())

    def scaled(self, settings: Floats) -> Floats:
        return (settings - self.frame.rest) / self.frame.span

    def settings(self, z: Floats) -> Floats:
        """The settings for a batch of solutions, each stepwise control exactly on its level."""
        frame, candidates = self.frame, self.candidates
        x = np.clip(frame.rest + z * frame.span, candidates.lower, candidates.upper)
        slots = ((self._levels[:, :-1] + self._levels[:, 1:]) / 2 < x[:, :, None]).sum(axis=2)
        return np.where(candidates.stepwise, self._levels[np.arange(len(self.counts)), slots], x)

    def lp(self, overshoot: Floats, *, elastic: bool) -> Lp:
        """The relaxation, each limit moved out by its overshoot. Elastic limits may break, at a price."""
        frame, candidates, rows = self.frame, self.candidates, self.rows
        penalty = rows.length * (self.problem.penalty if elastic else np.inf)
        box = self.scaled(candidates.lower), self.scaled(candidates.upper)
        return new_lp(rows.a, rows.b + overshoot, penalty, frame.rise, frame.fall, *box)

    def pessimism(self, settings: Floats, quantities: Floats) -> Floats:
        """[setting, row]: how much nearer the limit the model puts a setting than its flow does."""
        rows = self.rows
        actual = (quantities[:, rows.quantity] - rows.limit) * rows.per_quantity
        pessimism: Floats = self.scaled(settings) @ rows.a.T - rows.b - actual
        return pessimism


def cuts_at(problem: Problem, point: Linearisation) -> Rows:
    candidates = problem.variables.candidates
    rows = find_rows(problem.frame, *point, candidates.lower, candidates.upper)
    excess = problem.limits.excess(point.quantities)[rows.quantity]
    broken = np.flatnonzero(
        (excess > TOLERANCE) & ((point.quantities[rows.quantity] - rows.limit) * rows.per_quantity > 0)
    )
    # Voltages are nearly linear and break in crowds, so the loadings come first.
    worst = broken[
        np.lexsort((-excess[broken], problem.limits.is_voltage[rows.quantity[broken]]))[:_CUTS_PER_POINT]
    ]
    return Rows._make(part[worst] for part in rows)
