"""Set points that clear the grid, as soon as can be and at whatever cost."""

import time
from dataclasses import replace

import numpy as np

from gridstep.optimise.exchange import repair
from gridstep.optimise.problem import GRACE_S, Dispatch, Problem
from gridstep.optimise.refinement import Refinement
from gridstep.optimise.relaxation import relax_roughly


def repaired(problem: Problem, relaxed: Dispatch, best: Dispatch) -> Dispatch:
    """Round the relaxed optimum, and mend what that breaks. `best` if that is no better."""
    if (point := problem.linearisation(relaxed)) is None:
        return best
    work = Refinement(problem, point, best)
    repair(work)
    return work.best


def first_answer(problem: Problem, start: Dispatch) -> Dispatch:
    """What to fall back on if the time runs out. It leaves no trace in the problem.

    That is a rough relaxation, repaired; or else the least feed-in or demand.
    """
    deadline = max(problem.deadline, time.monotonic() + GRACE_S)
    aside = replace(problem, deadline=deadline, ipopt=False, trace=[], notes=set(), relaxed_by=set())
    variables, (relaxed, converged) = problem.variables, relax_roughly(aside, start)
    best = Dispatch.unchecked(start.setting) if variables.candidates.stepwise.any() else relaxed
    if variables.candidates.stepwise.any() and (relaxed.feasible or not converged):
        best = repaired(aside, relaxed, best)
    if best.feasible or not (fallbacks := variables.fallback_starts()):
        return best
    lower, upper = variables.candidates.lower, variables.candidates.upper
    on_levels = [variables.candidates.around(np.clip(x, lower, upper), np.inf)[0] for x in fallbacks]
    return aside.best(best, aside.best_of(np.array(on_levels)))
