"""Limits on the voltage angle across a branch, as MATPOWER cases state them."""

from collections.abc import Iterator

import numpy as np

from gridstep.errors import Fault, InputError
from gridstep.grid.columns import names, numbers
from gridstep.grid.internals import Internals, Net
from gridstep.grid.ratings import ENDS
from gridstep.model.arrays import Floats
from gridstep.solving.tables import Row

_BRANCHES = ("line", "trafo", "impedance")
_TOLERANCE_DEGREE = 1e-4


def _stated_degree(net: Net, element: str) -> Floats:
    table = net[element]
    try:
        limits = [numbers(table, "min_angle_degree", -np.inf), numbers(table, "max_angle_degree", np.inf)]
    except (TypeError, ValueError) as error:
        raise InputError(Fault(f"the angle limits must be numbers: {error}", element=element)) from error
    if len(crossed := table.index[limits[0] > limits[1]]):
        raise InputError(
            Fault("is above max_angle_degree", element=f"{element} {index}", field="min_angle_degree")
            for index in crossed
        )
    return np.column_stack(limits)


def _limited(net: Net, internals: Internals, element: str) -> Floats:
    """[row, 2] in degrees. A branch that is dead, or open at one end, has no limits."""
    limits, branches = _stated_degree(net, element), internals.branches[element][:, 0]
    joins = branches >= 0
    for end, buses in zip(ENDS[element], (internals.from_bus, internals.to_bus), strict=True):
        joins[joins] = buses[branches[joins]] == internals.nodes(net[element][f"{end.side}_bus"])[joins]
    limits[~joins] = -np.inf, np.inf
    return limits


def angle_limits(net: Net, internals: Internals) -> Floats:
    """As `Network.angle_limits`."""
    limits = np.tile([-np.inf, np.inf], (len(internals.from_bus), 1))
    for element in internals.branches.keys() & _BRANCHES:
        branches = internals.branches[element][:, 0]
        limits[branches[branches >= 0]] = np.radians(_limited(net, internals, element))[branches >= 0]
    return limits


def angle_violations(solved: Net, internals: Internals) -> Iterator[Row]:
    """In a net that `runpp` has solved."""
    for element in filter(internals.branches.__contains__, _BRANCHES):
        table, limits = solved[element], _limited(solved, internals, element)
        start, end = (solved.res_bus["va_degree"][table[f"{e.side}_bus"]].to_numpy() for e in ENDS[element])
        angle = (start - end + 180) % 360 - 180
        allowed = np.clip(angle, *limits.T)
        for i in np.flatnonzero(np.abs(angle - allowed) > _TOLERANCE_DEGREE).tolist():
            yield element, int(table.index[i]), "angle_degree", angle[i], allowed[i], names(table)[i], None
