"""The exact plan where all devices move in steps and there are few: a power flow for every combination."""

from functools import reduce

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.plan.dynamic import within_budgets
from gridstep.optimise.plan.problem import Plan, PlanProblem

_MOST_FLOW_VALUES = 10_000_000
"""Quantities in all the power flows."""
_MOST_NODES = 12_000_000
"""Joint states times steps. Each takes 8 bytes."""


def combination_count(problem: PlanProblem, step: int) -> float:
    return float(np.prod([float(len(set(chain.values[step].tolist()))) for chain in problem.chains]))


def combinations(problem: PlanProblem, step: int, setting: Floats) -> tuple[Floats, Ints]:
    """A stage's settings with each distinct combination of values, and which one each of states gives."""
    distinct = [np.unique(chain.values[step], return_inverse=True) for chain in problem.chains]
    grids = np.meshgrid(*(values for values, _ in distinct), indexing="ij")
    settings = np.tile(setting, (grids[0].size, 1))
    settings[:, problem.places] = np.column_stack([grid.ravel() for grid in grids])
    return settings, np.arange(len(settings)).reshape(grids[0].shape)[np.ix_(*(at for _, at in distinct))]


def _table(problem: PlanProblem, start: Plan) -> Floats:
    rows = []
    for step, (stage, tangent) in enumerate(zip(problem.stages, start.tangents, strict=True)):
        settings, setting_of = combinations(problem, step, tangent.setting)
        violation, own_cost = stage.flows(settings)
        charge = problem.charges(violation)
        own = reduce(np.add.outer, (costs[step] for costs in problem.state_costs))
        rows.append((own + (charge - charge.min() + own_cost)[setting_of]).ravel())
    return np.array(rows)


def exhaustive(problem: PlanProblem, start: Plan) -> Plan | None:
    """None if there are too many combinations."""
    chains, steps = problem.chains, len(problem.stages)
    values = sum(
        combination_count(problem, t) * stage.effort(start.tangents[t].setting)
        for t, stage in enumerate(problem.stages)
    )
    if values > _MOST_FLOW_VALUES or steps * np.prod([float(c.state_count) for c in chains]) > _MOST_NODES:
        return None
    group = [problem.automata(number) for number in range(len(chains))]
    states = within_budgets(group, _table(problem, start), _MOST_NODES / steps)
    return (
        None if states is None else problem.judge(problem.with_states(start.setting, states), states, start)
    )
