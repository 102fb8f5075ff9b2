"""The tables of a result, as rows or columns of plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.causes import limits_reached
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.outage_limits import TEMPORARY
from gridstep.jobs.instant.run import Cause
from gridstep.jobs.instant.screening import Screening

Row = tuple[Any, ...]

_MOVED = 1e-6


def _limit_row(watchlist: Watchlist, entry: int, value: float, is_upper: bool, outage: str | None) -> Row:
    limit = (watchlist.upper if is_upper else watchlist.lower)[entry]
    element, index, quantity = (
        watchlist.element[entry],
        int(watchlist.index[entry]),
        watchlist.quantity[entry],
    )
    return element, index, quantity, float(value), float(limit), watchlist.name[entry], outage


def broken_rows(watchlist: Watchlist, values: Floats, tolerances: float = 1.0) -> list[Row]:
    """The limits that one power flow breaks by more than so many tolerances, the furthest first."""
    excess = watchlist.excess(values)
    broken = np.flatnonzero(excess > tolerances)
    return [
        _limit_row(watchlist, i, values[i], values[i] > watchlist.upper[i], None)
        for i in broken[np.argsort(-excess[broken], kind="stable")].tolist()
    ]


def violation_rows(optimiser: Optimiser, values: Floats, screening: Screening) -> list[Row]:
    """The intact grid's violations, then each element's worst after an outage; the largest first in each."""
    contingencies, rows = optimiser.contingencies, broken_rows(optimiser.model.watchlist, values)
    for stage in screening.stages:
        temporary = stage is not screening
        broken = np.flatnonzero((stage.worst_excess > 1) & ~(temporary & (screening.worst_excess > 1)))
        for i in broken[np.argsort(-stage.worst_excess[broken], kind="stable")].tolist():
            value, outage = stage.worst_value[i], int(stage.worst_outage[i])
            watchlist = contingencies.watchlist_of(outage, temporary)
            rows.append(
                _limit_row(watchlist, i, value, value > watchlist.upper[i], contingencies.label(outage))
            )
    return rows


def _cause_row(optimiser: Optimiser, cause: Cause) -> Row:
    return _limit_row(
        cause.watchlist, cause.entry, cause.value, cause.is_upper, optimiser.contingencies.label(cause.outage)
    )


def binding_rows(optimiser: Optimiser, run: Run, causes: Mapping[int, Cause]) -> list[Row]:
    variables = run.problem.variables
    curtailed_mw = np.maximum(variables.present - run.after.setting, 0.0) * variables.active
    totals: dict[Cause, float] = {}
    for control, cause in causes.items():
        totals[cause] = totals.get(cause, 0.0) + float(curtailed_mw[control])
    if run.outcome and run.problem.formulation.reading_costs is not None:
        known = {cause[:3] for cause in totals}
        totals |= {cause: 0.0 for cause in limits_reached(optimiser, run) if cause[:3] not in known}
    return [
        (*_cause_row(optimiser, cause), mw) for cause, mw in sorted(totals.items(), key=lambda item: -item[1])
    ]


def setpoint_columns(
    optimiser: Optimiser, run: Run, columns: dict[str, Floats], causes: Mapping[int, Cause]
) -> dict[str, Any]:
    model, variables, formulation = optimiser.model, run.problem.variables, run.problem.formulation
    # What no limit explains has moved for the objective, a coupling or a sharing rule.
    otherwise = "costs" if model.dispatched else "losses" if formulation.reading_costs else None
    otherwise = "sharing" if formulation.sharing else otherwise
    reasons = {
        control: "balance" if formulation.couplings and variables.active[control] else otherwise
        for control in np.flatnonzero(np.abs(run.after.setting - variables.present) > _MOVED).tolist()
    }
    for control, cause in sorted(causes.items(), reverse=True):  # a unit's active power has the last word
        element, index, quantity, _, _, _, outage = _cause_row(optimiser, cause)
        limit = f"{'max' if cause.is_upper else 'min'}_{quantity}"
        text = f"{element} {index} {TEMPORARY[limit] if cause.temporary else limit}"
        reasons[model.control_of[model.owners[control]]] = f"{text} without {outage}" if outage else text
    return {
        "element": [row.element for row in model.rows],
        "index": [row.index for row in model.rows],
        "name": [row.name for row in model.rows],
        **columns,
        "because_of": [reasons.get(control) for control in model.control_of.tolist()],
    }


def limit_columns(watchlist: Watchlist, before: Floats, after: Floats) -> dict[str, Any]:
    """A side without a limit is NaN."""
    lower, upper = (np.where(np.isinf(side), np.nan, side) for side in (watchlist.lower, watchlist.upper))
    columns = {name: getattr(watchlist, name) for name in ("element", "index", "name", "quantity")}
    columns |= {"before": before, "value": after, "min": lower, "max": upper}
    limited = ~(np.isnan(lower) & np.isnan(upper))
    return {name: column[limited] for name, column in columns.items()}


def trace_rows(optimiser: Optimiser, run: Run) -> list[Row]:
    rows = []
    for iteration, step in enumerate(run.problem.trace):
        owner = optimiser.model.rows[optimiser.model.owners[step.control]] if step.control >= 0 else None
        rows.append(
            (iteration, step.cost, step.event, owner and owner.element, owner and owner.index, step.level)
        )
    return rows
