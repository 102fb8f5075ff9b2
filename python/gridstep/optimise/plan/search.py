"""Large neighbourhood search on the chains, with the continuous variables held.

A few chains at a time get their best paths through all steps, by dynamic programming on the linearised
limits. After each round the power flows check the plan, and the steps that changed are linearised anew.
"""

from functools import cache

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.limits import TOLERANCE
from gridstep.optimise.plan.dynamic import linear_table, within_budgets
from gridstep.optimise.plan.problem import Plan, PlanProblem

_MOST_NODES = 256
"""Joint states of one neighbourhood: four farms of four steps."""
_MOST_NODES_WITH_BUDGETS = 4096
_MOST_CHAINS = 8
_NEAR_POSITIONS = 2
"""A linear model of a tap is trusted this far beyond the positions that the plan uses."""
_MOST_POSITIONS = 64
_PERTURBED, _TRUE = 3, 4
"""Neighbourhoods in a round, for each chain."""
_PERTURBATION = 0.15
"""The spread of the factors on a chain's costs, as the standard deviation of their logarithm."""
_REPAIRS = 4
_POOL_SIZE = 12
"""Plans kept for crossover. Each holds the linear models of the steps that it changed."""


class _LinearPlan:
    """A plan that moves within the linear model of all its steps."""

    def __init__(self, problem: PlanProblem, plan: Plan) -> None:
        self._problem, self.states = problem, plan.states.copy()
        rows = [
            t.rows.joined(stage.cuts(t.setting))
            for t, stage in zip(plan.tangents, problem.stages, strict=True)
        ]
        self._rows, counts = rows, [len(part.b) for part in rows]
        self._charges = np.array([problem.penalty, problem.uncleared])
        self._a = np.vstack([part.a[:, problem.places] for part in rows])
        self._excess = np.concatenate([r.excess(t.setting) for r, t in zip(rows, plan.tangents, strict=True)])
        self._excess -= TOLERANCE
        self._starts, self._steps = np.cumsum([0, *counts]), np.arange(len(rows))
        self._step_of_row = np.repeat(self._steps, counts)
        slopes = np.array([tangent.slope[problem.places] for tangent in plan.tangents]).T
        self.costs = [
            costs + slope[:, None] * chain.values
            for costs, slope, chain in zip(problem.state_costs, slopes, problem.chains, strict=True)
        ]
        self._near = [self._near_states(number) for number in range(len(slopes))]
        self._automata = cache(lambda number: problem.automata(number, self._near[number]))
        spans = np.array([np.ptp(chain.values, axis=1) for chain in problem.chains]).T
        self._effects, self._scale = np.abs(self._a) * spans[self._step_of_row], np.ones(len(self._excess))
        self._terms = cache(self._terms_of)
        for number in range(len(slopes)) if any(part.members for part in rows) else ():
            self._effects[:, number] = np.ptp(self._terms(number), axis=1)

    def _near_states(self, number: int) -> Ints:
        chain, path = self._problem.chains[number], self.states[number]
        states = np.arange(chain.state_count)
        if chain.by_distance:
            low, high = min(path.min(), chain.first), max(path.max(), chain.first)
            states = states[(states >= low - _NEAR_POSITIONS) & (states <= high + _NEAR_POSITIONS)]
        if len(states) > _MOST_POSITIONS:
            states = np.union1d(states[:: len(states) // _MOST_POSITIONS + 1], [chain.first, *path])
        return states

    def _terms_of(self, number: int) -> Floats:
        """[row, near state]: a chain's part of each excess."""
        values, place = (
            self._problem.chains[number].values[:, self._near[number]],
            self._problem.places[number],
        )
        terms = self._a[:, number, None] * values[self._step_of_row]
        for rows, own, first in zip(self._rows, values, self._starts, strict=False):
            if rows.members and place < len(rows.members.caps.is_cap):
                terms[first : first + len(rows.b)] = rows.members.terms(own, place)
        return np.asarray(terms * self._scale[:, None])

    def soften(self, plan: Plan, markup: float) -> None:
        """Count each excess at the price of the recourse that could remove it, if there is any."""
        problem, prices = self._problem, []
        for stage, rows in zip(problem.stages, self._rows, strict=True):
            drives, box, objective = stage.drives, problem.box, problem.objective
            falls, setting = rows.a > 0, plan.setting[drives]
            room = np.where(falls, setting - box.lower[drives], box.upper[drives] - setting)
            relief = np.abs(rows.a) * room * problem.recourse[drives]
            cost = room * np.where(falls, objective.down[drives], objective.up[drives])
            # The mean over the variables that are at least half as effective as the best.
            worth = relief / np.maximum(cost, 1e-12)
            good = worth >= worth.max(axis=1, keepdims=True) / 2
            prices.append(
                ((cost + 1e-12) * good).sum(axis=1) / np.maximum((relief * good).sum(axis=1), 1e-30)
            )
        scale = np.minimum(markup * np.concatenate(prices), problem.penalty)
        self._scale, self._excess, self._effects = scale, self._excess * scale, self._effects * scale[:, None]
        self._terms.cache_clear()
        self._charges = np.array([1.0, 0.0])

    def perturbed_costs(self, rng: np.random.Generator) -> list[Floats]:
        """Each chain's costs times one factor up to some step, and another after it."""
        factors = np.exp(_PERTURBATION * rng.normal(size=(len(self.costs), 2)))
        later = self._steps >= rng.integers(len(self._steps), size=(len(self.costs), 1))
        scales = np.where(later, factors[:, 1:], factors[:, :1])
        return [costs * scale[:, None] for costs, scale in zip(self.costs, scales, strict=True)]

    def neighbourhoods(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Groups of chains that act on the same limits, of those that are near their bounds."""
        reach = self._effects.max(axis=1, initial=0.0)
        is_near = self._excess > -0.25 * reach
        near = self._effects[is_near if is_near.any() else self._excess > -reach]  # coarse steps leave room
        near = near / np.maximum(near.max(axis=1, keepdims=True), 1e-12)
        kinship = near.T @ near
        weights = np.sqrt(np.diag(kinship))
        groups = []
        for first in rng.choice(len(weights), count, p=weights / weights.sum()) if weights.any() else ():
            keys = rng.exponential(size=len(weights)) / np.maximum(kinship[first], 1e-12)
            keys[first] = 0.0
            order = np.argsort(keys, kind="stable").tolist()
            groups.append(self._affordable([c for c in order if self._problem.chains[c].has_gradient]))
        return groups

    def _affordable(self, order: list[int]) -> list[int]:
        nodes = np.cumprod([float(max(len(self._near[number]), 2)) for number in order[:_MOST_CHAINS]])
        return order[: max(int(np.count_nonzero(nodes <= _MOST_NODES)), 1)]

    def optimise(self, group: list[int], state_costs: list[Floats]) -> None:
        """Give these chains their best paths while the others keep theirs."""
        automata = [self._automata(c) for c in group]
        sizes, rows = np.array([len(one.states) for one in automata]), np.arange(len(self._excess))
        costs, effects = (
            np.zeros((len(group), len(self._steps), sizes.max())),
            np.zeros((len(rows), len(group), sizes.max())),
        )
        for k, (c, one) in enumerate(zip(group, automata, strict=True)):
            terms, now = self._terms(c), np.searchsorted(one.states, self.states[c])[self._step_of_row]
            effects[:, k, : sizes[k]] = terms - terms[rows, now, None]
            costs[k, :, : sizes[k]] = state_costs[c][:, one.states]
        table = linear_table(effects, self._excess, self._starts, costs, sizes, self._charges)
        paths = within_budgets(automata, table, _MOST_NODES_WITH_BUDGETS if len(group) > 1 else 1e6)
        if paths is None:
            self.optimise(group[:-1], state_costs)
            return
        for k, (c, path) in enumerate(zip(group, paths, strict=True)):
            if (path != self.states[c]).any():
                self.states[c] = path
                self._excess += effects[rows, k, np.searchsorted(automata[k].states, path)[self._step_of_row]]


def _checked(problem: PlanProblem, states: Ints, last: Plan) -> Plan:
    plan = problem.judge(problem.with_states(last.setting, states), states, last)
    problem.learn(plan, last)
    return plan


def each_alone(problem: PlanProblem, plan: Plan) -> Plan:
    """Give one chain after the other its best path. After that, every budget holds."""
    model = _LinearPlan(problem, plan)
    for number, chain in enumerate(problem.chains):
        if chain.has_gradient:
            model.optimise([number], model.costs)
    return _checked(problem, model.states, plan)


def with_recourse(problem: PlanProblem, plan: Plan, markup: float) -> Plan:
    """Paths that may break limits, at about what the uncoupled variables would charge to mend them."""
    model = _LinearPlan(problem, plan)
    model.soften(plan, markup)
    for group in model.neighbourhoods(np.random.default_rng(0), _TRUE * len(problem.chains)):
        model.optimise(group, model.costs)
    return problem.judge(problem.with_states(plan.setting, model.states), model.states, plan)


def _round(problem: PlanProblem, plan: Plan, rng: np.random.Generator, perturbed: int, true: int) -> Plan:
    """So many neighbourhoods with perturbed costs, to leave a local optimum, and so many with the true."""
    model = _LinearPlan(problem, plan)
    for costs, count in ((model.perturbed_costs(rng), perturbed), (model.costs, true)):
        for group in model.neighbourhoods(rng, count):
            model.optimise(group, costs)
    return _checked(problem, model.states, plan)


def crossover(problem: PlanProblem, plans: list[Plan]) -> Plan:
    """The best plan that takes each step from one of these. It may overdraw budgets."""
    states, steps = np.array([plan.states for plan in plans]), np.arange(len(problem.stages))
    violations = np.array([plan.violations for plan in plans])
    charges = problem.charges(violations)
    costs = charges - charges.min(axis=0) + [[t.own_cost for t in plan.tangents] for plan in plans]
    moves = np.zeros((len(plans), len(plans), len(steps)))
    for number, (chain, paths) in enumerate(zip(problem.chains, states.swapaxes(0, 1), strict=True)):
        before = np.column_stack([np.full(len(plans), chain.first), paths[:, :-1]])
        costs += problem.state_costs[number][steps, paths]
        moves += chain.priced_moves(before[:, None], paths, problem.move_prices[number])
    values, origins = np.zeros(len(plans)), []
    for step in steps:
        arriving = values[:, None] + moves[:, :, step]
        values = arriving.min(axis=0) + costs[:, step]
        origins.append(arriving.argmin(axis=0))
    taken = [values.argmin()]
    for origin in origins[:0:-1]:
        taken.append(origin[taken[-1]])
    path = states[taken[::-1], :, steps].T
    tangents = tuple(plans[source].tangents[step] for step, source in enumerate(taken[::-1]))
    setting = plans[0].setting.copy()
    for stage, tangent in zip(problem.stages, tangents, strict=True):
        setting[stage.drives] = np.where(
            problem.recourse[stage.drives], tangent.setting, setting[stage.drives]
        )
    return problem.judge(problem.with_states(setting, path), path, plans[0]._replace(tangents=tangents))


def search(problem: PlanProblem, start: Plan, cycles: int) -> Plan:
    """A cycle perturbs the best plan, mends what the linear model got wrong, and crosses all plans so far."""
    rng, count = np.random.default_rng(0), len(problem.chains)
    seen = [start, each_alone(problem, start)]
    best = problem.best(*seen)
    for cycle in range(cycles):
        if problem.out_of_time():
            break
        # Where the first sweep has overshot a limit, it is still the better start.
        here = best if cycle else seen[-1]
        seen.append(_round(problem, here, rng, _PERTURBED * count if cycle else 0, _TRUE * count))
        for _ in range(_REPAIRS):
            seen.append(_round(problem, seen[-1], rng, 0, count // 2 + 1))
            if np.count_nonzero(seen[-1].violations) <= np.count_nonzero(best.violations):
                break
        best = problem.best(best, *seen[-_REPAIRS - 1 :], crossover(problem, seen))
        seen = [*seen[:1], *seen[1:][-_POOL_SIZE:], best]
    return best
