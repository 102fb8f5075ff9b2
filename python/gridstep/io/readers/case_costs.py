"""Turn a case's costs into `poly_cost` and `pwl_cost`."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError

PIECEWISE, POLYNOMIAL = 1, 2


@dataclass(frozen=True)
class Cost:
    """`values` are a polynomial's coefficients, highest first, or power, cost, power, cost and so on."""

    table: str  # gen or dcline
    number: int
    model: float
    values: list[float]
    power_type: str = "p"
    row: int | None = None

    @property
    def points(self) -> list[tuple[float, float]]:
        """A point that is repeated, as some files do to fill a row, counts once."""
        return list(dict.fromkeys(zip(self.values[::2], self.values[1::2], strict=True)))


class Place(NamedTuple):
    """Where a unit of the case stands in the net."""

    element: str
    number: int


def add_costs(net: pandapowerNet, costs: list[Cost], generators: dict[int, Place]) -> None:
    costs = [_constant_if_one_point(cost) for cost in costs]
    faults = [
        Fault(why, row=cost.row, element=f"{cost.table} {cost.number}", field="cost")
        for cost in costs
        if (why := _flaw(cost))
    ]
    if faults:
        raise InputError(faults)
    polynomials: dict[Place, dict[str, object]] = {}
    piecewise = []
    for cost in costs:
        place = generators[cost.number] if cost.table == "gen" else Place(cost.table, cost.number)
        owner: dict[str, object] = {"element": place.number, "et": place.element}
        sign = -1 if place.element == "load" else 1  # a load counts what it draws
        if cost.table == "dcline" and not any(cost.values):  # a filler, since the table needs a row each
            continue
        if cost.model == PIECEWISE:
            points = sorted((sign * power + 0.0, eur) for power, eur in cost.points)
            segments = [[p0, p1, (c1 - c0) / (p1 - p0)] for (p0, c0), (p1, c1) in pairwise(points)]
            curve = {"power_type": cost.power_type, "points": segments, "offset_eur": points[0][1]}
            piecewise.append(owner | curve)
        else:
            polynomials.setdefault(place, owner).update(
                (_coefficient(cost.power_type, degree), value * sign**degree)
                for degree, value in enumerate(reversed(cost.values))
                if value
            )
    for name, rows in (("poly_cost", list(polynomials.values())), ("pwl_cost", piecewise)):
        if rows:
            table = pd.DataFrame(rows)
            columns = [*net[name].columns, *table.columns.difference(net[name].columns)]
            net[name] = table.reindex(columns=columns).fillna(0.0).astype(net[name].dtypes)


def _constant_if_one_point(cost: Cost) -> Cost:
    """The curve of a unit with one possible output repeats a single point."""
    if (
        cost.model == PIECEWISE
        and len(cost.values) > 2
        and len(cost.values) % 2 == 0
        and len(cost.points) == 1
    ):
        return replace(cost, model=POLYNOMIAL, values=cost.values[-1:])
    return cost


def _coefficient(power_type: str, degree: int) -> str:
    """pandapower's column, and the same pattern above its highest degree, 2."""
    unit = "mw" if power_type == "p" else "mvar"
    return f"c{power_type}{degree}_eur" + {0: "", 1: f"_per_{unit}"}.get(degree, f"_per_{unit}{degree}")


def _flaw(cost: Cost) -> str | None:
    if cost.model not in (PIECEWISE, POLYNOMIAL):
        return "the model must be 1 (piecewise linear) or 2 (polynomial)"
    if not all(map(math.isfinite, cost.values)):
        return "finite numbers are needed"
    if cost.model == PIECEWISE:
        if len(cost.values) % 2 or len(cost.points) < 2:
            return "a piecewise-linear cost needs two or more points"
        if any(left[0] >= right[0] for left, right in pairwise(cost.points)):
            return "the points of a piecewise-linear cost must rise in power"
    return None
