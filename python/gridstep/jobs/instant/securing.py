"""One instant, optimised so that it is secure against its outages."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product

from gridstep.choices import PAPER_METHODS
from gridstep.core.arrays import Floats, Ints
from gridstep.jobs.instant.cases import Cases, secure
from gridstep.jobs.instant.run import Flows, Run
from gridstep.jobs.instant.ties import least_curative
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax
from gridstep.optimise.run import Outcome

Method = Callable[[Problem, Options, Dispatch], Outcome]
Solved = tuple[Problem, Outcome]

_LISTED_CHOICES = 100


def _rank(solved: Solved) -> tuple[float, float]:
    problem, best = solved[0], solved[1].best
    return (0.0 if best.feasible else best.violation), round(problem.cost(best), 9)


class Securing:
    def __init__(self, cases: Cases) -> None:
        self._cases, self._second = cases, cases.second
        self._count = len(cases.intact.variables.present)
        self._by_ipopt = cases.optimiser.model.dispatched is not None

    def _joint(self, start: Dispatch) -> tuple[Problem, Dispatch]:
        """The whole problem, and a start in which nothing moves after an outage."""
        if not (joint := self._cases.joint()):
            return self._cases.pose(self._cases.preventive()), start
        return self._cases.pose(joint.formulation()), Dispatch.unchecked(start.setting[joint.origins])

    def _over_the_options(self, solve: Callable[[], Solved], setting: Floats) -> Solved:
        """With the best curative option for each outage: of all combinations, or one outage at a time."""
        second, best = self._second, solve()
        if not second or not second.has_options:
            return best
        rivals, chosen = (
            {outage: second.rivals(outage, setting) for outage in self._cases.cured},
            second.chosen,
        )
        if math.prod(map(len, rivals.values())) <= _LISTED_CHOICES:
            changes = [dict(zip(rivals, one, strict=True)) for one in product(*rivals.values())]
        else:
            changes = [{outage: option} for outage, options in rivals.items() for option in options]
        for change in changes:
            is_free = best[0].objective.movement_only and _rank(best) <= (0, 0)
            if chosen | change != chosen and not (is_free or best[0].out_of_time()):
                second.chosen = chosen | change
                if _rank(found := solve()) < _rank(best):
                    best, chosen = found, second.chosen
        second.chosen = chosen
        return best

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
            if second and best.feasible and (joint := cases.joint()):
                second.learn(joint.cures_in(best.setting))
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
        return self._finished(
            before, options, *secure(lambda: self._over_the_options(solve, start.setting), grow)
        )

    def _finished(self, before: Flows, options: Options, problem: Problem, outcome: Outcome) -> Run:
        cases, second = self._cases, self._second
        if joint := cases.joint():
            problem, outcome = self._preventive_part(joint.origins, problem, outcome)
        # A method that is asked for by name, or a sharing rule, keeps its own answer.
        may_choose = options.method not in PAPER_METHODS and options.sharing is None
        if second and second.least_moves and may_choose and outcome.best.feasible:
            outcome = replace(outcome, best=least_curative(problem, second, outcome.best, cases.screen))
        after = cases.flows(outcome.best.setting)
        problem.timed_out |= bool(second and second.timed_out)
        return Run(cases.state, problem, cases.outages, before, after, outcome, None, second, cases.cured)

    def _preventive_part(self, origins: Ints, joint: Problem, outcome: Outcome) -> tuple[Problem, Outcome]:
        """The problem and its outcome without the curative variables. The violations stay the whole's."""
        problem = self._cases.pose(self._cases.preventive())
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
