"""What the parts of the plan's method share: the stages, the objective, and how two plans compare."""

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.formulation import Formulation
from gridstep.core.limits import TOLERANCE
from gridstep.optimise.plan.stages import Pose, Tangent, split

_TIE_PER_MOVE = 1e-5
_TIE_AWAY_FROM_HOME = 1e-9
"""Per state and time step. It gives a command when it is needed, and no sooner."""
_WORTH_A_ROUND = 1e-3
_UNCLEARED = 1e3
"""A step that is not cleared counts as this much more violation, so no step is given up to ease another."""


class Plan(NamedTuple):
    """A value for every variable and what its power flows showed."""

    setting: Floats
    states: Ints
    """[chain, step]"""
    tangents: tuple[Tangent, ...]
    objective: float

    @property
    def violations(self) -> Floats:
        return np.array([tangent.violation for tangent in self.tangents])


class PlanProblem:
    def __init__(self, formulation: Formulation, pose: Pose, deadline: float) -> None:
        self.formulation, self.deadline, self.timed_out = formulation, deadline, False
        self.stages, self.couplings = split(formulation, pose)
        self.chains, self.box = formulation.chains, formulation.variables.candidates
        self.objective = formulation.objective
        self.move_prices = np.array([c.price / formulation.cost_scale + _TIE_PER_MOVE for c in self.chains])
        self.places = [int(np.flatnonzero(self.stages[0].drives == c.variables[0])[0]) for c in self.chains]
        """Where each chain's variable stands among those of a stage."""
        self.continuous = self.box.continuous
        self.recourse = self.continuous.copy()
        """The continuous variables that no coupling ties to another step."""
        self.recourse[self.couplings.matrix.indices if self.couplings else []] = False
        slopes = np.maximum(self.objective.up, self.objective.down) * formulation.variables.span
        self.dearest = float(max(slopes.max(initial=1.0), self.move_prices.max(initial=1.0)))
        self.penalty = self.dearest / TOLERANCE
        """The objective that one unit of violation is worth."""
        self.uncleared = _UNCLEARED * self.penalty

    def out_of_time(self) -> bool:
        """Ask only when there is work left: a yes marks the plan as cut short."""
        self.timed_out |= time.monotonic() > self.deadline
        return self.timed_out

    @cached_property
    def state_costs(self) -> list[Floats]:
        """For each chain, as [step, state]."""
        costs, objective = [], self.objective
        for chain in self.chains:
            rest, up, down = (
                a[chain.variables, None] for a in (objective.rest, objective.up, objective.down)
            )
            moved, away = chain.values - rest, np.abs(np.arange(chain.state_count) - chain.home)
            costs.append(np.maximum(up * moved, -down * moved) + _TIE_AWAY_FROM_HOME * away)
        return costs

    def with_states(self, setting: Floats, states: Ints) -> Floats:
        setting = setting.copy()
        for chain, path in zip(self.chains, states, strict=True):
            setting[chain.variables] = chain.values[np.arange(len(path)), path]
        return setting

    def judge(self, setting: Floats, states: Ints, known: Plan | None = None) -> Plan:
        """Run the power flows of the steps in which the setting is not that of `known`."""
        tangents = tuple(
            known.tangents[step]
            if known and np.array_equal(known.tangents[step].setting, setting[stage.drives])
            else stage.tangent(setting[stage.drives])
            for step, stage in enumerate(self.stages)
        )
        objective = float(self.objective.of_variables(setting)) + sum(t.reading_cost for t in tangents)
        for chain, path, price in zip(self.chains, states, self.move_prices, strict=True):
            objective += price * chain.moves_on(path).sum()
            objective += _TIE_AWAY_FROM_HOME * np.abs(path - chain.home).sum()
        return Plan(setting, states, tangents, objective)

    def learn(self, plan: Plan, known: Plan | None = None) -> None:
        for step, (stage, tangent) in enumerate(zip(self.stages, plan.tangents, strict=True)):
            if known is None or tangent is not known.tangents[step]:
                stage.learn(tangent)

    def keeps_budgets(self, plan: Plan) -> bool:
        return all(chain.allows(path) for chain, path in zip(self.chains, plan.states, strict=True))

    def keeps_couplings(self, plan: Plan) -> bool:
        if self.couplings is None:
            return True
        matrix, lower, upper = self.couplings
        values = matrix @ plan.setting
        return bool((np.maximum(lower - values, values - upper) <= TOLERANCE).all())

    def _rank(self, plan: Plan) -> tuple[int, int, float]:
        broken, violations = 2 - self.keeps_budgets(plan) - self.keeps_couplings(plan), plan.violations
        return broken, int(np.count_nonzero(violations)), plan.objective + self.penalty * violations.sum()

    def best(self, *plans: Plan) -> Plan:
        """The one that clears the most steps, then the least violating and cheapest; the first of equals."""
        return min(plans, key=self._rank)

    def improves(self, new: Plan, old: Plan) -> bool:
        """By enough to be worth another round."""
        *worse, merit = self._rank(old)
        return self._rank(new) < (*worse, merit - _WORTH_A_ROUND * abs(old.objective))
