"""The tables of a result, as rows or columns of plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridstep.controls.rows import UNITS
from gridstep.grid.state import FEED_IN_SIGN
from gridstep.grid.watchlist import Watchlist
from gridstep.model.arrays import Floats
from gridstep.solving.causes import Cause
from gridstep.solving.contingencies import Screening
from gridstep.solving.optimiser import Optimiser, Run

Row = tuple[Any, ...]


def _limit_row(watchlist: Watchlist, entry: int, value: float, is_upper: bool, outage: str | None) -> Row:
    quantity = "vm_pu" if watchlist.is_bus[entry] else "loading_percent"
    limit = (watchlist.upper if is_upper else watchlist.lower)[entry]
    element, index = watchlist.element[entry], int(watchlist.index[entry])
    return element, index, quantity, float(value), float(limit), watchlist.name[entry], outage


def violation_rows(optimiser: Optimiser, values: Floats, screening: Screening) -> list[Row]:
    """The intact grid's violations, then each element's worst after an outage; the largest first in each."""
    intact, contingencies = optimiser.model.watchlist, optimiser.contingencies
    rows = []
    for watchlist, found, excess, outages in (
        (intact, values, intact.excess(values), np.full(len(values), -1)),
        (contingencies.watchlist, screening.worst_value, screening.worst_excess, screening.worst_outage),
    ):
        violated = np.flatnonzero(excess > 1)
        for i in violated[np.argsort(-excess[violated], kind="stable")].tolist():
            rows.append(
                _limit_row(
                    watchlist, i, found[i], found[i] > watchlist.upper[i], contingencies.label(outages[i])
                )
            )
    return rows


def _cause_row(optimiser: Optimiser, cause: Cause) -> Row:
    watchlist = optimiser.contingencies.watchlist if cause.outage >= 0 else optimiser.model.watchlist
    return _limit_row(
        watchlist, cause.entry, cause.value, cause.is_upper, optimiser.contingencies.label(cause.outage)
    )


def binding_rows(optimiser: Optimiser, run: Run, causes: Mapping[int, Cause]) -> list[Row]:
    controls = run.problem.controls
    moved_mw = np.abs(run.after.setting - controls.present) * (controls.feeds_in | controls.consumes)
    totals: dict[Cause, float] = {}
    for control, cause in causes.items():
        totals[cause] = totals.get(cause, 0.0) + float(moved_mw[control])
    return [
        (*_cause_row(optimiser, cause), mw) for cause, mw in sorted(totals.items(), key=lambda item: -item[1])
    ]


def setpoint_columns(
    optimiser: Optimiser, columns: dict[str, Floats], causes: Mapping[int, Cause]
) -> dict[str, Any]:
    model = optimiser.model
    reasons: dict[int, str] = {}
    for control, cause in sorted(causes.items(), reverse=True):  # a unit's active power has the last word
        element, index, quantity, _, _, _, outage = _cause_row(optimiser, cause)
        text = f"{element} {index} {'max' if cause.is_upper else 'min'}_{quantity}"
        reasons[model.control_of[model.owners[control]]] = f"{text} without {outage}" if outage else text
    curtailed_mw = np.nan_to_num(columns["curtailed_mw"])
    movement = curtailed_mw + np.nan_to_num(np.abs(columns["position"] - columns["position_before"]))
    return {
        "element": [row.element for row in model.rows],
        "index": [row.index for row in model.rows],
        "name": [row.name for row in model.rows],
        **columns,
        "curtailed_mw": curtailed_mw,
        "cost": movement * [row.price for row in model.rows],
        "because_of": [reasons.get(control) for control in model.control_of.tolist()],
    }


def limit_columns(watchlist: Watchlist, before: Floats, after: Floats) -> dict[str, Any]:
    return {
        "element": watchlist.element,
        "index": watchlist.index,
        "name": watchlist.name,
        "quantity": np.where(watchlist.is_bus, "vm_pu", "loading_percent"),
        "before": before,
        "value": after,
        "min": np.where(watchlist.is_bus, watchlist.lower, np.nan),
        "max": watchlist.upper,
    }


def trace_rows(optimiser: Optimiser, run: Run) -> list[Row]:
    rows = []
    for iteration, step in enumerate(run.problem.trace):
        owner = optimiser.model.rows[optimiser.model.owners[step.control]] if step.control >= 0 else None
        rows.append(
            (iteration, step.cost, step.event, owner and owner.element, owner and owner.index, step.level)
        )
    return rows


def outage_rows(
    optimiser: Optimiser, run: Run, screening: Screening, causes: Mapping[int, Cause]
) -> list[Row]:
    """The power that an outage cuts off is counted before any curtailment."""
    model, contingencies, state = optimiser.model, optimiser.contingencies, run.state
    if not len(contingencies):
        return []
    # Wards, motors and DC lines, which have no columns in the state, come first.
    nodes, fed_mw = [np.arange(model.network.bus_count)], [model.injections.other_feed_in_mw]
    for element in UNITS:
        live = model.injections.nodes[element] >= 0
        nodes.append(model.injections.nodes[element][live])
        fed_mw.append(FEED_IN_SIGN[element] * (state[element, "p_mw"] * state[element, "scaling"])[live])
    load, generation = (
        np.bincount(np.concatenate(nodes), np.maximum(sign * np.concatenate(fed_mw), 0)) for sign in (-1, 1)
    )
    secure = screening.excess <= 1
    binding = {cause.outage for cause in causes.values()} | {
        o for o in run.outages if screening.excess[o] > -1
    }
    return [
        (*element, name, i in binding, bool(secure[i]), load[dead].sum(), generation[dead].sum())
        for i, (element, name, (_, dead)) in enumerate(
            zip(contingencies.elements, contingencies.names, contingencies.outages, strict=True)
        )
    ]
