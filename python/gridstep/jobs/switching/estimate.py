"""What other topologies would cost, told from one power flow each at the set points of an optimised one.

To first order, optimising again changes the cost by the change in each binding limit's quantity times that
limit's shadow price. A limit that newly breaks has no price yet, and gets a penalty.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.limits import TOLERANCE, Limits, limits_of
from gridstep.core.stacking import Scenario, dead_quantities, origins
from gridstep.jobs.instant.optimiser import Run
from gridstep.jobs.switching.closed_grid import ClosedGrid
from gridstep.jobs.switching.space import Space
from gridstep.optimise.linear.program import Program
from gridstep.optimise.problem import Problem

_BINDING = 10 * TOLERANCE
_AT_A_BOUND = 1e-6
_OUTAGES_SCREENED = 4
_MENDABLE, _BEYOND_REPAIR = 1.0, 1e4
"""Penalties for one unit of excess, in units of the objective."""


def _shadow_prices(problem: Problem, setting: Floats) -> tuple[Floats, Floats]:
    """For each quantity of an optimum: the objective's rise with it, and how much of a fall is of any use.

    The prices are the duals of the LP in the moves up and down, under the binding limits alone.
    """
    count, variables = problem.network.blocks.count, problem.variables
    prices, useful = np.zeros(count), np.full(count, np.inf)
    limits, readings = limits_of(problem.network), problem.network.blocks.readings
    binding = np.flatnonzero(limits.excess(problem.engine.power_flows(setting[None])[0]) > -_BINDING)
    wanted = np.union1d(binding, np.arange(count)[readings])
    if not len(binding) or (point := problem.engine.linearise(setting, wanted)) is None:
        return prices, useful
    side = np.where(limits.upper - point.quantities < point.quantities - limits.lower, 1.0, -1.0)[binding]
    rows = side[:, None] * point.gradient[np.searchsorted(wanted, binding)]
    if problem.objective.movement_only:  # once every control is back at rest, there is nothing left to save
        useful[binding] = np.maximum(rows @ (variables.rest - setting), 0.0)
    if (couplings := problem.formulation.couplings) is not None:
        sums, matrix = couplings.matrix @ setting, couplings.matrix.toarray()
        at_upper, at_lower = sums > couplings.upper - _BINDING, sums < couplings.lower + _BINDING
        rows = np.vstack([rows, matrix[at_upper], -matrix[at_lower]])

    kink, below, above = problem.objective.tangent(
        setting, point.quantities[readings], point.gradient[wanted >= readings.start]
    )
    span = np.tile(variables.span, 2)
    near = _AT_A_BOUND * variables.span
    slopes = np.append(
        np.where(setting > kink - near, above, below), -np.where(setting < kink + near, below, above)
    )
    free = np.append(setting < variables.candidates.upper - near, setting > variables.candidates.lower + near)
    program = Program()
    program.rows(program.columns(slopes * span, 0.0, free), np.hstack([rows, -rows]) * span, -np.inf, 0.0)
    if program.solve() is not None and (multipliers := program.last_iterate()[1]) is not None:
        prices[binding] = side * multipliers[: len(binding)]
    return prices, useful


class _Case(NamedTuple):
    """One scenario of the optimised topology, with the quantities of the closed grid."""

    scenario: Scenario
    tripped: list[int]
    limits: Limits
    priced: Ints
    prices: Floats
    useful: Floats


class CostEstimate:
    def __init__(self, grid: ClosedGrid, space: Space, topology: Bools, run: Run) -> None:
        """`run` is the relaxation of `grid.switched(topology)`."""
        self._grid, self._space = grid, space
        problem, self.setting = run.problem, run.after.setting
        formulation, candidates = problem.formulation, problem.variables.candidates
        self._scale, self._own_cost = formulation.cost_scale, float(problem.variables.cost(self.setting))
        can_mend = run.relaxation_feasible and bool((candidates.lower < candidates.upper).any())
        self._penalty = _MENDABLE if can_mend else _BEYOND_REPAIR

        scenario_of, numbers = origins(formulation.scenarios)
        prices, useful = _shadow_prices(problem, self.setting) if can_mend else np.zeros((2, len(numbers)))
        weights = np.bincount(scenario_of, np.abs(prices))
        chosen = [0, *(1 + np.argsort(-weights[1:], kind="stable")[:_OUTAGES_SCREENED])]
        self._cases = []
        for i in chosen:
            mine, scenario = (scenario_of == i) & (prices != 0), formulation.scenarios[i]
            where = self._tripped(scenario, topology), self._limits(scenario, topology)
            self._cases.append(_Case(scenario, *where, numbers[mine], prices[mine], useful[mine]))
        self._here = [self._flows(case, topology[None])[0, case.priced] for case in self._cases]
        self.trusted_far = not prices.any() or not (
            problem.objective.movement_only or problem.has_generator_costs
        )

    def _tripped(self, scenario: Scenario, topology: Bools) -> list[int]:
        """Of an outage's branches, those that fail, and not those that only go dead with them."""
        graph, (branches, dead) = self._grid.graph, scenario.outage[:2]
        live_end = ~np.isin(graph.branch_ends[branches], dead).all(axis=1)
        tripped: list[int] = branches[live_end & graph.conducting(topology[None])[0, branches]].tolist()
        return tripped

    def _limits(self, scenario: Scenario, topology: Bools) -> Limits:
        """The scenario's own, and for what the topology has opened, those of the closed grid."""
        network = self._grid.model.network
        own, closed = limits_of(scenario.network), limits_of(network)
        opened = dead_quantities(network, self._grid.outage(topology))
        lower, upper = np.where(opened, [closed.lower, closed.upper], [own.lower, own.upper])
        return replace(own, lower=lower, upper=upper)

    def _flows(self, case: _Case, topologies: Bools) -> Floats:
        drives = case.scenario.drives
        setting = (
            self.setting[: self._grid.model.wiring.control_count] if drives is None else self.setting[drives]
        )
        return self._grid.flows(case.scenario.point, setting, topologies, case.tripped)

    def __call__(self, topologies: Bools) -> Floats:
        """Infinite where a power flow diverges."""
        costs = self._own_cost + self._space.price(topologies)
        for case, here in zip(self._cases, self._here, strict=True):
            quantities = self._flows(case, topologies)
            if (curves := case.scenario.reading_costs) is not None:
                readings = quantities[:, self._grid.model.network.blocks.readings]
                costs += curves.each(np.nan_to_num(readings)).sum(axis=1)
            rise = (quantities[:, case.priced] - here) * np.sign(case.prices)
            no_longer_there = -np.where(np.isinf(case.useful), 0.0, case.useful)
            rise = np.where(np.isnan(rise), no_longer_there, np.maximum(rise, -case.useful))
            excess = np.fmax(case.limits.excess(quantities) - TOLERANCE, 0.0)
            excess[:, case.priced] = 0.0
            broken = excess.max(axis=1) if self._penalty == _MENDABLE else excess.sum(axis=1)
            costs += self._scale * (rise @ np.abs(case.prices) + self._penalty * broken)
            costs[np.isnan(quantities).all(axis=1)] = np.inf
        return costs
