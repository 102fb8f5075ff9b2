"""The cheapest dispatch of a net's generators, confirmed by `runpp`."""

import time
from functools import cached_property

import numpy as np
import pandas as pd

from gridstep.costs.check import POWER_TOLERANCE_PU, Measurement, in_words, limit_rows, measure_dispatch
from gridstep.costs.problem import CostProblem
from gridstep.engines.choice import engine_factory
from gridstep.engines.protocol import Optimum
from gridstep.errors import EngineError
from gridstep.grid.internals import Net
from gridstep.result import COLUMNS, Result, Status, TableData
from gridstep.solver import require_net
from gridstep.solving.tables import limit_columns


class _Dispatch(Result):
    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """A row for each dispatched unit, with the voltage of those that hold one."""
        columns = [*COLUMNS["setpoints"], "vm_before_pu", "vm_pu"]
        return pd.DataFrame(self._tables["setpoints"]).reindex(columns=columns)


def minimize_cost(net: Net, engine: str = "embedded", *, apparent_power: bool = False) -> Result:
    """Dispatch the generators and controllable units at the least cost by `net.poly_cost`.

    The optimum is a local one. `apparent_power` limits the branches' MVA, as MATPOWER and PGLib do, and
    not their current. The net is not changed. docs/costs.md states the problem.
    """
    require_net(net)
    build, problem = engine_factory(engine), CostProblem(net, apparent_power)
    solver = build(problem.network, problem.wiring)
    started = time.monotonic()
    try:
        solver.load(problem.point)
        optimum = solver.relax(problem.decisive_candidates, problem.objective, problem.start)
    except EngineError as error:
        optimum = Optimum("failed", problem.start, problem.network.v_start, str(error))

    # Where a solver broke down, its last iterate is nothing to write into a net.
    has_point = optimum.status != "failed"
    changes = list(problem.changes(optimum.setting, np.abs(optimum.voltages))) if has_point else []
    before, after = measure_dispatch(problem, []), measure_dispatch(problem, changes) if has_point else None
    status, message = _verdict(problem, optimum, after)
    notes = problem.notes() + ([] if before else ["The power flow diverges before any unit moves."])
    if not has_point and before and before.violations:
        message += f" There may be no dispatch at all: as the grid stands, {in_words(before.violations)}."
    return _Dispatch(
        status=status,
        message=message,
        curtailed_mw=0.0,
        cost=float(problem.unit_costs(optimum.setting if has_point else problem.start).sum()),
        checked=has_point,
        method="opf",
        engine=engine,
        seconds=time.monotonic() - started,
        notes=tuple(notes),
        _tables=_tables(problem, optimum if has_point else None, before, after),
        _changes=changes,
    )


def _verdict(problem: CostProblem, optimum: Optimum, after: Measurement | None) -> tuple[Status, str]:
    if optimum.status == "failed":
        return "failed", f"No answer: {optimum.message}."
    if optimum.status == "infeasible":
        remains = f" Where it ended, {in_words(after.violations)}." if after and after.violations else ""
        return "infeasible", f"Ipopt found no dispatch that keeps every limit.{remains}"
    if after is None:
        return "failed", "No answer: runpp does not converge on the set points."
    if after.violations:
        return "failed", f"No answer: runpp rejects the set points: {in_words(after.violations)}."
    # The cost is true only if the slacks deliver what the optimum expects of them.
    holders = problem.units["holds_voltage"].to_numpy()
    gaps_mw = (after.powers - problem.powers(optimum.setting))[0, holders]
    gap_mw = np.abs(np.bincount(problem.units["node"][holders], gaps_mw)).max()
    if gap_mw > POWER_TOLERANCE_PU * problem.network.base_mva:
        return "failed", f"No answer: by runpp, a slack is {gap_mw:.6g} MW away from the optimum."
    return "solved", "The dispatch keeps every limit."


def _tables(
    problem: CostProblem, optimum: Optimum | None, before: Measurement | None, after: Measurement | None
) -> dict[str, TableData]:
    units, watchlist = problem.units, problem.model.watchlist
    unknown = Measurement(np.full(len(watchlist.index), np.nan), units[["p_mw", "q_mvar"]].to_numpy().T, [])
    before, after = before or unknown, after or unknown
    setpoints = {
        **{column: units[column] for column in ("element", "index", "name")},
        "p_before_mw": before.powers[0],
        "q_before_mvar": before.powers[1],
        "vm_before_pu": units["vm_pu"],
    }
    if optimum:
        setpoints["p_mw"], setpoints["q_mvar"] = problem.powers(optimum.setting)
        setpoints["vm_pu"] = np.where(units["holds_voltage"], np.abs(optimum.voltages)[units["node"]], np.nan)
        setpoints["cost"] = problem.unit_costs(optimum.setting)
    binding = limit_rows(watchlist, after.values, np.abs(watchlist.excess(after.values)) <= 1)
    return {
        "setpoints": setpoints,
        "violations": after.violations,
        "violations_before": before.violations,
        "binding": [(*row, 0.0) for row in binding],
        "limits": limit_columns(watchlist, before.values, after.values),
    }
