"""What the parts of the plan's method share: the stages, the objective, and how two plans compare."""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.chains import Chain
from gridstep.core.formulation import Formulation
from gridstep.core.limits import TOLERANCE
from gridstep.core.variables import Candidates
from gridstep.optimise.plan.dynamic import Automata
from gridstep.optimise.plan.stages import Stage, StepTangent, key_of

_TIE_PER_MOVE = 1e-5
_TIE_AWAY_FROM_DEFAULT = 1e-9
"""Per state and time step. It gives a command when it is needed, and no sooner."""
_WORTH_A_ROUND = 1e-3
_UNCLEARED = 1e3
"""A step that is not cleared counts as this much more violation, so no step is given up to ease another."""


_BARRED = 1e3
"""A barred state counts as so many steps that are not cleared."""


class Horizon(NamedTuple):
    """The time steps of a plan, and what ties them together."""

    formulation: Formulation
    """With all variables and the couplings between steps. Its one scenario only sets the scale of costs."""
    box: Candidates
    """Of the variables, with those held that a sharing rule sets."""
    stages: Sequence[Stage]
    chains: Sequence[Chain]
    exclusive: Ints
    """Pairs of variables that start at 0, of which only one may be above it."""
    regulators: Floats
    """Where the grid's own stand before the first step. Each step starts where the one before leaves them."""


class Plan(NamedTuple):
    """A value for every variable and what its power flows showed."""

    setting: Floats
    states: Ints
    """[chain, step]"""
    tangents: tuple[StepTangent, ...]
    objective: float

    @property
    def violations(self) -> Floats:
        return np.array([tangent.violation for tangent in self.tangents])


class PlanProblem:
    def __init__(self, horizon: Horizon, deadline: float) -> None:
        formulation, self.box, self.stages, self.chains, self.exclusive, self.regulators = horizon
        self.deadline, self.timed_out, self.variables = deadline, False, formulation.variables
        self.objective, self.couplings = formulation.objective, formulation.couplings
        self.move_prices = [chain.prices / formulation.cost_scale + _TIE_PER_MOVE for chain in self.chains]
        self.places = [int(np.flatnonzero(self.stages[0].drives == c.variables[0])[0]) for c in self.chains]
        """Where each chain's variable stands among those of a stage."""
        self.continuous = self.box.continuous.copy()
        for chain in self.chains:
            self.continuous[chain.variables] = False
        self.recourse = self.continuous.copy()
        """The continuous variables that no coupling ties to another step."""
        self.recourse[self.couplings.matrix.indices if self.couplings else []] = False
        slopes = np.maximum(self.objective.up, self.objective.down) * formulation.variables.span
        self.dearest = float(
            max(slopes.max(initial=1.0), *(prices.max(initial=0.0) for prices in self.move_prices), 1.0)
        )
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
            moved, barred = chain.values - rest, 0.0 if chain.barred is None else chain.barred
            away = _TIE_AWAY_FROM_DEFAULT * chain.distance_from_default + _BARRED * self.uncleared * barred
            costs.append(np.maximum(up * moved, -down * moved) + away)
        return costs

    def automata(self, number: int, states: Ints | None = None) -> Automata:
        chain = self.chains[number]
        return Automata(
            chain, np.arange(chain.state_count) if states is None else states, self.move_prices[number]
        )

    def charges(self, violations: Floats) -> Floats:
        """What the steps of a plan pay for them, on the scale of the objective."""
        return self.penalty * violations + self.uncleared * (violations > 0)

    def cost_of_step(self, step: int, setting: Floats) -> float:
        """Of its variables, without the moves."""
        objective, drives = self.objective, self.stages[step].drives
        moved = setting - objective.rest[drives]
        return float(np.maximum(objective.up[drives] * moved, -objective.down[drives] * moved).sum())

    def with_states(self, setting: Floats, states: Ints) -> Floats:
        setting = setting.copy()
        for chain, path in zip(self.chains, states, strict=True):
            setting[chain.variables] = chain.values[np.arange(len(path)), path]
        return setting

    def judge(self, setting: Floats, states: Ints, known: Plan | None = None) -> Plan:
        """Run the power flows of the steps in which the setting is not that of `known`."""
        tangents, start = [], self.regulators
        for step, stage in enumerate(self.stages):
            stage.start, old = start, known.tangents[step] if known else None
            is_same = (
                old
                and np.array_equal(old.setting, setting[stage.drives])
                and key_of(old.start) == key_of(start)
            )
            tangents.append(old if old and is_same else stage.tangent(setting[stage.drives]))
            start = tangents[-1].end
        objective = float(self.objective.of_variables(setting)) + sum(t.own_cost for t in tangents)
        for chain, path, prices in zip(self.chains, states, self.move_prices, strict=True):
            objective += (chain.moves_on(path) * prices).sum()
            objective += _TIE_AWAY_FROM_DEFAULT * chain.distance_from_default[path].sum()
        return Plan(setting, states, (*tangents,), objective)

    def learn(self, plan: Plan, known: Plan | None = None) -> None:
        for step, (stage, tangent) in enumerate(zip(self.stages, plan.tangents, strict=True)):
            if known is None or tangent is not known.tangents[step]:
                stage.learn(tangent)

    def keeps_budgets(self, plan: Plan) -> bool:
        return all(chain.allows(path) for chain, path in zip(self.chains, plan.states, strict=True))

    def barred_steps(self, plan: Plan) -> int:
        return int(sum(c.barred_on(path).sum() for c, path in zip(self.chains, plan.states, strict=True)))

    def keeps_couplings(self, plan: Plan) -> bool:
        if self.couplings is None:
            return True
        matrix, lower, upper = self.couplings
        values = matrix @ plan.setting
        return bool((np.maximum(lower - values, values - upper) <= TOLERANCE).all())

    def _rank(self, plan: Plan) -> tuple[int, int, int, float]:
        broken, violations = 2 - self.keeps_budgets(plan) - self.keeps_couplings(plan), plan.violations
        return (
            broken,
            self.barred_steps(plan),
            int(np.count_nonzero(violations)),
            plan.objective + self.penalty * violations.sum(),
        )

    def best(self, *plans: Plan) -> Plan:
        """The one that clears the most steps, then the least violating and cheapest; the first of equals."""
        return min(plans, key=self._rank)

    def improves(self, new: Plan, old: Plan) -> bool:
        """By enough to be worth another round."""
        *worse, merit = self._rank(old)
        return self._rank(new) < (*worse, merit - _WORTH_A_ROUND * abs(old.objective))
