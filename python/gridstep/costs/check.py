"""What `runpp` makes of a dispatch."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gridstep.controls.parts import Change, write_changes
from gridstep.costs.angles import angle_violations
from gridstep.costs.problem import CostProblem
from gridstep.costs.units import HOLD_VOLTAGE
from gridstep.grid.internals import Net, run_power_flow, working_copy
from gridstep.grid.watchlist import Watchlist
from gridstep.model.arrays import Bools, Floats
from gridstep.solving.tables import Row

POWER_TOLERANCE_PU = 1e-5


class Measurement(NamedTuple):
    values: Floats
    """Of the watchlist."""
    powers: Floats
    """[2, unit]: MW and Mvar."""
    violations: list[Row]


def limit_rows(watchlist: Watchlist, values: Floats, chosen: Bools) -> list[Row]:
    """Some entries against their nearer limit, the furthest past it first."""
    limits = np.where(values - watchlist.upper > watchlist.lower - values, watchlist.upper, watchlist.lower)
    quantity = np.where(watchlist.is_bus, "vm_pu", "loading_percent")
    order = np.argsort(-watchlist.excess(values), kind="stable")
    columns = (watchlist.element, watchlist.index, quantity, values, limits, watchlist.name)
    return [(*row, None) for row in zip(*(c[order[chosen[order]]].tolist() for c in columns), strict=True)]


def measure_dispatch(problem: CostProblem, changes: Iterable[Change]) -> Measurement | None:
    """None if the power flow diverges."""
    net, watchlist = working_copy(problem.model.net), problem.model.watchlist
    write_changes(net, changes)
    if not run_power_flow(net):
        return None
    values, powers = watchlist.measured(net), _powers(net, problem)
    violations = [
        *limit_rows(watchlist, values, watchlist.excess(values) > 1),
        *_unit_violations(problem, powers),
        *angle_violations(net, problem.model.internals),
    ]
    return Measurement(values, powers, violations)


def _powers(solved: Net, problem: CostProblem) -> Floats:
    units, network = problem.units, problem.network
    powers = np.empty((2, len(units)))
    for element, rows in units.groupby("element"):
        powers[:, rows.index] = solved[f"res_{element}"].loc[rows["index"], ["p_mw", "q_mvar"]].T
    # For a slack's P and a gen's Q, pandapower counts the demand at their own bus as if it were at 1 pu.
    holders = units[units["holds_voltage"]].sort_values("is_slack", ascending=False).drop_duplicates("node")
    for place, unit in holders[network.zip_shares[holders["node"]].any(axis=1)].iterrows():
        node, vm = unit["node"], solved[unit["element"]].at[unit["index"], "vm_pu"]
        fed = powers @ (units["sign"] * (units["node"] == node) * ~units["holds_voltage"]).to_numpy()
        fixed = problem.point.demand[node] * network.base_mva
        growth = network.zip_shares[node].reshape(2, 2) @ [vm - 1, vm**2 - 1]
        powers[:, place] += ([fixed.real, fixed.imag] - fed) * growth * [unit["is_slack"], 1]
    return powers


def _unit_violations(problem: CostProblem, powers: Floats) -> Iterator[Row]:
    """A power flow settles only the sum of the units that hold one bus's voltage, so that is what counts."""
    units = problem.units.assign(p_mw=powers[0], q_mvar=powers[1])
    buses = units[units["element"].isin(HOLD_VOLTAGE)].groupby("node")
    first = buses.head(1).set_index("node")
    for quantity in ("p_mw", "q_mvar"):
        sums = buses[[quantity, f"min_{quantity}", f"max_{quantity}"]].agg(lambda cells: sum(cells))
        for node, (value, lower, upper) in zip(sums.index, sums.to_numpy().tolist(), strict=True):
            allowed = min(max(value, lower), upper)
            if abs(value - allowed) > POWER_TOLERANCE_PU * problem.network.base_mva:
                element, index, name = first.loc[node, ["element", "index", "name"]]
                yield element, int(index), quantity, value, allowed, name, None


def in_words(violations: list[Row]) -> str:
    element, index, quantity, value, limit, *_ = violations[0]
    more = f", and {len(violations) - 1} more" if len(violations) > 1 else ""
    return f"{element} {index} has {quantity} {value:.6g} against a limit of {limit:.6g}{more}"
