"""The least curtailment that a sharing rule allows: the first point on its path that clears the grid."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import takewhile

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.sharing import Sharing
from gridstep.core.variables import Candidates
from gridstep.optimise.problem import Dispatch, Problem

_HALVINGS = 24
_GOLDEN = (5**0.5 - 1) / 2
_FINEST_WINDOW = 1e-6

Optimise = Callable[[Problem, Dispatch], Dispatch]


def _held(problem: Problem, sharing: Sharing, setting: Floats) -> Problem:
    """With the rule's units fixed, and all else free."""
    candidates, units = problem.variables.candidates, sharing.units
    lower, upper, levels = candidates.lower.copy(), candidates.upper.copy(), candidates.levels.copy()
    lower[units], upper[units], levels[units] = setting[units], setting[units], np.nan
    variables = replace(problem.variables, candidates=Candidates(lower, upper, levels))
    return replace(
        problem, formulation=replace(problem.formulation, variables=variables, sharing=None), trace=[]
    )


def _strictly_within(problem: Problem, dispatch: Dispatch) -> bool:
    """Without the tolerance, by which a rule could otherwise seem to beat the optimum."""
    return bool(problem.limits.excess(problem.power_flows(dispatch.setting[None])).max() <= 1e-9)


def _window(problem: Problem, at: Callable[[float], Dispatch], stops: list[float]) -> list[float] | None:
    """A stop, and a depth after it that clears the grid though the next stop does not.

    Each local minimum of the violation over the stops is narrowed down by golden sections.
    """
    violations = [
        np.inf,
        *(at(depth).violation for depth in takewhile(lambda _: not problem.out_of_time(), stops)),
        np.inf,
    ]
    for i in range(len(violations) - 2):
        if violations[i] > violations[i + 1] <= violations[i + 2]:
            low, high = stops[max(i - 1, 0)], stops[min(i + 1, len(stops) - 1)]
            while high - low > _FINEST_WINDOW and not problem.out_of_time():
                inner = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
                if clearing := [depth for depth in inner if at(depth).feasible]:
                    return [low, clearing[0]]
                low, high = (
                    (low, inner[1]) if at(inner[0]).violation <= at(inner[1]).violation else (inner[0], high)
                )
    return None


def follow(problem: Problem, sharing: Sharing, optimise: Optimise) -> Dispatch:
    """Find the first of the rule's stops that clears the grid, then bisect the stretch before it.

    At each point, `optimise` sets the variables that the rule does not govern.
    """
    variables, candidates = problem.variables, problem.variables.candidates
    others_move = np.delete(candidates.upper > candidates.lower, sharing.units).any()

    @cache
    def at(depth: float) -> Dispatch:
        setting = np.clip(variables.present, candidates.lower, candidates.upper)
        setting[sharing.units] = sharing.settings(variables, np.array([depth]))[0]
        if others_move:
            setting = optimise(_held(problem, sharing, setting), Dispatch.unchecked(setting)).setting
        return problem.check(setting)

    def clears(depth: float) -> bool:
        return at(depth).feasible

    # More curtailment is not always safer, so each stop is tried, unless each would be an optimisation.
    stops = sharing.stops(variables).tolist()
    if others_move and clears(1.0):
        first = bisect_left(
            stops, True, key=lambda depth: depth == 1 or (not problem.out_of_time() and clears(depth))
        )
    else:
        tried = list(takewhile(lambda depth: not (clears(depth) or problem.out_of_time()), stops))
        if (first := len(tried)) == len(stops) or not clears(stops[first]):
            if not sharing.is_continuous(variables) or (found := _window(problem, at, stops)) is None:
                return problem.best(*map(at, [*tried, 1.0]))
            stops, first = found, 1
    shallow, deep = stops[max(first - 1, 0)], stops[first]
    for _ in range(_HALVINGS if first and sharing.is_continuous(variables) else 0):
        if problem.out_of_time():
            break
        middle = (shallow + deep) / 2
        holds = clears(middle) and (others_move or _strictly_within(problem, at(middle)))
        shallow, deep = (shallow, middle) if holds else (middle, deep)
    return at(deep)
