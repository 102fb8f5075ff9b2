"""From an engine's run to a result: the check by pandapower, the status, and the reasons."""

import math
import time
from collections.abc import Sequence

from gridstep.grid.internals import Net
from gridstep.grid.state import State
from gridstep.methods.options import Options
from gridstep.result import Result, Status, TableData
from gridstep.solving import tables
from gridstep.solving.causes import find_causes
from gridstep.solving.check import confirm, net_in
from gridstep.solving.optimiser import Optimiser, Run
from gridstep.solving.reasons import notes_on, why_infeasible
from gridstep.solving.remedies import find_remedies


def _costs_to_compare(optimiser: Optimiser, run: Run) -> tuple[float | None, float | None, float | None]:
    """The relaxed, the two-step and the unexplored cost."""
    controls, outcome = run.problem.controls, run.outcome
    if outcome is None:
        return (None, None, None) if run.error else (0.0, 0.0, None)
    best, relaxed, rounded = (
        float(controls.cost(d.setting)) for d in (outcome.best, outcome.relaxed, outcome.rounded)
    )
    # Rounding has met only the outages in the problem, and may break at others.
    rounding_holds = outcome.rounded.feasible and (
        not len(optimiser.contingencies) or optimiser.clear(optimiser.flows(outcome.rounded.setting))
    )
    unexplored = None
    if outcome.open_objective is not None and optimiser.clear(run.after):
        unexplored = max(best - (outcome.best.objective - outcome.open_objective) * controls.cost_scale, 0.0)
    return relaxed if run.relaxation_feasible else None, rounded if rounding_holds else None, unexplored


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
    """Optimise one state of the optimiser's grid. `net` is the user's own net in that state, if any."""
    started, model = time.monotonic(), optimiser.model
    model.injections.check(state)
    run = optimiser.run(
        state, options, started + (math.inf if options.time_limit is None else options.time_limit)
    )
    controls, after, error = run.problem.controls, run.after, run.error
    columns, changes = model.setpoints(state, after.setting, after.quantities)
    before, values = model.watchlist.values(run.before.quantities), model.watchlist.values(after.quantities)
    if check and not error:
        values, error = confirm(optimiser, run, net_in(model, state) if net is None else net, changes)
    violations = tables.violation_rows(optimiser, values, after.screening)

    status: Status
    if error:
        status, message = "failed", f"No answer: {error}."
    elif not optimiser.clear(after):
        status, message = "infeasible", why_infeasible(optimiser, run, options.method, violations)
    elif run.outcome:
        status, message = "solved", "The set points clear the grid."
    else:
        status, message = "uncongested", "Every limit holds already."

    causes = find_causes(optimiser, run) if run.outcome else {}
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
    notes = [*notes, *model.notes(), *notes_on(run, outages)]
    relaxed_cost, two_step_cost, unexplored_cost = _costs_to_compare(optimiser, run)
    proven = None
    if options.lower_bound and status != "failed":
        from gridstep.bounds.prove import lower_bound

        proven, remarks = lower_bound(optimiser, run, status != "infeasible", options.gap)
        notes += remarks
    return Result(
        status=status,
        message=message,
        curtailed_mw=controls.curtailed_mw(after.setting),
        cost=float(controls.cost(after.setting)),
        priced=bool((controls.price != (controls.feeds_in | controls.consumes)).any()),
        relaxed_cost=relaxed_cost,
        two_step_cost=two_step_cost,
        unexplored_cost=unexplored_cost,
        lower_bound=proven,
        relaxation_feasible=None if run.error else status != "infeasible" or run.relaxation_feasible,
        timed_out=run.problem.timed_out,
        checked=check and not run.error,
        method=options.method,
        engine=optimiser.engine_name,
        seconds=time.monotonic() - started,
        notes=tuple(notes),
        _tables=data,
        _changes=changes,
    )
