"""The exact plan where all devices move in steps and there are few: a power flow for every combination."""

from functools import reduce

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.plan.dynamic import within_budgets
from gridstep.optimise.plan.problem import Plan, PlanProblem
from gridstep.optimise.plan.regulated import Layer, cheapest_paths
from gridstep.optimise.plan.stages import key_of

_MOST_FLOW_VALUES = 10_000_000
"""Quantities in all the power flows."""
_MOST_NODES = 12_000_000
"""Joint states times steps. Each takes 8 bytes."""
_MOST_NODES_WITH_REGULATORS = 20_000
_ROUNDS_PER_FLOW = 10


def combination_count(problem: PlanProblem, step: int) -> float:
    return float(np.prod([float(len(set(chain.values[step].tolist()))) for chain in problem.chains]))


def combinations(problem: PlanProblem, step: int, setting: Floats) -> tuple[Floats, Ints]:
    """A stage's settings with each distinct combination of values, and which one each of states gives."""
    distinct = [np.unique(chain.values[step], return_inverse=True) for chain in problem.chains]
    grids = np.meshgrid(*(values for values, _ in distinct), indexing="ij")
    settings = np.tile(setting, (grids[0].size, 1))
    settings[:, problem.places] = np.column_stack([grid.ravel() for grid in grids])
    return settings, np.arange(len(settings)).reshape(grids[0].shape)[np.ix_(*(at for _, at in distinct))]


def _costs(problem: PlanProblem, step: int, setting: Floats) -> tuple[Floats, Floats]:
    """For each combination of states: its cost in one step, and where it leaves the regulators."""
    stage, (settings, setting_of) = problem.stages[step], combinations(problem, step, setting)
    violation, own_cost = stage.flows(settings)
    charge = problem.charges(violation)
    # Small sums keep the terms that break ties, but the charges of different starts must compare.
    charge = charge if len(stage.start) else charge - charge.min()
    own = reduce(np.add.outer, (costs[step] for costs in problem.state_costs))
    return (own + (charge + own_cost)[setting_of]).ravel(), stage.ends(settings)[setting_of.ravel()]


def _with_regulators(problem: PlanProblem, start: Plan, most_starts: float) -> Ints | None:
    """Each step is tried from every place where the steps before it can leave the regulators."""
    layers, starts = list[Layer](), [problem.regulators]
    for step, stage in enumerate(problem.stages):
        if len(starts) > most_starts:
            return None
        layer, reached = [], dict[bytes, tuple[int, Floats]]()
        for stage.start in starts:
            costs, ends = _costs(problem, step, start.tangents[step].setting)
            layer.append(
                (costs, np.array([reached.setdefault(key_of(end), (len(reached), end))[0] for end in ends]))
            )
        layers.append(layer)
        starts = [end for _, end in reached.values()]
    group = [problem.automata(number) for number in range(len(problem.chains))]
    return within_budgets(
        group, np.zeros(0), _MOST_NODES_WITH_REGULATORS, lambda automata, _: cheapest_paths(automata, layers)
    )


def exhaustive(problem: PlanProblem, start: Plan) -> Plan | None:
    """None if there are too many combinations."""
    chains, steps = problem.chains, len(problem.stages)
    values = sum(
        combination_count(problem, t) * stage.effort(start.tangents[t].setting)
        for t, stage in enumerate(problem.stages)
    )
    if values > _MOST_FLOW_VALUES or steps * np.prod([float(c.state_count) for c in chains]) > _MOST_NODES:
        return None
    if len(problem.regulators):
        states = _with_regulators(problem, start, _MOST_FLOW_VALUES / _ROUNDS_PER_FLOW / max(values, 1))
    else:
        table = np.array(
            [_costs(problem, step, tangent.setting)[0] for step, tangent in enumerate(start.tangents)]
        )
        states = within_budgets([problem.automata(n) for n in range(len(chains))], table, _MOST_NODES / steps)
    return (
        None if states is None else problem.judge(problem.with_states(start.setting, states), states, start)
    )
