"""One time step of a plan in one topology, for all members of an ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.core.caps import Caps
from gridstep.core.network import OperatingPoint
from gridstep.core.variables import Candidates, Variables
from gridstep.grid.controls.rows import UNITS, ControlRow
from gridstep.grid.state import State
from gridstep.jobs.instant.cases import Cases
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.members import (
    cases_of,
    ends_of,
    in_a_batch,
    judge_members,
    member_of,
    points_of,
    with_starts,
)
from gridstep.jobs.plan.cases import CuredCase, StepInTopology
from gridstep.optimise.options import Options
from gridstep.optimise.plan.stages import Case
from gridstep.optimise.problem import Dispatch

_SCREENED_FIRST = 3
"""The members under most stress show most of the outages that bind, long before all have been screened."""
_ADDED_PER_ROUND = 8


def takes_a_cap(row: ControlRow) -> bool:
    """Any other control is sent a set point, which every member must be able to follow."""
    return (
        row.element in UNITS
        and row.element != "storage"
        and row.price_up is None
        and row.ramp_mw_per_h is None
    )


class StepEnsemble(NamedTuple):
    injections: State
    """Those that differ, as a batch of the members and then the central forecast."""
    forecasts: int
    may_break: int

    def caps(self, model: GridModel, state: State) -> Caps:
        available = np.broadcast_to(
            model.present({**state, **self.injections}), (self.forecasts, len(model.owners))
        )
        is_cap = np.array([takes_a_cap(model.rows[row]) for row in model.owners.tolist()], bool)
        return Caps(available[:-1], is_cap & model.variables(state).active, available[-1])


def in_mean_powers(variables: Variables, caps: Caps, rows: Sequence[ControlRow]) -> Variables:
    """`rows` has that of each control."""
    floors = [
        min(row.steps_percent) / 100 * (row.rated_mw or 0) if row.steps_percent else row.min_p_mw
        for row in rows
    ]
    box, mean = variables.candidates, caps.available.mean(axis=0)
    lower, upper = np.where(
        caps.is_cap, [caps.mean_under(np.array(floors, float)), mean], [box.lower, box.upper]
    )
    candidates = Candidates(lower, upper, np.clip(box.levels, lower[:, None], upper[:, None]))
    return replace(variables, candidates=candidates, present=np.where(caps.is_cap, mean, variables.present))


class EnsembleStep(StepInTopology):
    """Its set points are mean powers. Its regulators are those of one forecast after the other."""

    def __init__(
        self,
        optimiser: Callable[[], Optimiser],
        state: State,
        options: Options,
        hours: float,
        has_rivals: bool,
        ensemble: StepEnsemble,
        caps: Caps,
    ) -> None:
        super().__init__(optimiser, state, options, hours, has_rivals)
        self._ensemble, self._caps = ensemble, caps
        self._members: dict[int, Cases] = {}
        """Those with an outage that has joined after its curative actions."""
        self._cured: dict[tuple[int, int], Case] = {}
        self._broken: dict[bytes, Bools] = {}
        self._starts = np.zeros((ensemble.forecasts, 0))

    @cached_property
    def _states(self) -> State:
        states = {**self._state, **self._ensemble.injections}
        if not self._starts.size:
            return states
        return with_starts(self._cases.optimiser.model.regulators.settled, states, self._starts)

    @cached_property
    def _points(self) -> OperatingPoint:
        return points_of(self._cases.optimiser.model, self._states, self._ensemble.forecasts)

    @property
    def size(self) -> int:
        return super().size + len(self._cured)

    def start_from(self, regulators: Floats) -> None:
        starts = regulators.reshape(len(self._starts), -1)
        if not np.array_equal(starts, self._starts, equal_nan=True):
            super().start_from(starts[-1])
            self._starts, self._broken = starts, {}
            for name in ("_states", "_points"):
                vars(self).pop(name, None)

    def central(self, set_points: Floats) -> Floats:
        return np.asarray(self._caps.controls(set_points)[-1])

    def left_by(self, set_points: Floats) -> Floats:
        cases = self._cases
        flows = (
            cases.pose(cases.intact).engine.power_flows(self._caps.controls(one), self._points)
            for one in set_points
        )
        return np.array([ends_of(cases.optimiser.model, self._states, own).ravel() for own in flows])

    def alone(self) -> Floats:
        return mean_powers(self._caps, super().alone(), self._cases.intact.variables.present)

    def cases(self) -> list[Case]:
        return super().cases()[:1]

    def points(self) -> OperatingPoint:
        if not (outages := self._cases.outages):
            return self._points
        trips, count = self._cases.optimiser.contingencies.trips, self._ensemble.forecasts
        points = (in_a_batch(trips[outage].point(self._points, self._states), count) for outage in outages)
        return OperatingPoint._make(map(np.hstack, zip(self._points, *points, strict=True)))

    def cured(self) -> Sequence[tuple[int, Case]]:
        return [(member, case) for (member, _), case in self._cured.items()]

    def broken(self, set_points: Floats) -> Bools:
        """For each member."""
        if (key := set_points.tobytes()) not in self._broken:
            verdicts = judge_members(
                self._cases.optimiser, self._states, self._caps.controls(set_points), self._options
            )
            self._broken[key] = ~verdicts.clear
        return self._broken[key]

    def _join(self, member: int, controls: Floats) -> None:
        own = self._cases
        cases = self._members.get(member) or cases_of(
            own.optimiser, member_of(self._states, member), self._options
        )
        cases.pose(cases.intact)
        cases.outages, cases.non_convergent = own.outages, own.non_convergent
        cases.grow(controls, Dispatch.unchecked(controls), curative=True, all_=self._has_rivals)
        own.outages, own.non_convergent = cases.outages, cases.non_convergent
        for outage in (outage for outage in cases.cured if (member, outage) not in self._cured):
            assert cases.second
            self._members[member], option = cases, cases.second.chosen[outage]
            self._cured[member, outage] = CuredCase(
                cases.second, outage, option, cases.intact.variables.present
            )

    def grow(self, set_points: Floats) -> None:
        if not len(self._cases.optimiser.contingencies):
            return
        controls, problem, size = self._caps.controls(set_points), self.cases()[0].loaded(), self.size
        excess = problem.limits.excess(problem.engine.power_flows(controls, self.points()))
        for member in np.argsort(-excess.max(axis=1), kind="stable")[:_SCREENED_FIRST].tolist():
            self._join(member, controls[member])
        if self.size == size and (
            (broken := self.broken(set_points))[-1] or broken.sum() > self._ensemble.may_break
        ):
            for member in np.flatnonzero(broken)[::-1].tolist():
                if self.size < size + _ADDED_PER_ROUND:
                    self._join(member, controls[member])


def mean_powers(caps: Caps, setting: Floats, present: Floats) -> Floats:
    """For the caps that a setting of the central forecast has."""
    return caps.mean_under(np.where(caps.is_cap & (setting >= present), np.inf, setting))
