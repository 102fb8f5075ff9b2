"""Among preventive set points of equal cost, those that leave the least to do after the outages."""

from collections.abc import Callable
from itertools import product

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.jobs.instant.curative import SecondStage
from gridstep.jobs.instant.screening import Screening
from gridstep.optimise.problem import Dispatch, Problem

_FEW_COMBINATIONS = 4096
_RIVALS = 64
_DESCENT_STEPS = 20
_SAME = 1e-7

Screen = Callable[[Floats], Screening]


def _excess_left(screening: Screening) -> float:
    """What the curative moves have to remove, as a guess at their size; infinite if they come too late."""
    if (screening.preventive.excess > 1).any():
        return np.inf
    return float(screening.excess[screening.excess > 1].sum())


def _equals(problem: Problem, best: Dispatch, settings: Floats) -> Floats:
    """Those of the settings that clear the problem at the cost of the best, those that move least first."""
    costs = problem.variables.cost(settings) - problem.variables.cost(best.setting)
    settings = settings[
        (np.abs(costs) <= _SAME * problem.formulation.cost_scale) & (settings != best.setting).any(axis=1)
    ]
    settings = settings[np.argsort(problem.objective.of_variables(settings), kind="stable")]
    clear = [problem.limits.violation(problem.power_flows(batch)) == 0 for batch in problem.batches(settings)]
    equals: Floats = settings[np.concatenate(clear)] if clear else settings
    return equals


def _descent(problem: Problem, best: Dispatch, screen: Screen) -> list[Floats]:
    """Steepest descent on the excess left, by single steps that cost nothing."""
    setting, left = best.setting, _excess_left(screen(best.setting))
    for _ in range(_DESCENT_STEPS):
        trials = _equals(problem, best, problem.variables.neighbours(setting))[:_RIVALS]
        found = [_excess_left(screen(trial)) for trial in trials]
        if min(found, default=np.inf) > left - 1 or problem.out_of_time():
            break
        setting, left = trials[np.argmin(found)], min(found)
    return [] if setting is best.setting else [setting]


def _rivals(problem: Problem, best: Dispatch, screen: Screen) -> list[Floats]:
    candidates = problem.variables.candidates
    if np.log(np.maximum(candidates.counts, 1)).sum() <= np.log(_FEW_COMBINATIONS + 0.5):
        levels = (row[~np.isnan(row)] for row in candidates.levels)
        choices = [row if len(row) else [x] for row, x in zip(levels, best.setting, strict=True)]
        if len(equals := _equals(problem, best, np.array(list(product(*choices))))) <= _RIVALS:
            return list(equals)
    return _descent(problem, best, screen)


def _is_less(one: Floats, other: Floats) -> bool:
    """In the first figure that differs."""
    differs = ~np.isclose(one, other, rtol=_SAME * 10, atol=_SAME)
    return bool(differs.any() and (one < other)[differs][0])


def least_curative(problem: Problem, second: SecondStage, best: Dispatch, screen: Screen) -> Dispatch:
    """`best` clears `problem`, the preventive one. With a cost on losses or on generators, nothing ties."""
    if not problem.objective.movement_only:
        return best
    settings = [best.setting, *_rivals(problem, best, screen)]
    if len(settings) == 1:
        return best
    screenings = [screen(setting) for setting in settings]
    left = [_excess_left(screening) for screening in screenings]
    chosen, least = 0, np.full(4, np.inf)
    for i in np.argsort(left, kind="stable").tolist():
        if left[i] == np.inf or problem.out_of_time():
            break
        size = np.array([0.0, 0.0, 0.0, i])  # the place in `settings` decides last
        for outage in second.in_need(screenings[i]):
            cure = second.cure(outage, settings[i])
            size[:3] += cure.size
            if not cure.cleared or _is_less(least, size):
                break
        else:
            chosen, least = (i, size) if _is_less(size, least) else (chosen, least)
    return problem.check(settings[chosen]) if chosen else best
