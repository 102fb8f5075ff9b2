"""An exact answer by power flows alone, for a grid that one small move clears."""

import numpy as np

from gridstep.optimise.problem import Dispatch, Problem

_MOST_COMBINATIONS = 400


def few_small_moves(problem: Problem) -> Dispatch:
    """Find the cheapest single move that clears the grid, then try every combination that is cheaper still.

    The objective must price movement alone. The answer is not `feasible` if some control is continuous, if
    no single move clears the grid, or if there are too many combinations.
    """
    candidates, present = problem.variables.candidates, problem.variables.present
    controls, slots = np.nonzero(np.abs(candidates.levels - present[:, None]) > 0)
    on_levels = (candidates.levels == present[:, None]).any(axis=1) == candidates.stepwise
    if candidates.continuous.any() or not on_levels.all() or not 0 < len(controls) <= _MOST_COMBINATIONS:
        return Dispatch.unchecked(present)
    singles = np.tile(present, (len(controls), 1))
    singles[np.arange(len(controls)), controls] = candidates.levels[controls, slots]
    if not (best := problem.best_of(singles)).feasible:
        return best
    prices = problem.objective.of_variables(singles)
    settings, costs = present[None], np.zeros(1)
    for control in np.unique(controls[prices < best.objective]).tolist():
        mine = np.flatnonzero(controls == control)
        rows, moves = np.nonzero(costs[:, None] + prices[mine] < best.objective)
        more = settings[rows]
        more[:, control] = singles[mine[moves], control]
        settings, costs = np.vstack([settings, more]), np.append(costs, costs[rows] + prices[mine[moves]])
        if len(settings) > _MOST_COMBINATIONS:
            return Dispatch.unchecked(present)
    untried = settings[(settings != present).sum(axis=1) > 1]
    return problem.best(best, problem.best_of(untried)) if len(untried) else best
