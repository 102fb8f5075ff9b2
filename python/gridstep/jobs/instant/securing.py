"""One instant, optimised so that it is secure against its outages."""

from collections.abc import Callable
from dataclasses import replace

from gridstep.choices import PAPER_METHODS
from gridstep.jobs.instant.cases import Cases, secure
from gridstep.jobs.instant.curative import SecondStage
from gridstep.jobs.instant.run import Flows, Run
from gridstep.jobs.instant.ties import least_curative
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.optimise.run import Outcome

Method = Callable[[Problem, Options, Dispatch], Outcome]


class Securing:
    def __init__(self, cases: Cases) -> None:
        self._cases, self._second = cases, cases.second
        self._count = len(cases.intact.variables.present)
        self._by_ipopt = cases.optimiser.model.dispatched is not None

    def _joint(self, start: Dispatch) -> tuple[Problem, Dispatch]:
        """The whole problem, and a start in which nothing moves after an outage."""
        cases = self._cases
        if not (self._second and cases.cured):
            return cases.pose(cases.preventive()), start
        wider = Dispatch.unchecked(start.setting[self._second.origins(cases.cured)])
        return cases.pose(self._second.joint(cases.preventive(), cases.cured)), wider

    def _grow_by_relaxations(self, start: Dispatch) -> None:
        """The relaxation finds most outages that bind, at a fraction of the method's time."""

        def solve() -> tuple[Problem, Dispatch]:
            problem, wider = self._joint(start)
            return problem, relax(problem, problem.variables.candidates, wider, ipopt=self._by_ipopt)

        def grow(answer: tuple[Problem, Dispatch]) -> bool:
            problem, relaxed = answer
            setting = relaxed.setting[: self._count]
            return not problem.out_of_time() and self._cases.grow(
                setting, start, curative=relaxed.feasible, relaxed=True
            )

        secure(solve, grow)

    def run(self, before: Flows, options: Options, method: Method) -> Run:
        cases, second, start = self._cases, self._second, Dispatch.unchecked(before.setting)
        cases.screenings[start.setting.tobytes()] = before.screening
        if self._by_ipopt and len(cases.optimiser.contingencies):
            problem = cases.pose(cases.intact)  # its own dispatch may be far from any that matters
            start = Dispatch.unchecked(relax(problem, problem.variables.candidates, start).setting)

        def solve() -> tuple[Problem, Outcome]:
            problem, wider = self._joint(start)
            if (
                second
                and problem.objective.movement_only
                and (present := problem.check(wider.setting)).feasible
            ):
                return problem, Outcome(present, present, present)
            return problem, method(problem, options, wider)

        def grow(answer: tuple[Problem, Outcome]) -> bool:
            problem, best, known = answer[0], answer[1].best, (cases.outages, cases.cured)
            if second and cases.cured and best.feasible:
                second.learn(cases.cured, best.setting)
            if (
                not cases.grow(best.setting[: self._count], start, curative=best.feasible)
                or problem.out_of_time()
            ):
                cases.outages, cases.cured = known
                return False
            self._grow_by_relaxations(start)
            return True

        if cases.grow(start.setting, start, curative=False):
            self._grow_by_relaxations(start)
        return self._finished(before, options, *secure(solve, grow))

    def _finished(self, before: Flows, options: Options, problem: Problem, outcome: Outcome) -> Run:
        cases, second = self._cases, self._second
        if second and cases.cured:
            problem, outcome = self._preventive_part(second, problem, outcome)
        # A method that is asked for by name, or a sharing rule, keeps its own answer.
        may_choose = options.method not in PAPER_METHODS and options.sharing is None
        if second and second.least_moves and may_choose and outcome.best.feasible:
            outcome = replace(outcome, best=least_curative(problem, second, outcome.best, cases.screen))
        after = cases.flows(outcome.best.setting)
        problem.timed_out |= bool(second and second.timed_out)
        return Run(cases.state, problem, cases.outages, before, after, outcome, None, second, cases.cured)

    def _preventive_part(
        self, second: SecondStage, joint: Problem, outcome: Outcome
    ) -> tuple[Problem, Outcome]:
        """The problem and its outcome without the curative variables. The violations stay the whole's."""
        cases = self._cases
        problem, origins = cases.pose(cases.preventive()), second.origins(cases.cured)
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
