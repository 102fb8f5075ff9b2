"""One time step of a plan in one topology, with the outages that have been seen to bind there."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.variables import Variables
from gridstep.grid.state import State
from gridstep.jobs.instant.cases import Cases
from gridstep.jobs.instant.curative import SecondStage
from gridstep.jobs.instant.curative_options import CurativeOption
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.run import Hints, Run
from gridstep.optimise.options import Options
from gridstep.optimise.plan.stages import Case
from gridstep.optimise.problem import Dispatch

_FLOWS_PER_CURE = 20


class CuredCase(Case):
    """An outage after its curative actions, which are found anew for each setting."""

    effort = _FLOWS_PER_CURE

    def __init__(self, second: SecondStage, outage: int, option: CurativeOption, present: Floats) -> None:
        super().__init__(second.problem(option, present))
        self._second, self._outage, self._option, self._present = second, outage, option, present
        self._others = {option.key: self}

    def alike(self, set_points: Floats) -> Iterable[tuple[Case, Ints]]:
        """That of the option that cures the outage there. Where none does, its own."""
        second, rows = self._second, dict[Case, list[int]]()
        for row, setting in enumerate(set_points):
            cure = second.cure(self._outage, setting) if second.has_options else None
            option = cure.option if cure and second.suffices(self._outage, cure) else self._option
            if option.key not in self._others:
                self._others[option.key] = CuredCase(second, self._outage, option, self._present)
            rows.setdefault(self._others[option.key], []).append(row)
        return [(case, np.array(own)) for case, own in rows.items()]

    def controls(self, set_points: Floats) -> Floats:
        return np.array(
            [self._second.carry_out(self._outage, self._option, one).setting for one in set_points]
        )

    def in_set_points(
        self, a: Floats, excess: Floats, set_points: Floats, holds: bool
    ) -> tuple[Floats, Floats]:
        """A cure that holds is only one of many, so each limit gets all the relief that any could give it."""
        follows, box = self._second.follows(set_points), self.problem.variables.candidates
        follows = follows & ~self._second.movable(self._option) if self._second.has_options else follows
        if holds:
            ways = np.array([box.lower, box.upper]) - self.controls(set_points[None])
            excess = excess + np.minimum(a * ways[0], a * ways[1]) @ ~follows
        return a * follows, excess


class StepInTopology:
    """The `Topology` of a stage. Nothing is built until a search asks for it."""

    def __init__(
        self,
        optimiser: Callable[[], Optimiser],
        state: State,
        options: Options,
        hours: float,
        has_rivals: bool,
    ) -> None:
        """With rival topologies, an outage counts even where no set points have a bearing on it."""
        self._optimiser, self._state, self._options = optimiser, state, options
        self._hours, self._has_rivals = hours, has_rivals
        self.variables: Variables | None = None
        """Those of the plan for this step, once it has them."""
        self._built: tuple[object, list[Case]] = None, []
        self._alone: Floats | None = None
        self._secure: set[bytes] = set()
        self._start = np.zeros(0)

    @cached_property
    def _cases(self) -> Cases:
        optimiser, options = self._optimiser(), self._options
        intact = optimiser.model.formulation(
            self._state, balanced=options.balanced, loss_price=options.loss_price
        )
        return optimiser.cases(
            intact, self._state, replace(options, relaxation="auto", method="auto"), least_moves=False
        )

    @property
    def hints(self) -> Hints:
        cases = self._cases
        return Hints(cases.outages, cases.cured, dict(cases.second.known) if cases.second else {})

    @property
    def size(self) -> int:
        """How many outages have joined."""
        cases = vars(self).get("_cases")
        return len(cases.outages + cases.cured + cases.non_convergent) if cases else 0

    def start_from(self, regulators: Floats) -> None:
        if len(regulators) and not np.array_equal(regulators, self._start, equal_nan=True):
            old, self._start = self._cases, regulators
            self._state = old.optimiser.model.regulators.settled.written(self._state, regulators)
            del self._cases
            new, self._built, self._secure = self._cases, (None, []), set()
            new.outages, new.non_convergent = old.outages, old.non_convergent
            new.add_cured(old.cured, new.intact.variables.present)

    def left_by(self, set_points: Floats) -> Floats:
        cases = self._cases
        flows = cases.pose(cases.intact).power_flows(set_points)
        return np.array([cases.optimiser.model.left_by(self._state, quantities) for quantities in flows])

    def learn(self, run: Run, optimiser: Optimiser) -> None:
        """From a run of this step alone."""
        cases, self._alone = self._cases, run.after.setting
        cases.non_convergent = tuple(np.flatnonzero(np.isinf(run.after.screening.preventive.excess)).tolist())
        cases.outages = tuple(sorted({*cases.outages, *run.outages} - {*cases.non_convergent}))
        if cases.second and run.second:
            cases.second.known |= run.second.known
            cases.second.chosen = run.second.chosen | cases.second.chosen
        cases.add_cured(run.cured, run.after.setting)
        if optimiser.clear(run.after):
            self._secure.add(run.after.setting.tobytes())

    def alone(self) -> Floats:
        if self._alone is None:
            optimiser = self._cases.optimiser
            self.learn(run := optimiser.run(self._state, self._options, least_moves=False), optimiser)
            StepInTopology.grow(self, run.after.setting)
            return run.after.setting
        return self._alone

    def cases(self) -> list[Case]:
        cases = self._cases
        if (key := (cases.outages, cases.cured)) != self._built[0]:
            intact, *others = (preventive := cases.preventive()).scenarios
            intact = replace(
                intact, reading_costs=intact.reading_costs and intact.reading_costs.times(self._hours)
            )
            variables = self.variables or preventive.variables
            found = [Case(cases.pose(replace(preventive, variables=variables, scenarios=(intact, *others))))]
            if second := cases.second:
                found += [
                    CuredCase(second, o, second.chosen[o], preventive.variables.present) for o in cases.cured
                ]
            self._built = key, found
        return self._built[1]

    def fixed_violation(self) -> float:
        cases = self._cases
        dark_mw = (
            sum(cases.second.chosen[outage].unsupplied_mw for outage in cases.cured) if cases.second else 0
        )
        return float((len(cases.non_convergent) + dark_mw) * self._has_rivals)

    def grow(self, set_points: Floats) -> None:
        cases, key = self._cases, set_points.tobytes()
        if len(cases.optimiser.contingencies) and key not in self._secure:
            cases.pose(cases.intact)
            if not cases.grow(
                set_points, Dispatch.unchecked(set_points), curative=True, all_=self._has_rivals
            ):
                self._secure.add(key)
            cases.screenings.clear()


class Barred:
    """A `Topology` that a step may not take."""

    def __init__(self, set_points: Floats) -> None:
        self._set_points, self._start = set_points, np.zeros(0)

    def start_from(self, regulators: Floats) -> None:
        self._start = regulators

    def left_by(self, set_points: Floats) -> Floats:
        return np.tile(self._start, (len(set_points), 1))

    def cases(self) -> list[Case]:
        return []

    def fixed_violation(self) -> float:
        return np.inf

    def alone(self) -> Floats:
        return self._set_points
