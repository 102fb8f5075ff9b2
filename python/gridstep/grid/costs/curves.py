"""A net's `poly_cost` and `pwl_cost` as cost curves over MW and Mvar."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.objective import CostCurve, Costs
from gridstep.errors import Fault
from gridstep.grid.internals import Net

ELEMENTS = ("ext_grid", "gen", "sgen", "load", "storage")

_TERM = re.compile(r"c([pq])(\d+)_eur(_per_m(w|var)\d*)?")
"""pandapower's columns end at the square. `cp3_eur_per_mw3` and so on go on from there."""
_SAME_SLOPE = 1e-4
"""Case files round their points, which can make a straight line fall by this share of its price."""


class _Unusable(Exception):
    """(the column, what is wrong with it)"""


def _polynomials(row: Mapping[str, Any]) -> Iterator[tuple[str, CostCurve]]:
    terms: dict[str, dict[int, float]] = {"p": {}, "q": {}}
    for column, cell in row.items():
        if (match := _TERM.fullmatch(str(column))) and not (int(match[2]) > 2 and pd.isna(cell)):
            value = float(pd.to_numeric([cell], errors="coerce")[0])
            if not np.isfinite(value):
                raise _Unusable(column, f"a finite number is needed, not {cell!r}")
            terms[match[1]] |= {int(match[2]): value} if value else {}
    for power, given in terms.items():
        if given or (power == "p" and not terms["q"]):
            yield power, CostCurve(tuple(given.get(i, 0.0) for i in range(max(given, default=0) + 1)))


def _piecewise(row: Mapping[str, Any]) -> Iterator[tuple[str, CostCurve]]:
    """As in pandapower, the first piece runs through the origin, unless `offset_eur` says where it starts."""
    if (power := row.get("power_type", "p")) not in ("p", "q"):
        raise _Unusable("power_type", f"must be 'p' or 'q', not {power!r}")
    try:
        start, end, slope = np.array(row.get("points"), float, ndmin=2).T
        first = start[0] * slope[0] if pd.isna(row.get("offset_eur")) else float(row["offset_eur"])
    except (TypeError, ValueError) as error:
        raise _Unusable("points", "must be a list of [from, to, price], all numbers") from error
    if not np.isfinite([*start, *slope, first]).all() or not (start <= end).all():
        raise _Unusable("points", "each piece needs a finite start, an end that is no lower, and a price")
    if not np.allclose(start[1:], end[:-1], rtol=1e-9, atol=1e-9):
        raise _Unusable("points", "each piece must start where the one before it ends")
    rises = np.diff(slope)
    if (falls := rises < -_SAME_SLOPE * np.abs(slope).max()).any():
        raise _Unusable("points", f"the cost must be convex, but its price falls at {start[1:][falls][0]:g}")
    kinks = zip(start[1:][rises > 0].tolist(), rises[rises > 0].tolist(), strict=True)
    yield power, CostCurve((first - start[0] * slope[0], slope[0]), tuple(kinks))


def _objection(net: Net, element: Any, index: Any) -> str | None:
    if element not in (*ELEMENTS, "dcline") or index not in net[element].index:
        return f"there is no {element} {index} that could have a cost"
    return None


def read_costs(net: Net, units: pd.DataFrame, faults: list[Fault]) -> tuple[Costs, Costs]:
    """Of the units' active and reactive power. Costs of other elements do not count, as in pandapower."""
    place = {owner: i for i, owner in enumerate(zip(units["element"], units["index"], strict=True))}
    curves: dict[str, dict[int, CostCurve]] = {"p": {}, "q": {}}
    earlier = len(faults)
    for table, read in (("pwl_cost", _piecewise), ("poly_cost", _polynomials)):
        rows = net.get(table, pd.DataFrame())
        for number, row in zip(rows.index, rows.to_dict("records"), strict=True):
            owner, label = (row.get("et"), row.get("element")), f"{table} {number}"
            if why := _objection(net, *owner):
                faults.append(Fault(why, element=label))
                continue
            try:
                found = dict(read(row)) if owner in place else {}
            except _Unusable as error:
                faults.append(Fault(error.args[1], element=label, field=error.args[0]))
                continue
            if owner[0] == "dcline" and "q" in found:
                faults.append(Fault("a DC line's reactive power cannot have a cost", element=label))
            if any(place[owner] in curves[power] for power in found):
                faults.append(Fault(f"{owner[0]} {owner[1]} has a cost already", element=label))
            for power, curve in found.items():
                curves[power][place[owner]] = curve
    if not any(curves.values()) and len(faults) == earlier:
        faults.append(
            Fault("no ext_grid, gen or controllable unit in service has a cost", element="poly_cost")
        )
    return Costs.of(len(units), curves["p"].items()), Costs.of(len(units), curves["q"].items())
