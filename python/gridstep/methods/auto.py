"""The default method: the cheap things first, and more only while they leave something to gain."""

import numpy as np

from gridstep.methods.linear.searches import tree_search
from gridstep.methods.problem import Dispatch, Problem
from gridstep.methods.refine import refine
from gridstep.methods.rounding import best_combination

_FEW_COMBINATIONS = 1024
_FEW_COMBINATIONS_BESIDE_CONTINUOUS = 8


def _try_all(problem: Problem, relaxed: Dispatch) -> Dispatch | None:
    """The best of all combinations of levels, if there are few."""
    candidates = problem.controls.candidates
    few = _FEW_COMBINATIONS_BESIDE_CONTINUOUS if candidates.continuous.any() else _FEW_COMBINATIONS
    if np.log(np.maximum(candidates.counts, 1)).sum() > np.log(few + 0.5):
        return None
    levels = (row[~np.isnan(row)] for row in candidates.levels)
    choices = [row if len(row) else np.array([x]) for row, x in zip(levels, relaxed.setting, strict=True)]
    return best_combination(problem, choices)


def auto(problem: Problem, relaxed: Dispatch, rounded: Dispatch) -> Dispatch:
    if rounded.feasible and rounded.objective <= relaxed.objective * (1 + 1e-7):
        return rounded
    if everything := _try_all(problem, relaxed):
        return problem.best(rounded, everything)
    best, proven = refine(problem, relaxed, rounded, tree_search)
    return best


def least_violating(problem: Problem, relaxed: Dispatch, best: Dispatch) -> Dispatch:
    """The steps that come nearest to clearing a grid for which none were found that do."""
    if everything := _try_all(problem, relaxed):
        return problem.best(best, everything)
    return refine(problem, relaxed, best, tree_search, elastic=True)[0]
