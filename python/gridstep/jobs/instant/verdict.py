"""From an engine's run to a result: the check by pandapower, the status, and the reasons."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridstep.core.network import Network
from gridstep.core.stacking import stack_point
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net
from gridstep.jobs.instant import tables
from gridstep.jobs.instant.causes import find_causes
from gridstep.jobs.instant.caveats import caveats_on
from gridstep.jobs.instant.optimiser import Flows, Optimiser, Run
from gridstep.jobs.instant.playbook import outage_columns, playbook_of
from gridstep.jobs.instant.reasons import (
    curative_notes,
    notes_on,
    unchecked_after_outages,
    why_not_cleared,
    with_curative_moves,
)
from gridstep.jobs.instant.remedies import find_remedies
from gridstep.optimise.options import Options
from gridstep.result import Result, Status, TableData
from gridstep.verify.check import Check, Confirmation, net_in

_NEAR_SINGULAR = (
    "none was found, but a line without reactance joins two gens with reactive limits, which leaves the "
    "power flow nearly singular; give the line its reactance"
)
_BOUND_OF_ONE_STAGE = (
    "The lower bound cannot state curative moves, so it leaves out the limits after them. "
    "It is valid, but too low if they bind."
)


def _is_near_singular(network: Network) -> bool:
    limited = np.flatnonzero(np.isfinite(network.q_limits).any(axis=1))
    return bool(
        (network.lacks_reactance & np.isin([network.from_bus, network.to_bus], limited).all(axis=0)).any()
    )


def _costs_to_compare(optimiser: Optimiser, run: Run) -> tuple[float | None, float | None, float | None]:
    """The relaxed, the two-step and the unexplored cost."""
    problem, outcome = run.problem, run.outcome
    if outcome is None:
        return (None, None, None) if run.error or run.is_given else (0.0, 0.0, None)
    best, relaxed, rounded = map(problem.cost, (outcome.best, outcome.relaxed, outcome.rounded))
    # Rounding has met only the outages in the problem, and may break at others.
    rounding_holds = outcome.rounded.feasible and (
        not len(optimiser.contingencies) or optimiser.holds(run, outcome.rounded.setting)
    )
    unexplored = None
    if outcome.open_objective is not None and optimiser.clear(run.after):
        unexplored = best - (outcome.best.objective - outcome.open_objective) * problem.formulation.cost_scale
        unexplored = max(unexplored, 0.0) if problem.objective.movement_only else unexplored
    is_optimum = run.relaxation_feasible and not problem.relaxation_cut_short
    return relaxed if is_optimum else None, rounded if rounding_holds else None, unexplored


def _losses_mw(optimiser: Optimiser, flows: Flows) -> float | None:
    losses_mw = float(optimiser.losses_mw(flows.quantities))
    return None if math.isnan(losses_mw) else losses_mw


def _is_priced(run: Run, rows: Sequence[ControlRow]) -> bool:
    """Whether the cost is anything but the MW curtailed."""
    variables = run.problem.variables
    may_rise = any(row.price_up is not None for row in rows)
    return (
        may_rise
        or run.problem.formulation.reading_costs is not None
        or bool((variables.price != variables.active).any())
    )


def _beside_the_optimum(
    optimiser: Optimiser, run: Run, options: Options, status: Status, message: str
) -> tuple[float | None, str]:
    """What a sharing rule costs more than set points that are free of it, and the message that says so."""
    method = "exact" if options.method == "exact" else "auto"
    free = optimiser.run(run.state, replace(options, sharing=None, method=method), run.problem.deadline)
    if not (run.outcome and free.outcome and optimiser.clear(free.after)) or free.imbalance_mw:
        return None, message
    optimum = free.problem.cost(free.outcome.best)
    if status == "infeasible":
        return None, f"{message} Without the rule, set points that cost {optimum:.6g} clear the grid."
    more = max(round(run.problem.cost(run.outcome.best) - optimum, 9), 0.0)
    return more, f"{message} Sharing {options.sharing} costs {more:.6g} more than the optimum, {optimum:.6g}."


def _solvers(optimiser: Optimiser, run: Run) -> str | None:
    through = "JuMP" if optimiser.engine_name == "julia" else "casadi"
    return " and ".join(sorted(run.problem.relaxed_by)).replace("Ipopt", f"Ipopt through {through}") or None


def verdict(
    optimiser: Optimiser,
    run: Run,
    options: Options,
    started: float,
    *,
    check: Check | Confirmation,
    net: Net = None,
    remedies: bool = True,
    notes: Sequence[str] = (),
) -> Result:
    """The result of a run. `started` is on the clock of `time.monotonic`."""
    model, state = optimiser.model, run.state
    if run.is_given:  # its engines may have served other steps since
        optimiser.engine.load(model.point(state))
        run.problem.engine.load(stack_point(run.problem.formulation.scenarios))
    if unit := model.runaway(run.after.setting):
        error: str | None = f"the cost has no floor, since it goes on falling with {unit}, which has no limit"
        run = replace(run, after=run.before, outcome=None, error=error)
    if stall := run.stall:
        run = replace(run, after=run.before, outcome=None, error=stall)
    variables, after, error = run.problem.variables, run.after, run.error
    columns, changes = model.setpoints(state, after.setting, after.quantities, run.before.quantities)
    before, values = model.watchlist.values(run.before.quantities), model.watchlist.values(after.quantities)
    outages_checked = 0
    if check and not error:
        seen = (
            check
            if isinstance(check, Confirmation)
            else Confirmation(optimiser, run, net_in(model, state) if net is None else net, changes, check)
        )
        values, error, outages_checked = seen.values, seen.objection, seen.outages
        notes = [*notes, *seen.notes()]
    violations = tables.violation_rows(optimiser, values, after.screening)

    if not (error or optimiser.clear(after)) and _is_near_singular(model.network):
        error = _NEAR_SINGULAR
    status: Status
    if error:
        status, message = "failed", f"No answer: {error}."
    elif not optimiser.clear(after) or run.imbalance_mw:
        status = "failed" if run.time_is_the_cause else "infeasible"  # which is a verdict on the grid
        message = why_not_cleared(optimiser, run, options.method, violations)
    elif model.dispatched:
        status, message = "solved", "The dispatch keeps every limit."
    elif run.outcome and optimiser.clear(run.before) and (after.setting != run.before.setting).any():
        status, message = "solved", "The set points lower the cost, and keep every limit."
    elif not optimiser.clear(run.before):
        status, message = "solved", "The set points clear the grid."
    elif run.is_given and (after.setting != run.before.setting).any():
        status, message = "solved", "The set points follow from the plan, and keep every limit."
    else:
        status, message = "uncongested", "Every limit holds already."

    sharing_cost = 0.0 if options.sharing and status == "uncongested" else None
    if options.sharing and run.outcome and status != "failed":
        sharing_cost, message = _beside_the_optimum(optimiser, run, options, status, message)

    if status == "solved" and after.cures:
        message = with_curative_moves(run, message)

    causes = find_causes(optimiser, run) if run.outcome or run.is_given else {}
    outages = outage_columns(optimiser, run, causes)
    playbook, changes_after = playbook_of(optimiser, run, columns)
    only_dark = after.screening.unsupplied_mw and not violations
    data: dict[str, TableData] = {
        "setpoints": tables.setpoint_columns(optimiser, run, columns, causes),
        "violations": violations,
        "violations_before": tables.violation_rows(optimiser, before, run.before.screening),
        "binding": tables.binding_rows(optimiser, run, causes),
        "outages": outages,
        "playbook": playbook,
        "remedies": find_remedies(optimiser, run, changes)
        if remedies and status == "infeasible" and not only_dark
        else [],
        "regulators": model.regulators.table(state, after.quantities),
        "trace": tables.trace_rows(optimiser, run),
        "limits": tables.limit_columns(model.watchlist, before, values),
    }
    not_kept, named = (None, []) if error else model.named.broken(run.state, changes, after.quantities)
    notes = [
        *notes,
        *named,
        *unchecked_after_outages(optimiser),
        *model.notes(),
        *notes_on(run, outages),
        *curative_notes(optimiser, run),
    ]
    relaxed_cost, two_step_cost, unexplored_cost = _costs_to_compare(optimiser, run)
    proven = None
    if options.lower_bound and status != "failed":
        from gridstep.optimise.bounds.prove import lower_bound

        known = None if status == "infeasible" else float(variables.cost(after.setting))
        proven, remarks = lower_bound(run.problem.formulation, known, options.gap, run.problem.deadline)
        notes += [*remarks, *[_BOUND_OF_ONE_STAGE] * optimiser.contingencies.curative]
    losses_before_mw, losses_mw = (_losses_mw(optimiser, flows) for flows in (run.before, after))
    undecided = status == "failed" and run.time_is_the_cause and not run.relaxation_feasible
    return Result(
        status=status,
        message=message,
        curtailed_mw=variables.curtailed_mw(after.setting),
        raised_mw=variables.raised_mw(after.setting),
        losses_mw=losses_mw,
        losses_before_mw=losses_before_mw,
        cost=float(columns["cost"].sum()) + options.loss_price * (losses_mw or 0.0),
        priced=_is_priced(run, model.rows),
        balanced=bool(options.balanced),
        loss_price=float(options.loss_price),
        generator_costs=model.dispatched is not None,
        sharing=options.sharing,
        sharing_cost=sharing_cost,
        relaxed_cost=relaxed_cost,
        two_step_cost=two_step_cost,
        unexplored_cost=unexplored_cost,
        lower_bound=proven,
        relaxation_feasible=None
        if run.error or undecided
        else status != "infeasible" or run.relaxation_feasible,
        timed_out=run.problem.timed_out,
        checked=bool(check) and not run.error,
        outages_checked=outages_checked,
        method="opf" if model.dispatched and not variables.candidates.stepwise.any() else options.method,
        relaxed_by=_solvers(optimiser, run),
        engine=optimiser.engine_name,
        seconds=time.monotonic() - started,
        caveats=tuple(caveats_on(optimiser, run)),
        notes=tuple(notes),
        _not_kept=not_kept,
        _tables=data,
        _changes=[] if run.error else changes,
        _contingencies=optimiser.contingencies.listed,
        _changes_after=changes_after,
    )
