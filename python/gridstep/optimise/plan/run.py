"""Which of the plan's methods runs: the exact ones where they are affordable, else the searches."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.errors import EngineError
from gridstep.optimise.plan.exhaustive import exhaustive
from gridstep.optimise.plan.numbered import by_power_flows, by_steps_alone
from gridstep.optimise.plan.problem import Horizon, Plan, PlanProblem
from gridstep.optimise.plan.search import crossover, each_alone, search, with_recourse

_CYCLES = 6
_AT_REST = 1e-8
_MARKUPS = (1.0, 1.5)
_TURNS = 2
_MILP_ROUNDS = 3
_MOST_MILP_GROUPS = 4
_MOST_MILP_STATES = 128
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
    for markup in _MARKUPS if (problem.recourse & problem.variables.active).any() else ():
        trial = descend(problem, with_recourse(problem, best, markup), given_up)
        if np.count_nonzero(trial.violations) > np.count_nonzero(best.violations):
            trial = descend(problem, search(problem, trial, 1), given_up)
        best = problem.best(best, trial)
    for group in _milp_groups(problem):
        best = with_milp(problem, best, given_up, group, _MILP_ROUNDS)
    return best


def _milp_groups(problem: PlanProblem) -> list[list[int]]:
    """All chains if one MILP can take them, else the taps and shunts, which gain most from it."""
    chains = [
        n for n, c in enumerate(problem.chains) if c.has_gradient and c.state_count <= _MOST_MILP_STATES
    ]
    room = _MOST_MILP_STEPS // len(problem.stages)
    if len(chains) > room:
        chains = [number for number in chains if problem.chains[number].by_distance]
    size = max(room, 1)
    return [chains[first : first + size] for first in range(0, len(chains), size)][:_MOST_MILP_GROUPS]


def _from_good_starts(problem: PlanProblem, start: Plan, improve: Callable[[Plan], Plan]) -> Plan:
    """`improve` holds the chains without a gradient, so it runs from each promising path of theirs."""
    if all(chain.has_gradient for chain in problem.chains):
        return improve(start)
    starts = [start] if problem.keeps_budgets(start) else [by_power_flows(problem, start)]
    if len(problem.stages[0].topologies) > 1:  # their chain is the last
        other = by_steps_alone(problem, start, len(problem.chains) - 1)
        starts += [other] if (other.states[-1] != starts[0].states[-1]).any() else []
    plans = [improve(plan) for plan in starts]
    best = problem.best(*plans, crossover(problem, plans))
    for _ in range(_TURNS):
        trial = by_power_flows(problem, best)
        if np.array_equal(trial.states, best.states):
            break
        best = problem.best(best, trial, improve(trial))
    return best


def _with_continuous(problem: PlanProblem, start: Plan, cycles: int) -> Plan:
    from gridstep.optimise.plan.mixed import descend, piecewise  # stepwise plans never need HiGHS

    given_up = np.zeros(len(problem.stages), bool)
    best = start if problem.keeps_budgets(start) else each_alone(problem, by_power_flows(problem, start))
    best = descend(problem, best, given_up)
    if problem.chains:
        in_turns = partial(_in_turns, problem, given_up=given_up, cycles=cycles)
        best = piecewise(problem, best, given_up) or _from_good_starts(problem, best, in_turns)
    # The least sum of violations may spread over many steps. Giving up the worst can clear the others.
    while problem.couplings and np.count_nonzero(best.violations) > 1:
        violations = np.where(given_up, 0.0, best.violations)
        if not violations.any():
            break
        given_up[np.argsort(-violations, kind="stable")[: math.ceil(np.count_nonzero(violations) / 3)]] = True
        best = problem.best(best, descend(problem, best, given_up))
    return problem.best(best, each_alone(problem, best)) if problem.chains else best


def solve_plan(horizon: Horizon, start: Planned, effort: float = 1.0, deadline: float = np.inf) -> Planned:
    """`effort` scales the searches. All work is counted, so only a `deadline` makes the answer vary."""
    problem = PlanProblem(horizon, deadline)
    plan, cycles = problem.judge(start.setting, start.states), math.ceil(effort * _CYCLES)
    is_sound = problem.keeps_couplings(plan) and not (plan.violations.any() or problem.barred_steps(plan))
    if is_sound and problem.objective.movement_only and plan.objective < _AT_REST:
        return start
    if problem.continuous.any():
        plan = _with_continuous(problem, plan, cycles)
    elif problem.chains:
        plan = exhaustive(problem, plan) or _from_good_starts(
            problem, plan, partial(search, problem, cycles=cycles)
        )
    if not problem.keeps_couplings(plan):
        raise EngineError("no set points were found that keep the ramps and reach the final charge")
    return Planned(plan.setting, plan.states, problem.timed_out)
