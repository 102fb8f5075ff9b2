"""The limits after an outage: those that last, and the temporary ones that hold until the curative moves."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from gridstep.errors import Fault, InputError
from gridstep.grid.stated_limits import band_faults
from gridstep.grid.watchlist import DEFAULTS, Watchlist

TEMPORARY = {
    "min_vm_pu": "temporary_min_vm_pu",
    "max_vm_pu": "temporary_max_vm_pu",
    "max_loading_percent": "temporary_loading_percent",
}
"""For each lasting limit, the key of its temporary one."""

_KEYS = (*DEFAULTS, *TEMPORARY.values())


def check_limits(limits: Mapping[str, float]) -> None:
    if not isinstance(limits, Mapping):
        raise InputError(Fault(f"must map {', '.join(_KEYS)} to numbers", field="outage_limits"))
    faults = [f"{name!r} is none of {', '.join(_KEYS)}" for name in limits if name not in _KEYS]
    faults += [
        f"{name} must be a positive number, not {value!r}"
        for name, value in limits.items()
        if isinstance(value, bool) or not (isinstance(value, Real) and float(value) > 0)
    ]
    faults = faults or [
        f"{brief} ({limits[brief]:g}) is tighter than {lasting} ({limits[lasting]:g}), which holds for longer"
        for lasting, brief in TEMPORARY.items()
        if {lasting, brief} <= limits.keys()
        and (limits[brief] - limits[lasting]) * (-1 if lasting.startswith("min") else 1) < 0
    ]
    if faults:
        raise InputError(Fault(message, field="outage_limits") for message in faults)


def check_order(watchlist: Watchlist) -> None:
    buses = watchlist.is_bus
    index, nodes = watchlist.index[buses], watchlist.quantities[buses, 0]
    lower, upper = watchlist.lower[buses], watchlist.upper[buses]
    if faults := band_faults(index, nodes, lower, upper, "after an outage, "):
        raise InputError(faults)


def temporary_limits(watchlist: Watchlist, limits: Mapping[str, float]) -> Watchlist:
    """The same entries with no limits but the temporary ones that are given."""
    unlimited = np.full(len(watchlist.index), np.inf)
    given = {lasting: limits[brief] for lasting, brief in TEMPORARY.items() if brief in limits}
    return replace(watchlist, lower_after_outage=-unlimited, upper_after_outage=unlimited).after_outage(given)
