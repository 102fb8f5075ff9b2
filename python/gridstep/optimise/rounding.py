"""The methods that round the relaxed optimum: one way, or every way."""

from itertools import product

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.errors import InputError
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import solve_with_fixed_steps

MAX_CONTROLS_BETWEEN_LEVELS = 14


def two_step(problem: Problem, relaxed: Dispatch, rounding: str, tolerance: float) -> Dispatch:
    """Round each stepwise control, fix it, and solve again for the continuous ones.

    Rounding down gives more relief than the relaxation asks for, so a raised unit goes to its step above.
    """
    if not problem.variables.candidates.stepwise.any():
        return relaxed
    x = relaxed.setting
    below, above = problem.variables.candidates.around(x, tolerance)
    raised = problem.variables.active & (x > problem.variables.present)
    rounded = {
        "down": np.where(raised, above, below),
        "up": np.where(raised, below, above),
        "nearest": np.where(x - below <= above - x, below, above),
    }
    return solve_with_fixed_steps(problem, Dispatch.unchecked(rounded[rounding]))


def roundings(problem: Problem, relaxed: Dispatch, tolerance: float) -> Dispatch:
    """Try every combination of rounding down and up, and keep the best."""
    below, above = problem.variables.candidates.around(relaxed.setting, tolerance)
    between = int((below < above).sum())
    if between > MAX_CONTROLS_BETWEEN_LEVELS:
        raise InputError(
            f"roundings would try {2**between:,} combinations, as {between} controls lie between two steps. "
            f"Its limit is {2**MAX_CONTROLS_BETWEEN_LEVELS:,}; use auto or exact"
        )
    return best_combination(problem, [np.unique(pair) for pair in zip(below, above, strict=True)])


def best_combination(problem: Problem, choices: list[Floats]) -> Dispatch:
    """Try each combination of the controls' choices. A continuous control's one choice is its start."""
    settings = np.array(list(product(*choices)))
    if not problem.variables.candidates.continuous.any():
        return problem.best_of(settings)
    best = solve_with_fixed_steps(problem, Dispatch.unchecked(settings[0]))
    for setting in settings[1:]:
        if problem.out_of_time():
            break
        best = problem.best(best, solve_with_fixed_steps(problem, Dispatch.unchecked(setting)))
    return best
