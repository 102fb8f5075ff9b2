"""What the values of a watchlist say of a power flow, and of two that should be the same."""

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.internals import COLLAPSED_PU
from gridstep.grid.watchlist import Watchlist

_AGREEMENT = 10
"""Two power flows must match within this many tolerances. The model and `runpp` do to a hundredth of one."""


def operates(watchlist: Watchlist, values: Floats) -> bool:
    """Whether a power flow has converged, and on the upper branch of the voltage curve."""
    return not (np.isnan(values).all() or (values[watchlist.is_bus] < COLLAPSED_PU).any())


def within(watchlist: Watchlist, values: Floats) -> bool:
    """Whether it operates, and keeps every limit."""
    return operates(watchlist, values) and not (watchlist.excess(values) > 1).any()


def dead_on_one_side(watchlist: Watchlist, ours: Floats, theirs: Floats) -> Bools:
    """A branch without current may count as dead or as live."""
    is_idle = watchlist.is_loading & (np.fmax(ours, theirs) <= _AGREEMENT * watchlist.tolerance)
    differs: Bools = (np.isnan(ours) != np.isnan(theirs)) & ~is_idle
    return differs


def disagreement(watchlist: Watchlist, ours: Floats, theirs: Floats) -> str | None:
    """Where two converged power flows differ, in words."""
    difference = np.nan_to_num(np.abs(ours - theirs) / watchlist.tolerance)
    difference[dead_on_one_side(watchlist, ours, theirs)] = np.inf
    if difference.max() <= _AGREEMENT:
        return None
    i = difference.argmax()
    by_runpp, modelled = (
        "dead" if np.isnan(values[i]) else f"at {values[i]:.6f}" for values in (theirs, ours)
    )
    return f"{watchlist.element[i]} {watchlist.index[i]} is {by_runpp} by runpp and {modelled} in the model"
