"""Which limits are linearised: those that have come near their bounds. Few ever do on a large grid."""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.limits import Limits
from gridstep.physics.protocol import Engine

_NEAR = 0.1
"""As an excess: 0.01 pu of voltage, or 10 points of loading."""
_GRADIENT_VALUES = 500_000
"""Past this size of the gradient, a limit is only taken in once it is broken."""


class Tangent(NamedTuple):
    """A power flow, and the derivatives of its monitored quantities."""

    setting: Floats
    quantities: Floats
    rows: Ints
    """The quantity of each row of the gradient, ascending."""
    gradient: Floats


class Monitor:
    """The monitored quantities of one problem. They only ever become more."""

    def __init__(self, engine: Engine, limits: Limits, couplings: Couplings | None, always: Ints) -> None:
        self._engine, self._limits, self._couplings = engine, limits, couplings
        self._ignored = np.ones(len(limits.lower), bool)
        self._take_in(always)

    def _take_in(self, quantities: Ints) -> None:
        self._ignored[quantities] = False
        self.rows = self._own_rows = np.flatnonzero(~self._ignored)
        if self._couplings is not None:
            first = len(self._ignored) - len(self._couplings.lower)
            self._own_rows = self.rows[self.rows < first]
            self._coupling_rows = self._couplings.matrix[self.rows[self.rows >= first] - first].toarray()

    def notice(self, quantities: Floats) -> None:
        """Monitor every limit that one of a batch of power flows breaks."""
        limits = self._limits
        past = (quantities.max(axis=0) > limits.upper) | (quantities.min(axis=0) < limits.lower)
        broken = np.flatnonzero(past & self._ignored)
        if len(broken):
            self._take_in(broken)

    def linearise(self, setting: Floats) -> Tangent | None:
        if (point := self._engine.linearise(setting, self._own_rows)) is None:
            return None
        quantities, couplings = point.quantities, self._couplings
        if couplings is not None:
            quantities = np.append(quantities, couplings.matrix @ setting)
        excess = self._limits.excess(quantities)
        if len(near := np.flatnonzero((excess > -_NEAR) & self._ignored)):
            room = max(_GRADIENT_VALUES // max(len(setting), 1) - len(self.rows), (excess[near] >= 0).sum())
            if room:
                self._take_in(near[np.argsort(-excess[near], kind="stable")[:room]])
                return self.linearise(setting)
        gradient = point.gradient if couplings is None else np.vstack([point.gradient, self._coupling_rows])
        return Tangent(point.setting, quantities, self.rows, gradient)
