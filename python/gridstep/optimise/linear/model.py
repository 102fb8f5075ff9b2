"""The mixed-integer problem, linearised at one power flow."""

from collections.abc import Sequence

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.limits import TOLERANCE
from gridstep.core.variables import Candidates
from gridstep.optimise.linear.milp import Milp
from gridstep.optimise.linear.rows import Rows, find_rows
from gridstep.optimise.monitoring import Tangent
from gridstep.optimise.problem import Problem

_CUTS_PER_POINT = 20


class LinearModel:
    """The limits as linearised at `point`, over those of the candidates that can still move.

    Each of the `cuts` is another linearisation, and adds the limits that it breaks most. That shows the
    model what one tangent cannot, such as a current that grows at right angles to the present one.
    """

    def __init__(
        self, problem: Problem, candidates: Candidates, point: Tangent, cuts: Sequence[Rows]
    ) -> None:
        self.frame = frame = problem.frame_at(point)
        shift = (frame.rest - problem.frame.rest) / frame.span
        parts = [find_rows(frame, point, candidates.lower, candidates.upper)]
        parts += [cut._replace(b=cut.b - cut.a @ shift) for cut in cuts]
        self.rows = rows = Rows(*map(np.concatenate, zip(*parts, strict=True))) if cuts else parts[0]
        self._candidates, self._levels = candidates, np.sort(candidates.levels, axis=1)  # NaN sorts last
        self._free = free = np.flatnonzero(candidates.lower < candidates.upper)
        lower, upper = frame.scaled(candidates.lower), frame.scaled(candidates.upper)
        fixed, variables = np.where(lower < upper, 0.0, lower), problem.variables
        listed = (variables.price > 0) | (variables.price_up > 0) | (not problem.objective.movement_only)
        self.offset = frame.offset + float(np.maximum(fixed * frame.fall, fixed * frame.rise).sum())
        """The objective less the cost in a `Milp`."""
        self._milp = Milp(
            rows.a.take(free, axis=1),
            rows.b - rows.a @ fixed,
            problem.penalty * rows.length,
            frame.fall[free],
            frame.rise[free],
            lower[free],
            upper[free],
            np.ascontiguousarray(frame.scaled(self._levels.T).T[free]),
            candidates.counts[free].astype(np.int64),
            listed[free],
        )

    def milp(self, overshoot: Floats, *, elastic: bool) -> Milp:
        """Each limit moved out by its overshoot. Elastic limits may break, at a price."""
        penalty = self._milp.penalty if elastic else np.full(len(overshoot), np.inf)
        return self._milp._replace(b=self._milp.b + overshoot, penalty=penalty)

    def scaled(self, setting: Floats) -> Floats:
        return self.frame.scaled(setting)[self._free]

    def settings(self, z: Floats) -> Floats:
        """The settings for a batch of solutions, each stepwise variable exactly on its level."""
        candidates, whole = self._candidates, np.zeros((len(z), len(self._levels)))
        whole[:, self._free] = z
        x = self.frame.settings(whole, candidates.lower, candidates.upper)
        slots = np.zeros(x.shape, np.int64)
        for middle in (self._levels[:, :-1] + self._levels[:, 1:]).T / 2:
            slots += middle < x
        return np.where(candidates.stepwise, self._levels[np.arange(len(self._levels)), slots], x)

    def error(self, settings: Floats, quantities: Floats) -> Floats:
        """[setting, row]: the linearisation error, positive where the model is stricter than the flow."""
        rows = self.rows
        error: Floats = self.frame.scaled(settings) @ rows.a.T - rows.b - rows.past_limit(quantities)
        return error


def cuts_at(problem: Problem, point: Tangent) -> Rows:
    candidates = problem.variables.candidates
    rows = find_rows(problem.frame, point, candidates.lower, candidates.upper)
    excess = rows.past_limit(point.quantities) * rows.length
    broken = np.flatnonzero(excess > TOLERANCE)
    # Voltages are nearly linear and break in crowds, so the loadings come first.
    worst = np.lexsort((-excess[broken], problem.limits.is_voltage[rows.quantity[broken]]))
    return Rows._make(part[broken[worst[:_CUTS_PER_POINT]]] for part in rows)
