"""From an engine's run to a result: the check by pandapower, the status, and the reasons."""

import time
from collections.abc import Sequence

import numpy as np

from gridstep.controls.parts import Change
from gridstep.grid.internals import Net
from gridstep.grid.state import State
from gridstep.methods.options import Options
from gridstep.methods.problem import Dispatch
from gridstep.model.arrays import Floats
from gridstep.result import Result, Status, TableData
from gridstep.solving import tables
from gridstep.solving.causes import find_causes
from gridstep.solving.check import disagreement, measure, net_in
from gridstep.solving.optimiser import Optimiser, Run
from gridstep.solving.remedies import find_remedies
from gridstep.solving.tables import Row

OUTAGES_CONFIRMED = 12
"""`runpp` confirms the outages that come nearest to a limit. All of them would take longer than the solve."""


def _confirm(
    optimiser: Optimiser, run: Run, net: Net, changes: Sequence[Change]
) -> tuple[Floats, str | None]:
    """The intact grid's values by `runpp`, and what it objects to in set points that the engine accepts."""
    contingencies, screening = optimiser.contingencies, run.after.screening
    watchlist = optimiser.model.watchlist
    ours, values = watchlist.values(run.after.quantities), measure(net, changes, watchlist)
    if not optimiser.clear(run.after):
        return ours if np.isnan(values).all() else values, None
    cases = [(-1, watchlist, ours, values)]
    nearest = np.argsort(-screening.excess, kind="stable")[:OUTAGES_CONFIRMED].tolist()
    if nearest:
        for outage, predicted in zip(
            nearest, contingencies.values(optimiser.engine, run.after.setting, nearest), strict=True
        ):
            measured = measure(net, changes, watchlist, contingencies.elements[outage])
            cases.append((outage, contingencies.watchlist, predicted, measured))
    for outage, limits, predicted, measured in cases:
        where = f" without {contingencies.label(outage)}" if outage >= 0 else ""
        if np.isnan(measured).all():
            return ours, f"runpp does not converge on the set points{where}"
        if (limits.excess(measured) > 1).any():
            return (
                values,
                f"runpp rejects the set points{where}: {disagreement(limits, predicted, measured) or 'a limit is just broken'}",
            )
    return values, None


def _in_words(row: Row) -> str:
    element, index, quantity, value, limit, _, outage = row
    digits, unit = (4, "pu") if quantity == "vm_pu" else (2, "%")
    text = f"{element} {index} at {value:.{digits}f} {unit}, {abs(value - limit):.{digits}f} past its limit of {limit:g}"
    return f"{text} without {outage}" if outage else text


def _why_infeasible(optimiser: Optimiser, run: Run, options: Options, violations: list[Row]) -> str:
    if np.isnan(run.after.quantities).any():
        return "The power flow diverges at every setting that was tried, the greatest curtailment included."
    diverged = [
        optimiser.contingencies.label(o)
        for o in np.flatnonzero(np.isinf(run.after.screening.excess)).tolist()
    ]
    remains = [_in_words(row) for row in violations[:1]] + [
        f"the power flow diverges without {o}" for o in diverged[:3]
    ]
    more = len(violations) + len(diverged) - len(remains)
    if run.problem.timed_out:
        cause = "The time ran out before set points that clear the grid were found."
    elif diverged or not (run.outcome and run.outcome.relaxed.feasible):
        cause = "The controls' reach is the cause: even the relaxation, without any steps, is infeasible."
    else:
        cause = f"The steps are the cause: the relaxation clears the grid, but no steps that {options.method} tried do."
    return f"{cause} What remains: {'; '.join(remains)}{f'; and {more} more' if more else ''}."


def _lost_power_notes(outages: list[Row]) -> list[str]:
    cutting = [row for row in outages if row[-2] + row[-1] > 0]
    if not cutting:
        return []
    load, generation = (max(row[column] for row in cutting) for column in (-2, -1))
    return [
        f"{len(cutting)} of {len(outages)} outages cut off part of the grid, with up to {load:.3f} MW of load "
        f"and {generation:.3f} MW of generation unsupplied. No set points prevent that; see the outages table."
    ]


def solve_state(
    optimiser: Optimiser,
    state: State,
    options: Options,
    *,
    check: bool,
    net: Net = None,
    remedies: bool = True,
    notes: Sequence[str] = (),
) -> Result:
    """Optimise one state of the optimiser's grid. `net` is the user's own net in that state, if there is one."""
    started, model = time.monotonic(), optimiser.model
    model.injections.check(state)
    run = optimiser.run(
        state, options, np.inf if options.time_limit is None else started + options.time_limit
    )
    controls, after, outcome = run.problem.controls, run.after, run.outcome
    columns, changes = model.setpoints(state, after.setting, after.quantities)
    before, values = model.watchlist.values(run.before.quantities), model.watchlist.values(after.quantities)
    error = run.error
    if check and not error:
        values, error = _confirm(optimiser, run, net_in(model, state) if net is None else net, changes)
    violations = tables.violation_rows(optimiser, values, after.screening)

    status: Status
    if error:
        status, message = "failed", f"No answer: {error}."
    elif not optimiser.clear(after):
        status, message = "infeasible", _why_infeasible(optimiser, run, options, violations)
    elif outcome:
        status, message = "solved", "The set points clear the grid."
    else:
        status, message = "uncongested", "Every limit holds already."

    causes = find_causes(optimiser, run) if outcome else {}
    outages = tables.outage_rows(optimiser, run, after.screening, causes)
    data: dict[str, TableData] = {
        "setpoints": tables.setpoint_columns(optimiser, columns, causes),
        "violations": violations,
        "violations_before": tables.violation_rows(optimiser, before, run.before.screening),
        "binding": tables.binding_rows(optimiser, run, causes),
        "outages": outages,
        "remedies": find_remedies(optimiser, run, changes) if remedies and status == "infeasible" else [],
        "trace": tables.trace_rows(optimiser, run),
        "limits": tables.limit_columns(model.watchlist, before, values),
    }
    notes = [*notes, *model.notes(), *sorted(run.problem.notes), *_lost_power_notes(outages)]
    if np.isnan(before).all():
        notes.append("The power flow diverges before any control moves.")
    if run.problem.timed_out:
        notes.append("The time limit ran out, so better set points may exist.")

    proven = None
    if options.lower_bound and status != "failed":
        from gridstep.bounds.prove import lower_bound

        proven, remarks = lower_bound(optimiser, run, status != "infeasible", options.gap)
        notes += remarks

    def cost_of(dispatch: Dispatch | None) -> float | None:
        if status == "uncongested":
            return 0.0
        return float(controls.cost(dispatch.setting)) if dispatch and dispatch.feasible else None

    cost = float(controls.cost(after.setting))
    unexplored = None
    if outcome and outcome.open_objective is not None and status == "solved":
        unexplored = max(cost - (outcome.best.objective - outcome.open_objective) * controls.cost_scale, 0.0)
    return Result(
        status=status,
        message=message,
        curtailed_mw=controls.curtailed_mw(after.setting),
        cost=cost,
        relaxed_cost=cost_of(outcome and outcome.relaxed),
        two_step_cost=cost_of(outcome and outcome.rounded),
        unexplored_cost=unexplored,
        lower_bound=proven,
        relaxation_feasible=None
        if run.error
        else status != "infeasible"
        or bool(outcome and outcome.relaxed.feasible and np.isfinite(after.screening.excess).all()),
        timed_out=run.problem.timed_out,
        checked=check and not run.error,
        method=options.method,
        engine=optimiser.engine_name,
        seconds=time.monotonic() - started,
        notes=tuple(notes),
        _tables=data,
        _changes=changes,
    )
