"""Turn a case's generator costs into `poly_cost` and `pwl_cost`."""

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError

PIECEWISE, POLYNOMIAL = 1, 2
_COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


@dataclass(frozen=True)
class Cost:
    """`values` are a polynomial's coefficients, highest first, or power, cost, power, cost and so on."""

    gen: int
    model: float
    values: list[float]
    power_type: str = "p"
    row: int | None = None

    @property
    def points(self) -> list[tuple[float, float]]:
        return list(zip(self.values[::2], self.values[1::2], strict=True))


def add_costs(net: pandapowerNet, costs: list[Cost], element: pd.Series) -> None:
    """`element` names the table of each generator."""
    faults = [
        Fault(why, row=cost.row, element=f"gen {cost.gen}", field="cost")
        for cost in costs
        if (why := _flaw(cost))
    ]
    if faults:
        raise InputError(faults)
    polynomials: dict[int, dict[str, object]] = {}
    piecewise, too_high, shifted = [], [], []
    for cost in costs:
        owner = {"element": cost.gen, "et": element[cost.gen]}
        if cost.model == PIECEWISE:
            segments = [[p0, p1, (c1 - c0) / (p1 - p0)] for (p0, c0), (p1, c1) in pairwise(cost.points)]
            piecewise.append(owner | {"power_type": cost.power_type, "points": segments})
            # pandapower's curve has only slopes, and its first segment points at the origin.
            if not math.isclose(cost.values[1], cost.values[0] * segments[0][2], abs_tol=1e-9):
                shifted.append(cost.gen)
        elif any(cost.values[:-3]):
            too_high.append(cost.gen)
        else:
            row = polynomials.setdefault(cost.gen, owner)
            row.update(zip(_COEFFICIENTS[cost.power_type], reversed(cost.values), strict=False))
    for name, rows in (("poly_cost", list(polynomials.values())), ("pwl_cost", piecewise)):
        if rows:
            table = pd.DataFrame(rows, columns=net[name].columns).astype(net[name].dtypes)
            net[name] = table.fillna(0.0) if name == "poly_cost" else table
    if too_high:
        warnings.warn(f"costs above second degree are left out: generators {too_high}", stacklevel=2)
    if shifted:
        warnings.warn(f"piecewise-linear costs lose their constant part: generators {shifted}", stacklevel=2)


def _flaw(cost: Cost) -> str | None:
    if cost.model not in (PIECEWISE, POLYNOMIAL):
        return "the model must be 1 (piecewise linear) or 2 (polynomial)"
    if not all(map(math.isfinite, cost.values)):
        return "finite numbers are needed"
    if cost.model == PIECEWISE:
        if len(cost.values) < 4 or len(cost.values) % 2:
            return "a piecewise-linear cost needs two or more points"
        if any(left >= right for left, right in pairwise(cost.values[::2])):
            return "the points of a piecewise-linear cost must rise in power"
    return None
