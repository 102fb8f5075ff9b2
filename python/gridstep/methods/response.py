"""Trials in which one control is held and the others respond, and their use to leave a local optimum."""

import numpy as np

from gridstep.engines.protocol import Linearisation
from gridstep.methods.linear.rows import corrected, find_rows
from gridstep.methods.problem import Dispatch, Problem
from gridstep.methods.relaxation import relax
from gridstep.model.arrays import Bools, Floats
from gridstep.model.variables import Candidates

_CORRECTIONS = 3
_NEARLY_FEASIBLE = 1e-3
_ESCAPES = 5
_DESCENTS_PER_ESCAPE = 2
_LEAST_BUDGET = 100


def respond(
    problem: Problem, candidates: Candidates, point: Linearisation, settings: Floats, held: Bools
) -> tuple[Floats, Floats]:
    """Re-optimise a batch of settings, but for the `held` controls. Returns the settings and their flows.

    All share the sensitivities of `point`, and each is corrected by its own power flows. That comes close
    to solving a relaxation for each, at the cost of a few batches.
    """
    frame = problem.frame_at(point)
    rows = find_rows(frame, *point, candidates.lower, candidates.upper)
    lower, upper = np.where(held, settings, candidates.lower), np.where(held, settings, candidates.upper)
    quantities = problem.power_flows(settings)
    for _ in range(_CORRECTIONS if (lower < upper).any() else 0):
        settings = corrected(frame, rows, settings, quantities, lower, upper, problem.penalty)
        quantities = problem.power_flows(settings)
    return settings, quantities


def estimated_merits(problem: Problem, settings: Floats, quantities: Floats) -> Floats:
    """For settings that `respond` left only nearly right, so that a trace of violation does not count."""
    violations = np.maximum(problem.limits.violation(quantities) - _NEARLY_FEASIBLE, 0)
    return problem.objectives(settings, quantities) + problem.penalty * violations


def escape(
    problem: Problem, candidates: Candidates, best: Dispatch, *, ipopt: bool | None = None
) -> Dispatch:
    """Look for a better local optimum of a relaxation, by sending each control to each end of its range.

    Voltage rises less than linearly with feed-in, so it can pay to curtail one farm fully in place of
    another, although it does not pay to start.
    """
    for _ in range(
        _ESCAPES if problem.relaxation_budget >= _LEAST_BUDGET and problem.objective.movement_only else 0
    ):
        ends = np.array([candidates.lower, candidates.upper])
        sides, controls = np.nonzero(np.abs(ends - best.setting) > 1e-3 * problem.variables.span)
        point = problem.linearisation(best) if best.feasible and len(controls) > 1 else None
        if point is None or problem.out_of_time():
            break
        held = np.eye(len(best.setting), dtype=bool)[controls]
        settings, quantities = respond(
            problem, candidates, point, np.where(held, ends[sides], best.setting), held
        )
        merits, before = estimated_merits(problem, settings, quantities), best
        for i in np.argsort(merits, kind="stable")[:_DESCENTS_PER_ESCAPE]:
            if merits[i] < before.objective - 1e-6 * abs(before.objective):
                start = Dispatch.unchecked(settings[i])
                best = problem.best(best, relax(problem, candidates, start, ipopt=ipopt))
        if not problem.improves(best, before):
            return before
    return best


def relax_thoroughly(problem: Problem, start: Dispatch) -> Dispatch:
    """The relaxation over all candidates, which every method starts from and is measured against."""
    candidates = problem.variables.candidates
    best = escape(problem, candidates, relax(problem, candidates, start))
    if problem.ipopt and not problem.has_generator_costs:
        # Ipopt's path from the interior now and then ends at a worse optimum than the LPs' path does.
        other = escape(problem, candidates, relax(problem, candidates, start, ipopt=False), ipopt=False)
        best = other if problem.merit(other) < problem.merit(best) - 1e-6 * abs(problem.merit(best)) else best
    for retreat in problem.variables.retreats():  # a verdict of infeasible must hold from other starts too
        if 0 < best.violation < np.inf and not problem.out_of_time():
            other = relax(problem, candidates, Dispatch.unchecked(retreat), ipopt=False)
            best = problem.best(best, escape(problem, candidates, other))
    return best
