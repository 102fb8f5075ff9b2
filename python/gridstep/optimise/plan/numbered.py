"""The chains without a gradient, such as the topology. Only power flows can tell their states apart."""

from itertools import product

import numpy as np

from gridstep.optimise.plan.dynamic import best_path
from gridstep.optimise.plan.problem import Plan, PlanProblem

_SAMPLED_STEPS = 6
_ROUNDS = 6


def by_power_flows(problem: PlanProblem, plan: Plan) -> Plan:
    """Give each its best path while all else is held. After that, their budgets hold."""
    for number, chain in enumerate(problem.chains):
        if chain.barred is not None:
            table = problem.state_costs[number].copy()
            for step, (stage, tangent, row) in enumerate(
                zip(problem.stages, plan.tangents, table, strict=True)
            ):
                stage.start, barred = tangent.start, chain.barred[step]
                settings = np.tile(tangent.setting, (int((~barred).sum()), 1))
                settings[:, problem.places[number]] = chain.values[step, ~barred]
                violations, costs = stage.flows(settings)
                row[~barred] += problem.charges(violations) + costs
            states = plan.states.copy()
            states[number] = best_path(problem.automata(number), table)
            plan = problem.judge(problem.with_states(plan.setting, states), states, plan)
    return plan


def by_steps_alone(problem: PlanProblem, start: Plan, number: int) -> Plan:
    """The best path of topologies if each step gets the set points that are best for it alone.

    Each topology is solved in a sample of the steps, and its cost beside that of `start` is interpolated
    between them. The steps of the best path are then solved too, which corrects the estimate.
    """
    stages, setting, steps = problem.stages, start.setting.copy(), np.arange(len(problem.stages))
    known = {(step, int(at)): start.tangents[step].setting for step, at in enumerate(start.states[number])}
    merits = np.full(problem.state_costs[number].shape, np.nan)

    def solve(step: int, at: int) -> None:
        if (step, at) not in known:
            known[step, at] = stages[step].setting_for(stages[step].topology(at).alone(), at)
        (violation,), (cost,) = stages[step].flows(known[step, at][None])
        merits[step, at] = problem.charges(violation) + cost + problem.cost_of_step(step, known[step, at])

    for step, at in known:
        solve(step, at)
    path, own = start.states[number], merits[steps, start.states[number]]
    costly = np.flatnonzero(own > 0)
    wanted = [*product(costly[:: len(costly) // _SAMPLED_STEPS + 1].tolist(), range(len(merits.T)))]
    for rounds_left in reversed(range(_ROUNDS)):
        for step, at in wanted:
            if np.isnan(merits[step, at]):
                solve(step, at)
        if not rounds_left or problem.out_of_time():
            break
        more = [
            np.interp(steps, steps[~np.isnan(m)], m[~np.isnan(m)]) if not np.isnan(m).all() else 0 * own
            for m in merits.T - own
        ]
        table = np.where(np.isnan(merits), np.maximum(own + np.array(more), 0.0).T, merits)
        path = best_path(problem.automata(number), table + problem.state_costs[number])
        wanted = list(enumerate(path.tolist()))
    for step, at in enumerate(path.tolist()):
        drives = stages[step].drives
        is_tied = problem.continuous[drives] & ~problem.recourse[drives]
        setting[drives] = np.where(is_tied, setting[drives], known[step, at])
    states = np.array([one.nearest(setting[one.variables]) for one in problem.chains])
    return problem.judge(problem.with_states(setting, states), states, start)
