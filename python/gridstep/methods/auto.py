"""The default method: the cheap things first, and more only while they leave something to gain."""

import numpy as np

from gridstep.methods.deflation import deflate
from gridstep.methods.exact import branch_and_bound
from gridstep.methods.problem import Dispatch, Problem
from gridstep.methods.refine import refine
from gridstep.methods.relaxation import settle
from gridstep.methods.rounding import best_combination, two_step
from gridstep.methods.scores import paper

_FEW_COMBINATIONS = 1024
_FEW_COMBINATIONS_BESIDE_CONTINUOUS = 8
_GAP = 1e-6
_SHORT_SEARCH = 16
_NODES_WORTH_STARTING = 100


def _try_all(problem: Problem, relaxed: Dispatch) -> Dispatch | None:
    """The best of all combinations of levels, if there are few."""
    candidates = problem.variables.candidates
    few = _FEW_COMBINATIONS_BESIDE_CONTINUOUS if candidates.continuous.any() else _FEW_COMBINATIONS
    if np.log(np.maximum(candidates.counts, 1)).sum() > np.log(few + 0.5):
        return None
    levels = (row[~np.isnan(row)] for row in candidates.levels)
    choices = [row if len(row) else np.array([x]) for row, x in zip(levels, relaxed.setting, strict=True)]
    return best_combination(problem, choices)


def _trim(problem: Problem, best: Dispatch) -> Dispatch:
    """Take back single steps for as long as that is an improvement."""
    while len(trials := problem.variables.steps_back(best.setting)[1]) and not problem.out_of_time():
        if not problem.improves(trimmed := problem.best_of(trials), best):
            break
        best = problem.best(trimmed, settle(problem, trimmed))
    return best


def descend(problem: Problem, best: Dispatch) -> Dispatch:
    """Local search over single steps up and down, for an objective that no linear model holds."""
    variables, settled = problem.variables, 0
    while len(trials := variables.neighbours(best.setting)) and not problem.out_of_time():
        before = best
        if variables.candidates.continuous.any():
            for trial in trials[: problem.relaxation_budget - settled]:
                best, settled = problem.best(best, settle(problem, Dispatch.unchecked(trial))), settled + 1
                if problem.out_of_time():
                    break
        else:
            best = problem.best(best, problem.best_of(trials))
        if not problem.improves(best, before):
            break
    return best


def auto(problem: Problem, relaxed: Dispatch, rounded: Dispatch) -> Dispatch:
    if rounded.feasible and not problem.improves(relaxed, rounded):
        return rounded
    if everything := _try_all(problem, relaxed):
        return problem.best(rounded, everything)
    if not problem.objective.movement_only:
        nearest = problem.best(rounded, two_step(problem, relaxed, "nearest", 0.0))
        best = refine(problem, relaxed, nearest).best
        best, unexplored = branch_and_bound(problem, relaxed, best, _GAP, problem.relaxation_budget)
        return best if unexplored >= best.objective - _GAP * abs(best.objective) else descend(problem, best)
    best, conclusive = refine(problem, relaxed, rounded)
    if not best.feasible and not problem.out_of_time():
        best = problem.best(best, deflate(problem, relaxed, paper))
        conclusive &= not best.feasible  # else the linear model had ruled out steps that clear the grid
    # Taps and shunts were only tried near their position, so with those no search is conclusive.
    if conclusive and best.feasible and not problem.variables.positions.any():
        return best
    nodes = problem.relaxation_budget // (_SHORT_SEARCH if conclusive else 1)
    if nodes >= _NODES_WORTH_STARTING:
        best = branch_and_bound(problem, relaxed, best, _GAP, nodes)[0]
    return _trim(problem, best)


def least_violating(problem: Problem, relaxed: Dispatch, best: Dispatch) -> Dispatch:
    """The steps that come nearest to clearing a grid for which none were found that do."""
    if everything := _try_all(problem, relaxed):
        return problem.best(best, everything)
    return _trim(problem, refine(problem, relaxed, best, elastic=True).best)
