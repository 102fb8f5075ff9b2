"""Branch and bound on the AC relaxation."""

import heapq
from itertools import count

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.variables import Candidates
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax, solve_with_fixed_steps

_ON_LEVEL = 1e-7
_KEPT_GRADIENT_VALUES = 20_000_000


class _PseudoCosts:
    """What splitting each control has cost so far per unit moved, down and up."""

    def __init__(self, down: Floats, up: Floats) -> None:
        self._sums, self._counts = np.array([down, up]), np.ones((2, len(up)))

    def learn(self, control: int, side: int, loss: float) -> None:
        self._sums[side, control] += loss
        self._counts[side, control] += 1

    def dearest(self, down: Floats, up: Floats) -> int:
        mean = self._sums / self._counts
        return int((down * mean[0] * up * mean[1]).argmax())


def branch_and_bound(
    problem: Problem, relaxed: Dispatch, best: Dispatch, gap: float, node_limit: float = np.inf
) -> tuple[Dispatch, float]:
    """Improve on `best`. Also returns the lowest objective of any relaxation that was left unexplored.

    Each relaxation is a local optimum, so that figure is a bound only if none hides a better one.
    """
    pseudo_costs, order = _PseudoCosts(problem.objective.down, problem.objective.up), count()
    queue: list[tuple[float, int, Candidates, Dispatch]] = []
    queue.append((relaxed.objective, next(order), problem.variables.candidates, relaxed))
    set_aside, nodes = np.inf, 0

    def cutoff() -> float:
        return (
            best.objective - gap * abs(best.objective) - 1e-9 * problem.objective.movement_only
            if best.feasible
            else np.inf
        )

    while queue and queue[0][0] < cutoff() and nodes < node_limit and not problem.out_of_time():
        bound, _, candidates, node = heapq.heappop(queue)
        x = node.setting
        below, above = candidates.around(x, _ON_LEVEL)
        if (below == above).all():
            best = problem.best(
                best, solve_with_fixed_steps(problem, node._replace(setting=below, linearisation=None))
            )
            continue
        control = pseudo_costs.dearest(x - below, above - x)
        levels = candidates.levels[control]
        for side, slots in enumerate((levels <= below[control], levels >= above[control])):
            narrower, nodes = candidates.keeping(control, slots), nodes + 1
            child = relax(problem, narrower, node)
            reached = min(child.objective if child.feasible else np.inf, cutoff())
            if reached < np.inf:
                pseudo_costs.learn(
                    control, side, max(reached - bound, 0) / abs(x - (below, above)[side])[control]
                )
            if child.feasible and child.objective >= cutoff():
                set_aside = min(set_aside, child.objective)
            elif child.feasible:
                if len(queue) * len(x) * len(problem.monitor.rows) > _KEPT_GRADIENT_VALUES:
                    child = child._replace(linearisation=None)
                heapq.heappush(queue, (child.objective, next(order), narrower, child))
    return best, min(set_aside, queue[0][0] if queue else np.inf, best.objective if best.feasible else np.inf)
