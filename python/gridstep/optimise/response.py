"""Trials in which one control is held and the others respond, and their use to leave a local optimum."""

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.core.variables import Candidates
from gridstep.optimise.linear.rows import corrected, find_rows
from gridstep.optimise.monitoring import Tangent
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax

_CORRECTIONS = 3
_NEARLY_FEASIBLE = 1e-3
_MULTISTARTS = 5
_DESCENTS_PER_MULTISTART = 2


def respond(
    problem: Problem, candidates: Candidates, point: Tangent, settings: Floats, held: Bools
) -> tuple[Floats, Floats]:
    """Re-optimise a batch of settings, but for the `held` controls. Returns the settings and their flows.

    All share the sensitivities of `point`, and each is corrected by its own power flows. That comes close
    to solving a relaxation for each, at the cost of a few batches.
    """
    frame = problem.frame_at(point)
    rows = find_rows(frame, point, candidates.lower, candidates.upper)
    lower, upper = np.where(held, settings, candidates.lower), np.where(held, settings, candidates.upper)
    quantities = problem.power_flows(settings)
    for correction in range(_CORRECTIONS if (lower < upper).any() else 0):
        if correction and problem.out_of_time():
            break
        settings = corrected(frame, rows, settings, quantities, lower, upper, problem.penalty)
        quantities = problem.power_flows(settings)
    return settings, quantities


def estimated_merits(problem: Problem, settings: Floats, quantities: Floats) -> Floats:
    """For settings that `respond` left only nearly right, so that a trace of violation does not count."""
    violations = np.maximum(problem.limits.violation(quantities) - _NEARLY_FEASIBLE, 0)
    return problem.objectives(settings, quantities) + problem.penalty * violations


def _cheaper(
    problem: Problem, candidates: Candidates, point: Tangent, settings: Floats, held: Bools
) -> tuple[Floats, Floats]:
    """As `respond`, for the settings that may end up cheaper than `point`. Returns them and their merits.

    The corrections shrink quickly, so a setting is dropped once it is dearer by several times its last one.
    """
    frame, cost = problem.frame, problem.objective.of_variables
    rows, to_beat = find_rows(frame, point, candidates.lower, candidates.upper), cost(point.setting)
    lower, upper = np.where(held, settings, candidates.lower), np.where(held, settings, candidates.upper)
    predicted = np.broadcast_to(point.quantities, (len(settings), len(point.quantities)))
    at_point = np.broadcast_to(point.setting, settings.shape)
    settings = np.clip(
        corrected(frame, rows, at_point, predicted, lower, upper, problem.penalty), lower, upper
    )
    for left in reversed(range(_CORRECTIONS)):
        was, quantities = cost(settings), problem.power_flows(settings)
        settings = corrected(frame, rows, settings, quantities, lower, upper, problem.penalty)
        hopeful = cost(settings) - 2 * left * np.abs(cost(settings) - was) < to_beat - 1e-6 * abs(to_beat)
        settings, lower, upper = settings[hopeful], lower[hopeful], upper[hopeful]
        if not hopeful.any() or problem.out_of_time():
            return settings[:0], np.zeros(0)
    return settings, estimated_merits(problem, settings, problem.power_flows(settings))


def multistart(
    problem: Problem, candidates: Candidates, best: Dispatch, *, ipopt: bool | None = None
) -> Dispatch:
    """Look for a better local optimum of a relaxation, by sending each control to each end of its range.

    Voltage rises less than linearly with feed-in, so it can pay to curtail one farm fully in place of
    another, although it does not pay to start.
    """
    budget = problem.flow_budget // 2
    for _ in range(_MULTISTARTS if problem.objective.movement_only else 0):
        ends = np.array([candidates.lower, candidates.upper])
        sides, controls = np.nonzero(np.abs(ends - best.setting) > 1e-3 * problem.variables.span)
        point = problem.linearisation(best) if best.feasible and len(controls) > 1 else None
        if point is None or problem.out_of_time():
            break
        if len(controls) > budget:
            problem.note_budget("The search for other local optima, which tries the largest moves first,")
            moves = np.abs(ends - best.setting) * np.linalg.norm(point.gradient, axis=0)
            largest = np.argsort(-moves[sides, controls], kind="stable")[:budget]
            sides, controls = sides[largest], controls[largest]
        if not len(controls):
            break
        held, budget = controls[:, None] == np.arange(len(best.setting)), budget - len(controls)
        settings, merits = _cheaper(
            problem, candidates, point, np.where(held, ends[sides], best.setting), held
        )
        before = best
        for i in np.argsort(merits, kind="stable")[:_DESCENTS_PER_MULTISTART]:
            if merits[i] < before.objective - 1e-6 * abs(before.objective) and not problem.out_of_time():
                start = Dispatch.unchecked(settings[i])
                best = problem.best(best, relax(problem, candidates, start, ipopt=ipopt))
        if not problem.improves(best, before):
            return before
    return best


def relax_thoroughly(problem: Problem, start: Dispatch) -> Dispatch:
    """The relaxation over all candidates, which every method starts from and is measured against.

    Where the time cuts it short of an optimum or of its verdict, `problem.relaxation_cut_short` says so.
    """
    candidates = problem.variables.candidates
    best = relax(problem, candidates, start)
    problem.relaxation_cut_short = problem.timed_out
    best = multistart(problem, candidates, best)
    if problem.ipopt and not problem.has_generator_costs and not problem.out_of_time():
        # Ipopt's path from the interior now and then ends at a worse optimum than the LPs' path does.
        other = multistart(problem, candidates, relax(problem, candidates, start, ipopt=False), ipopt=False)
        best = other if problem.merit(other) < problem.merit(best) - 1e-6 * abs(problem.merit(best)) else best
    for (
        fallback
    ) in problem.variables.fallback_starts():  # a verdict of infeasible must hold from other starts too
        if 0 < best.violation < np.inf and not problem.out_of_time():
            other = relax(problem, candidates, Dispatch.unchecked(fallback), ipopt=False)
            best = problem.best(best, multistart(problem, candidates, other))
    problem.relaxation_cut_short |= problem.timed_out and not best.feasible
    return best
