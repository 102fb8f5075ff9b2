"""What all methods share: the first check, the relaxation, and what to do when nothing clears the grid."""

from dataclasses import dataclass

import numpy as np

from gridstep.choices import PAPER_METHODS
from gridstep.optimise.auto import auto, descend, least_violating
from gridstep.optimise.deflation import deflate
from gridstep.optimise.exact import branch_and_bound
from gridstep.optimise.first_answer import first_answer, repaired
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.refine import refine
from gridstep.optimise.regimes import over_regimes
from gridstep.optimise.relaxation import relax, solve_with_fixed_steps
from gridstep.optimise.response import multistart, relax_thoroughly
from gridstep.optimise.rounding import roundings, two_step
from gridstep.optimise.scores import SCORES
from gridstep.optimise.sharing import follow


@dataclass(frozen=True)
class Outcome:
    best: Dispatch
    relaxed: Dispatch
    rounded: Dispatch
    """What two-step makes of the relaxed optimum."""
    open_objective: float | None = None
    """From `exact`: the lowest objective of the relaxations that it left unexplored."""


def _papers_method(problem: Problem, options: Options, relaxed: Dispatch, rounded: Dispatch) -> Dispatch:
    best = rounded
    if options.method == "roundings":
        best = roundings(problem, relaxed, options.rounding_tolerance)
    elif options.method == "deflation":
        best = deflate(problem, relaxed, options.score if callable(options.score) else SCORES[options.score])
    if best.feasible or problem.timed_out:
        return best
    # A method that was asked for by name must not be credited with another's success.
    if not (nearest := repaired(problem, relaxed, best)).feasible:
        nearest = least_violating(problem, relaxed, nearest)
    if nearest.feasible:
        problem.notes.add(f"Other steps than those of {options.method} clear this grid: use auto.")
        return best
    return nearest


def _our_method(
    problem: Problem, options: Options, relaxed: Dispatch, rounded: Dispatch
) -> tuple[Dispatch, float | None]:
    if options.method == "refine":
        best = refine(problem, relaxed, rounded, highs=True).best
        best = best if problem.objective.movement_only else descend(problem, best)
    else:
        best = auto(problem, relaxed, rounded)
    open_objective = np.inf
    if options.method == "exact":
        best, open_objective = branch_and_bound(problem, relaxed, best, options.gap)
    if not best.feasible:
        best = least_violating(problem, relaxed, best)
    elif problem.improves(relaxed, best):
        best = multistart(problem, problem.variables.candidates.fixed_at(best.setting), best)
    return best, None if open_objective == np.inf else min(open_objective, best.objective)


def _or_fallback(problem: Problem, options: Options, best: Dispatch, fallback: Dispatch | None) -> Dispatch:
    """Once the time is up. A method that was asked for by name keeps its answer if that clears the grid."""
    if fallback is None or not fallback.feasible:
        return best
    if options.method not in PAPER_METHODS:
        return problem.best(best, fallback)
    if best.feasible:
        return best
    problem.notes.add(f"The time ran out before {options.method} cleared the grid. These are other steps.")
    return fallback


def _polished(problem: Problem, best: Dispatch) -> Dispatch:
    """With the continuous variables optimised by the solver that has not had them yet, where that matters."""
    if problem.has_generator_costs:
        return best
    if problem.ipopt:  # an interior point does not resolve the small weights that break ties
        return problem.best(solve_with_fixed_steps(problem, best, ipopt=False), best)
    if best.feasible and not problem.objective.movement_only and not problem.out_of_time():
        return problem.best(
            best, solve_with_fixed_steps(problem, best, ipopt=True)
        )  # LPs zigzag to the least losses
    return best


def run_method(problem: Problem, options: Options, start: Dispatch) -> Outcome:
    """Optimise a grid that is congested, or whose objective is more than movement."""
    return over_regimes(problem, options, start, _run_smooth)


def _run_smooth(problem: Problem, options: Options, start: Dispatch) -> Outcome:
    problem.gap = options.gap
    is_timed = problem.deadline < np.inf and problem.formulation.sharing is None
    fallback = first_answer(problem, start) if is_timed else None
    relaxed = relax_thoroughly(problem, start)
    problem.record(relaxed, "relaxed")
    rounding = options.rounding if options.method == "two-step" else "down"
    rounded = two_step(problem, relaxed, rounding, options.rounding_tolerance)
    if (sharing := problem.formulation.sharing) is not None:
        best = follow(problem, sharing, lambda held, start: _run_smooth(held, options, start).best)
        problem.record(best, "final")
        return Outcome(best, relaxed, rounded)
    open_objective = None
    if not relaxed.feasible:
        best = least_violating(problem, relaxed, rounded)
    elif options.method in PAPER_METHODS:
        best = _papers_method(problem, options, relaxed, rounded)
    else:
        best, open_objective = _our_method(problem, options, relaxed, rounded)
    if problem.timed_out:
        best = _or_fallback(problem, options, best, fallback)
        if problem.improves(best, relaxed):
            relaxed, problem.relaxation_cut_short = best, True
    else:
        if problem.improves(best, relaxed):  # then the relaxation was only a local optimum
            relaxed = relax(problem, problem.variables.candidates, best, ipopt=problem.has_generator_costs)
        best = _polished(problem, best)
    problem.record(best, "final")
    return Outcome(best, relaxed, rounded, open_objective)


def answer_at_once(problem: Problem, options: Options, start: Dispatch) -> Outcome:
    """In place of `run_method`: the first set points that clear the grid, as an answer that was cut short."""
    best = first_answer(problem, start)
    problem.relaxation_cut_short = True
    return Outcome(best, best, Dispatch.unchecked(start.setting))
