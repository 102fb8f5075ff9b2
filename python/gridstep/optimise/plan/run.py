"""Which of the plan's methods runs: the exact ones where they are affordable, else the searches."""

import math
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.formulation import Formulation
from gridstep.errors import EngineError
from gridstep.optimise.plan.exhaustive import exhaustive
from gridstep.optimise.plan.problem import Plan, PlanProblem
from gridstep.optimise.plan.search import each_alone, search, with_recourse
from gridstep.optimise.plan.stages import Pose

_CYCLES = 6
_AT_REST = 1e-8
_MARKUPS = (1.0, 1.5)
_MILP_ROUNDS = 3
_MOST_MILP_GROUPS = 4
_MOST_MILP_STEPS = 300
"""Chains times steps that one MILP frees."""


class Planned(NamedTuple):
    setting: Floats
    states: Ints
    """[chain, step]"""
    timed_out: bool = False


def _in_turns(problem: PlanProblem, start: Plan, given_up: Bools, cycles: int) -> Plan:
    """Chains and continuous variables in turn, from where the relaxation puts the continuous ones."""
    from gridstep.optimise.plan.mixed import descend, with_milp

    guide = descend(problem, start, given_up, relaxed=True)
    here = problem.judge(problem.with_states(guide.setting, start.states), start.states, guide)
    best = problem.best(start, descend(problem, search(problem, here, cycles), given_up))
    best = problem.best(best, descend(problem, search(problem, best, 1), given_up))
    for markup in _MARKUPS if (problem.recourse & problem.formulation.variables.active).any() else ():
        trial = descend(problem, with_recourse(problem, best, markup), given_up)
        if np.count_nonzero(trial.violations) > np.count_nonzero(best.violations):
            trial = descend(problem, search(problem, trial, 1), given_up)
        best = problem.best(best, trial)
    for group in _milp_groups(problem):
        best = with_milp(problem, best, given_up, group, _MILP_ROUNDS)
    return best


def _milp_groups(problem: PlanProblem) -> list[list[int]]:
    """All chains if one MILP can take them, else the taps and shunts, which gain most from it."""
    chains, room = list(range(len(problem.chains))), _MOST_MILP_STEPS // len(problem.stages)
    if len(chains) > room:
        chains = [number for number in chains if problem.chains[number].by_distance]
    size = max(room, 1)
    return [chains[first : first + size] for first in range(0, len(chains), size)][:_MOST_MILP_GROUPS]


def _with_continuous(problem: PlanProblem, start: Plan, cycles: int) -> Plan:
    from gridstep.optimise.plan.mixed import descend, piecewise  # stepwise plans never need HiGHS

    given_up = np.zeros(len(problem.stages), bool)
    best = descend(problem, start if problem.keeps_budgets(start) else each_alone(problem, start), given_up)
    if problem.chains:
        best = piecewise(problem, best, given_up) or _in_turns(problem, best, given_up, cycles)
    # The least sum of violations may spread over many steps. Giving up the worst can clear the others.
    while problem.couplings and np.count_nonzero(best.violations) > 1:
        violations = np.where(given_up, 0.0, best.violations)
        if not violations.any():
            break
        given_up[np.argsort(-violations, kind="stable")[: math.ceil(np.count_nonzero(violations) / 3)]] = True
        best = problem.best(best, descend(problem, best, given_up))
    return problem.best(best, each_alone(problem, best)) if problem.chains else best


def solve_plan(
    formulation: Formulation, pose: Pose, start: Planned, effort: float = 1.0, deadline: float = np.inf
) -> Planned:
    """`effort` scales the searches. All work is counted, so only a `deadline` makes the answer vary."""
    problem = PlanProblem(formulation, pose, deadline)
    plan, cycles = problem.judge(start.setting, start.states), math.ceil(effort * _CYCLES)
    is_sound = problem.keeps_couplings(plan) and not plan.violations.any()
    if is_sound and problem.objective.movement_only and plan.objective < _AT_REST:
        return start
    if problem.continuous.any():
        plan = _with_continuous(problem, plan, cycles)
    elif problem.chains:
        plan = exhaustive(problem, plan) or search(problem, plan, cycles)
    if not problem.keeps_couplings(plan):
        raise EngineError("no set points were found that keep the ramps and reach the final charge")
    return Planned(plan.setting, plan.states, problem.timed_out)
