"""The reactive range of units, from their limit columns and their capability curves."""

from typing import Any

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import stated
from gridstep.grid.internals import Net


class Capability:
    """Of one table's rows. As in pandapower, a curve overrules the columns, and `scaling` plays no part."""

    def __init__(self, net: Net, element: str) -> None:
        table, curves = net[element], net.get("q_capability_characteristic")
        self._lower = stated(net, element, "min_q_mvar", -np.inf)
        self._upper = stated(net, element, "max_q_mvar", np.inf)
        self.has_curve = (stated(net, element, "reactive_capability_curve", 0.0) != 0) & (curves is not None)
        self._curves: list[tuple[Any, ...]] = []
        for row in np.flatnonzero(self.has_curve).tolist():
            column = "id_q_capability_characteristic"
            if np.isnan(key := stated(net, element, column)[row]) or key not in curves.index:
                message = "is not in q_capability_characteristic"
                raise InputError(Fault(message, element=f"{element} {table.index[row]}", field=column))
            self._curves.append(
                (row, *curves.loc[int(key), ["q_min_characteristic", "q_max_characteristic"]])
            )
        self.is_limited = self.has_curve | np.isfinite(self._lower) | np.isfinite(self._upper)

    def at(self, p_mw: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest reactive power, for the rows' active powers or a batch of them."""
        if not self._curves:
            return self._lower, self._upper
        lower, upper = (np.broadcast_to(side, p_mw.shape).copy() for side in (self._lower, self._upper))
        for row, least, most in self._curves:
            lower[..., row], upper[..., row] = least(p_mw[..., row]), most(p_mw[..., row])
        return lower, upper
