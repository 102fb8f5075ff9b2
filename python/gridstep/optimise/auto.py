"""The default method: the cheap things first, and more only while they leave something to gain."""

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.optimise.deflation import deflate
from gridstep.optimise.exact import branch_and_bound
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.refine import refine
from gridstep.optimise.relaxation import solve_with_fixed_steps
from gridstep.optimise.rounding import best_combination, two_step
from gridstep.optimise.scores import paper

_FEW_COMBINATIONS = 1024
_FEW_COMBINATIONS_BESIDE_CONTINUOUS = 8
_SHORT_SEARCH = 4
_DEAD_ENDS = 20
_TOO_MANY = (
    "The combinations of steps are too many to go through, so these set points are those of a local search. "
    "The gap to the relaxed cost says how much could be left to gain; exact searches on."
)
_TRIMS = 8
"""The budget of power flows lasts for at least this many rounds of taking back a step."""


def _try_all(problem: Problem, relaxed: Dispatch) -> Dispatch | None:
    """The best of all combinations of levels, if there are few."""
    candidates = problem.variables.candidates
    few = _FEW_COMBINATIONS_BESIDE_CONTINUOUS if candidates.continuous.any() else _FEW_COMBINATIONS
    if np.log(np.maximum(candidates.counts, 1)).sum() > np.log(few + 0.5):
        return None
    levels = (row[~np.isnan(row)] for row in candidates.levels)
    choices = [row if len(row) else np.array([x]) for row, x in zip(levels, relaxed.setting, strict=True)]
    return best_combination(problem, choices)


def _most_promising(problem: Problem, best: Dispatch, trials: Floats, count: int) -> Floats:
    """By the merits that the linearisation at `best` predicts."""
    if len(trials) <= count or (point := problem.linearisation(best)) is None:
        return trials[:count]
    values = point.quantities[point.rows] + (trials - point.setting) @ point.gradient.T
    upper, lower = problem.frame.limits[:, point.rows]
    excess = np.maximum(np.maximum(values - upper, lower - values), 0.0) @ problem.limits.weight[point.rows]
    merits = problem.objective.of_variables(trials) + problem.penalty * excess
    return trials[np.argsort(merits, kind="stable")[:count]]


def _trim(problem: Problem, best: Dispatch) -> Dispatch:
    """Take back single steps for as long as that is an improvement."""
    flows = 0
    while len(trials := problem.variables.steps_back(best.setting)[1]) and not problem.out_of_time():
        if flows >= problem.flow_budget:
            problem.note_budget("Taking back single steps")
            break
        trials = _most_promising(problem, best, trials, problem.flow_budget // _TRIMS)
        if not problem.improves(trimmed := problem.best_of(trials), best):
            break
        best, flows = problem.best(trimmed, solve_with_fixed_steps(problem, trimmed)), flows + len(trials)
    return best


def descend(problem: Problem, best: Dispatch) -> Dispatch:
    """Local search over single steps up and down, for an objective that no linear model holds."""
    variables, settles = problem.variables, problem.variables.candidates.continuous.any()
    budget = problem.relaxation_budget if settles else _TRIMS * problem.flow_budget
    while len(trials := variables.neighbours(best.setting)) and not problem.out_of_time():
        if budget <= 0:
            problem.note_budget("The search over single steps")
            break
        before, trials, budget = best, trials[:budget], budget - len(trials)
        if settles:
            for trial in trials:
                best = problem.best(best, solve_with_fixed_steps(problem, Dispatch.unchecked(trial)))
                if problem.out_of_time():
                    break
        else:
            best = problem.best(best, problem.best_of(trials))
        if not problem.improves(best, before) and budget >= 0:
            break
    return best


def _branch(problem: Problem, relaxed: Dispatch, best: Dispatch, nodes: int) -> tuple[Dispatch, bool]:
    """Branch and bound for a number of nodes. Also returns whether that closed the gap."""
    best, unexplored = branch_and_bound(problem, relaxed, best, problem.gap, nodes)
    cutoff = best.objective - problem.gap * abs(best.objective) - 1e-8 if best.feasible else np.inf
    if unexplored < cutoff and not problem.timed_out:
        problem.note_budget("Branch and bound")
    return best, unexplored >= cutoff


def _deflation_fits(problem: Problem) -> bool:
    """It runs a power flow for each level, about once for each variable."""
    counts = problem.variables.candidates.counts
    return bool(counts[counts > 1].sum() * (counts > 1).sum() <= 4 * problem.flow_budget)


def _search_in_ac(problem: Problem, relaxed: Dispatch, best: Dispatch, conclusive: bool) -> Dispatch:
    """Without a linear model: deflation if nothing clears the grid yet, and then branch and bound."""
    if not best.feasible and not _deflation_fits(problem):
        problem.notes.add("Deflation was not tried, since it would take more power flows than its budget.")
    elif not best.feasible and not problem.out_of_time():
        best = problem.best(best, deflate(problem, relaxed, paper, dead_ends=_DEAD_ENDS))
        conclusive &= not best.feasible  # else the linear model had ruled out steps that clear the grid
    return _branch(problem, relaxed, best, problem.relaxation_budget // (_SHORT_SEARCH if conclusive else 1))[
        0
    ]


def auto(problem: Problem, relaxed: Dispatch, rounded: Dispatch) -> Dispatch:
    if rounded.feasible and not problem.improves(relaxed, rounded):
        return rounded
    if everything := _try_all(problem, relaxed):
        return problem.best(rounded, everything)
    if not problem.objective.movement_only:
        nearest = problem.best(rounded, two_step(problem, relaxed, "nearest", 0.0))
        best, closed = _branch(
            problem, relaxed, refine(problem, relaxed, nearest).best, problem.relaxation_budget
        )
        return best if closed else descend(problem, best)
    best, conclusive, large = refine(problem, relaxed, rounded)
    # Taps and shunts were only tried near their position, so with those no search is conclusive.
    # Beside continuous variables, near misses can crowd the optimum out of those that were settled.
    doubts = problem.variables.positions.any() or (
        not conclusive and problem.variables.candidates.continuous.any()
    )
    if not best.feasible or (doubts and not large):
        return _trim(problem, _search_in_ac(problem, relaxed, best, conclusive))
    if conclusive:
        return best
    if not (problem.closes_gap(best, relaxed) or problem.timed_out):
        problem.notes.add(_TOO_MANY)
    return _trim(problem, best)


def _jump(problem: Problem, best: Dispatch, at_once: int) -> Dispatch:
    """Move one variable to any other level, or else up to `at_once`, for as long as that is an improvement.

    A voltage can be lowest at either end of a unit's range, and a linear model sees only the nearer one.
    """
    budget, together = problem.flow_budget, 1
    while together <= at_once and not problem.out_of_time():
        trials = problem.variables.jumps(best.setting, together, budget)
        if best.feasible and problem.objective.movement_only:
            trials = trials[problem.objective.of_variables(trials) < problem.cutoff(best)]
        budget, reached = budget - len(trials), problem.best_of(trials) if len(trials) else best
        best, together = (reached, 1) if problem.improves(reached, best) else (best, together + 1)
    return best


def least_violating(problem: Problem, relaxed: Dispatch, best: Dispatch) -> Dispatch:
    """The steps that come nearest to clearing a grid for which none were found that do."""
    if everything := _try_all(problem, relaxed):
        return problem.best(best, everything)
    if not (relaxed.feasible or problem.seeks_least_violation):
        return best
    best = refine(problem, relaxed, best, elastic=True).best
    if (jumped := _jump(problem, best, 2 if relaxed.feasible else 1)) is not best:
        best = problem.best(jumped, solve_with_fixed_steps(problem, jumped))
        if best.feasible:  # far from the relaxed optimum, so the linear model must be taken here
            best = _jump(problem, refine(problem, relaxed, best, start=best).best, 2)
    return _trim(problem, best)
