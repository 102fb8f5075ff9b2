"""A formulation taken apart into its time steps, each of which an engine solves alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.formulation import Couplings, Formulation
from gridstep.core.limits import TOLERANCE
from gridstep.core.stacking import Scenario, stack_point
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import settle
from gridstep.physics.protocol import Linearisation

Pose = Callable[[Formulation], Problem]
"""Gives a formulation of one time step its engine."""

_DIVERGED = 1e3
"""The violation that a diverged power flow counts as."""
_MOST_GRADIENTS = 1000
_MOST_ROWS = 256
_CUTS_PER_POINT = 4


class Rows(NamedTuple):
    """Linearised limits on a stage's variables: a·x − b is the excess."""

    a: Floats
    b: Floats
    limit: Ints
    """Twice the quantity's number, plus 1 for an upper limit."""

    def excess(self, setting: Floats) -> Floats:
        return self.a @ setting - self.b

    def only(self, chosen: Ints) -> Self:
        return type(self)(self.a[chosen], self.b[chosen], self.limit[chosen])

    def joined(self, other: Self) -> Self:
        return type(self)(
            np.vstack([self.a, other.a]), np.append(self.b, other.b), np.append(self.limit, other.limit)
        )


class Tangent(NamedTuple):
    """One power flow of a stage, and the linear model around it."""

    setting: Floats
    violation: float
    reading_cost: float
    slope: Floats
    """Of the reading cost."""
    rows: Rows
    """The limits that some setting would break, the nearest first."""

    @property
    def diverged(self) -> bool:
        return self.violation >= _DIVERGED


class Stage:
    """The scenarios that the same variables drive: one time step, with its outages."""

    def __init__(self, problem: Problem, drives: Ints, cost_scale: float) -> None:
        self._problem, self.drives = problem, drives
        self._point = stack_point(problem.formulation.scenarios)
        costs = problem.formulation.reading_costs
        self._reading_costs = None if costs is None else costs.times(1 / cost_scale)
        self.cuts = self._no_rows()
        """Limits as linearised where they were broken. They show what one tangent cannot."""
        self.watched: set[int] = set()
        """The limits that a linear program has needed so far."""

    @property
    def quantity_count(self) -> int:
        return len(self._problem.limits.lower)

    def _no_rows(self) -> Rows:
        return Rows(np.zeros((0, len(self.drives))), np.zeros(0), np.zeros(0, np.int64))

    def _loaded(self) -> Problem:
        """Stages share their engines."""
        self._problem.engine.load(self._point)
        return self._problem

    def _judge(self, quantities: Floats) -> tuple[Floats, Floats]:
        violation = self._problem.limits.violation(quantities)
        violation = np.where(np.isinf(violation), _DIVERGED, np.minimum(violation, _DIVERGED - 1))
        if self._reading_costs is None:
            return violation, np.zeros(violation.shape)
        readings = np.nan_to_num(quantities[..., self._problem.network.blocks.readings])
        return violation, self._reading_costs.each(readings).sum(axis=-1)

    def flows(self, settings: Floats) -> Floats:
        """The violations and the reading costs of a batch, as two rows."""
        problem = self._loaded()
        return np.hstack([self._judge(problem.power_flows(batch)) for batch in problem.batches(settings)])

    def settled(self, setting: Floats) -> Floats:
        """With the continuous variables at their best for this step alone."""
        return settle(self._loaded(), Dispatch.unchecked(setting), ipopt=False).setting

    def _linearise(self, setting: Floats) -> Linearisation | None:
        """On a large grid, only the readings and the quantities nearest to their limits get a gradient."""
        problem, blocks = self._problem, self._problem.network.blocks
        if blocks.count <= _MOST_GRADIENTS:
            return problem.engine.linearise(setting)
        excess = problem.limits.excess(problem.power_flows(setting[None])[0])[: blocks.count]
        excess[blocks.readings] = np.inf
        rows = np.argsort(-excess, kind="stable")[: _MOST_GRADIENTS + len(excess[blocks.readings])]
        if (point := problem.engine.linearise(setting, rows)) is None:
            return None
        gradient = np.zeros((blocks.count, len(setting)))
        gradient[rows] = point.gradient
        return point._replace(gradient=gradient)

    def tangent(self, setting: Floats) -> Tangent:
        problem, slope = self._loaded(), np.zeros(len(setting))
        if (point := self._linearise(setting)) is None:
            return Tangent(setting, _DIVERGED, 0.0, slope, self._rows_from_retreat(setting))
        quantities, gradient = point.quantities, point.gradient
        if self._reading_costs is not None:
            readings = problem.network.blocks.readings
            slope = np.mean(self._reading_costs.slopes(quantities[readings]), axis=0) @ gradient[readings]
        if (couplings := problem.formulation.couplings) is not None:
            quantities = np.append(quantities, couplings.matrix @ setting)
            gradient = np.vstack([gradient, couplings.matrix.toarray()])
        violation, cost = map(float, self._judge(quantities))
        return Tangent(setting, violation, cost, slope, self._rows(setting, quantities, gradient))

    def _rows_from_retreat(self, setting: Floats) -> Rows:
        """Where the power flow diverges, a model from where it converges shows the way back."""
        variables = self._problem.variables
        for retreat in variables.retreats():
            for share in (0.25, 0.5, 1.0):
                trial = setting + share * (retreat - setting)
                if self.flows(trial[None])[0, 0] < _DIVERGED:
                    return self.tangent(trial).rows
        return self._no_rows()

    def _rows(self, setting: Floats, quantities: Floats, gradient: Floats) -> Rows:
        limits, box = self._problem.limits, self._problem.variables.candidates
        swing = np.abs(gradient) @ np.maximum(box.upper - setting, setting - box.lower) * limits.weight
        excess = (np.array([limits.lower - quantities, quantities - limits.upper]) * limits.weight).T
        nearness = (excess / np.maximum(swing, 1e-12)[:, None]).ravel()
        # A limit that no variable acts on is a matter for the verdict alone.
        limit = np.flatnonzero((nearness > -1) & np.repeat(swing > 1e-9, 2))
        limit = limit[np.argsort(-nearness[limit], kind="stable")[:_MOST_ROWS]]
        a = gradient[limit // 2] * (np.where(limit % 2, 1.0, -1.0) * limits.weight[limit // 2])[:, None]
        return Rows(a, a @ setting - excess.ravel()[limit], limit)

    def learn(self, tangent: Tangent) -> None:
        """Keep the worst limits that a setting breaks as cuts. One that breaks none refutes cuts."""
        if tangent.violation == 0:
            self.cuts = self.cuts.only(np.flatnonzero(self.cuts.excess(tangent.setting) <= TOLERANCE))
        else:
            excess = tangent.rows.excess(tangent.setting)
            worst = np.argsort(-excess, kind="stable")[:_CUTS_PER_POINT]
            self.cuts = self.cuts.joined(tangent.rows.only(worst[excess[worst] > TOLERANCE]))


def _own_couplings(couplings: Couplings, stage_of: Ints) -> Ints:
    """For each coupling, the stage that holds all of its variables, or -1."""
    stages, starts = stage_of[couplings.matrix.indices], couplings.matrix.indptr[:-1]
    lowest, highest = np.minimum.reduceat(stages, starts), np.maximum.reduceat(stages, starts)
    return np.where(lowest == highest, lowest, -1)


def _rows_of(couplings: Couplings | None, chosen: Ints, columns: Ints | slice) -> Couplings | None:
    if couplings is None or not len(chosen):
        return None
    return Couplings(couplings.matrix[chosen][:, columns], couplings.lower[chosen], couplings.upper[chosen])


def split(formulation: Formulation, pose: Pose) -> tuple[list[Stage], Couplings | None]:
    """The stages in order, and the couplings between them. One within a stage is among its limits."""
    variables, couplings = formulation.variables, formulation.couplings
    groups: dict[tuple[int, ...], list[Scenario]] = {}
    for scenario in formulation.scenarios:
        drives = np.arange(formulation.wiring.control_count) if scenario.drives is None else scenario.drives
        groups.setdefault(tuple(drives.tolist()), []).append(replace(scenario, drives=None))
    stage_of = np.full(len(variables.present), -1)
    for number, members in enumerate(groups):
        stage_of[list(members)] = number
    owner = np.zeros(0, np.int64) if couplings is None else _own_couplings(couplings, stage_of)
    stages = []
    for number, (members, scenarios) in enumerate(groups.items()):
        drives = np.array(members, np.int64)
        own = _rows_of(couplings, np.flatnonzero(owner == number), drives)
        part = Formulation(
            scenarios[0].wiring or formulation.wiring, variables.taking(drives), (*scenarios,), own
        )
        stages.append(Stage(pose(part), drives, formulation.cost_scale))
    return stages, _rows_of(couplings, np.flatnonzero(owner < 0), slice(None))
