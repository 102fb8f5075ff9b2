"""Constraint generation: outages join the problem only as screening shows them to bind."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridstep.choices import PAPER_METHODS
from gridstep.core.arrays import Floats
from gridstep.core.formulation import Formulation
from gridstep.grid.state import State
from gridstep.jobs.instant.curative import SecondStage
from gridstep.jobs.instant.run import Flows, Run
from gridstep.jobs.instant.screening import Screening
from gridstep.jobs.instant.ties import least_curative
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.optimise.run import Outcome

if TYPE_CHECKING:
    from gridstep.jobs.instant.optimiser import Optimiser

Method = Callable[[Problem, Options, Dispatch], Outcome]


def _converges(problem: Problem, start: Dispatch) -> bool:
    candidates = problem.variables.candidates
    settings = np.clip([start.setting, *problem.variables.retreats()], candidates.lower, candidates.upper)
    if problem.best_of(settings).violation < np.inf:
        return True
    return problem.has_generator_costs and relax(problem, replace(candidates), start).violation < np.inf


class Securing:
    """One run, and the outages that are in its problem so far."""

    def __init__(
        self,
        optimiser: "Optimiser",
        intact: Formulation,
        state: State,
        second: SecondStage | None,
        pose: Callable[[Formulation], Problem],
    ) -> None:
        self._optimiser, self._intact, self._state = optimiser, intact, state
        self._second, self._pose = second, pose
        self._count, self._by_ipopt = len(intact.variables.present), optimiser.model.dispatched is not None
        self._outages: tuple[int, ...] = ()
        """With the stage that the preventive variables drive."""
        self._cured: tuple[int, ...] = ()
        """With the stage after the curative moves."""
        self._hopeless: list[int] = []
        """Left out, since their power flow converges nowhere."""
        self._screenings: dict[bytes, Screening] = {}

    def _screen(self, setting: Floats) -> Screening:
        """Before any curative moves."""
        optimiser, key = self._optimiser, setting.tobytes()
        if key not in self._screenings:
            self._screenings[key] = optimiser.contingencies.screen(optimiser.engine, setting, self._state)
        return self._screenings[key]

    def _preventive(self, outages: tuple[int, ...]) -> Formulation:
        return self._optimiser.secured(self._intact, outages, self._state)

    def _joint(self, start: Dispatch) -> tuple[Problem, Dispatch]:
        """The whole problem, and a start in which nothing moves after an outage."""
        formulation = self._preventive(self._outages)
        if not (self._second and self._cured):
            return self._pose(formulation), start
        wider = Dispatch.unchecked(start.setting[self._second.origins(self._cured)])
        return self._pose(self._second.joint(formulation, self._cured)), wider

    def _grow(self, setting: Floats, start: Dispatch, *, curative: bool, relaxed: bool = False) -> bool:
        """Add a few outages that the setting does not survive. Returns whether there were any."""
        screening = self._screen(setting)
        if new := screening.preventive.most_violating([*self._outages, *self._hopeless]):
            diverged = [outage for outage in new if np.isinf(screening.excess[outage])]
            self._hopeless += [
                o for o in diverged if not _converges(self._pose(self._preventive((o,))), start)
            ]
            self._outages = tuple(sorted({*self._outages, *new} - {*self._hopeless}))
        elif self._second and curative:
            new = self._second.incurable(setting, screening, self._cured, relaxed=relaxed)
            self._cured = tuple(sorted({*self._cured, *new}))
        return bool(new)

    def _grow_by_relaxations(self, start: Dispatch) -> None:
        """The relaxation finds most outages that bind, at a fraction of the method's time."""
        while True:
            problem, wider = self._joint(start)
            relaxed = relax(problem, problem.variables.candidates, wider, ipopt=self._by_ipopt)
            setting = relaxed.setting[: self._count]
            if problem.out_of_time() or not self._grow(
                setting, start, curative=relaxed.feasible, relaxed=True
            ):
                return

    def run(self, before: Flows, options: Options, method: Method) -> Run:
        start, second = Dispatch.unchecked(before.setting), self._second
        self._screenings[start.setting.tobytes()] = before.screening
        if self._by_ipopt and len(
            self._optimiser.contingencies
        ):  # its own dispatch may be far from any that matters
            problem = self._pose(self._intact)
            start = Dispatch.unchecked(relax(problem, problem.variables.candidates, start).setting)
        grown = self._grow(start.setting, start, curative=False)
        while True:
            if grown:
                self._grow_by_relaxations(start)
            problem, wider = self._joint(start)
            if (
                second
                and problem.objective.movement_only
                and (present := problem.check(wider.setting)).feasible
            ):
                outcome = Outcome(present, present, present)
            else:
                outcome = method(problem, options, wider)
            best, known = outcome.best, (self._outages, self._cured)
            if second and self._cured and best.feasible:
                second.learn(self._cured, best.setting)
            grown = self._grow(best.setting[: self._count], start, curative=best.feasible)
            if not grown or problem.out_of_time():
                self._outages, self._cured = known
                return self._finished(before, options, problem, outcome)

    def _finished(self, before: Flows, options: Options, problem: Problem, outcome: Outcome) -> Run:
        optimiser, second = self._optimiser, self._second
        if second and self._cured:
            problem, outcome = self._preventive_part(second, problem, outcome)
        # A method that is asked for by name, or a sharing rule, keeps its own answer.
        may_choose = options.method not in PAPER_METHODS and options.sharing is None
        if second and second.least_moves and may_choose and outcome.best.feasible:
            outcome = replace(outcome, best=least_curative(problem, second, outcome.best, self._screen))
        setting = outcome.best.setting
        screening = self._screen(setting)
        cures = (
            {outage: second.cure(outage, setting) for outage in second.in_need(screening)} if second else {}
        )
        if second and cures:
            cured = {outage: cure.quantities for outage, cure in cures.items()}
            screening = optimiser.contingencies.screen(optimiser.engine, setting, self._state, cured)
            problem.timed_out |= second.timed_out
        after = Flows(setting, optimiser.engine.power_flows(setting[None])[0], screening, cures)
        return Run(self._state, problem, self._outages, before, after, outcome, None, second, self._cured)

    def _preventive_part(
        self, second: SecondStage, joint: Problem, outcome: Outcome
    ) -> tuple[Problem, Outcome]:
        """The problem and its outcome without the curative variables. The violations stay the whole's."""
        problem, origins = self._pose(self._preventive(self._outages)), second.origins(self._cured)
        problem.trace = [
            s if s.control < 0 else s._replace(control=int(origins[s.control])) for s in joint.trace
        ]
        problem.notes, problem.relaxed_by, problem.timed_out = joint.notes, joint.relaxed_by, joint.timed_out
        problem.relaxation_cut_short = joint.relaxation_cut_short
        problem.has_concluded, problem.last_stall = joint.has_concluded, joint.last_stall
        best, relaxed, rounded = (
            problem.check(whole.setting[: self._count])._replace(violation=whole.violation)
            for whole in (outcome.best, outcome.relaxed, outcome.rounded)
        )
        unexplored = outcome.open_objective
        if unexplored is not None:
            unexplored += best.objective - outcome.best.objective
        return problem, Outcome(best, relaxed, rounded, unexplored)
