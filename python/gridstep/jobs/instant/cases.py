"""The cases of one state that are in its problem, and the one loop by which more of them join it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.formulation import Formulation
from gridstep.grid.state import State
from gridstep.jobs.instant.curative import SecondStage
from gridstep.jobs.instant.joint import Joint
from gridstep.jobs.instant.run import Flows
from gridstep.jobs.instant.screening import Screening
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.relaxation import relax

if TYPE_CHECKING:
    from gridstep.jobs.instant.optimiser import Optimiser

_Answer = TypeVar("_Answer")
Pose = Callable[[Formulation], Problem]


def secure(solve: Callable[[], _Answer], grow: Callable[[_Answer], bool]) -> _Answer:
    """Constraint generation: solve, and add the cases that the answer breaks, until there are none."""
    while grow(answer := solve()):
        pass
    return answer


def _converges(problem: Problem, start: Dispatch) -> bool:
    candidates = problem.variables.candidates
    settings = np.clip(
        [start.setting, *problem.variables.fallback_starts()], candidates.lower, candidates.upper
    )
    if problem.best_of(settings).violation < np.inf:
        return True
    return problem.has_generator_costs and relax(problem, replace(candidates), start).violation < np.inf


class Cases:
    """The intact grid, and the stages of outages that have been seen to bind.

    The optimiser's engine must hold the state's injections whenever it is asked to screen.
    """

    def __init__(
        self,
        optimiser: "Optimiser",
        intact: Formulation,
        state: State,
        second: SecondStage | None,
        pose: Pose,
    ) -> None:
        self.optimiser, self.intact, self.state, self.second, self.pose = (
            optimiser,
            intact,
            state,
            second,
            pose,
        )
        self.outages: tuple[int, ...] = ()
        """With the stage that the preventive variables drive."""
        self.cured: tuple[int, ...] = ()
        """With the stage after the curative actions."""
        self.non_convergent: tuple[int, ...] = ()
        """Left out, since their power flow converges nowhere."""
        self.screenings: dict[bytes, Screening] = {}

    def screen(self, setting: Floats) -> Screening:
        """Before any curative actions."""
        optimiser, key = self.optimiser, setting.tobytes()
        if key not in self.screenings:
            self.screenings[key] = optimiser.contingencies.screen(optimiser.engine, setting, self.state)
            if self.second:
                self.second.count_dark_load(self.screenings[key], {})
        return self.screenings[key]

    def preventive(self, outages: tuple[int, ...] | None = None) -> Formulation:
        return self.optimiser.secured(self.intact, self.outages if outages is None else outages, self.state)

    def grow(self, setting: Floats, start: Dispatch, *, curative: bool, **how: bool) -> bool:
        """Add a few outages that the setting does not survive. `how` is for `SecondStage.incurable`."""
        screening = self.screen(setting)
        if new := screening.preventive.most_violating([*self.outages, *self.non_convergent]):
            diverged = [outage for outage in new if np.isinf(screening.excess[outage])]
            self.non_convergent += tuple(
                o for o in diverged if not _converges(self.pose(self.preventive((o,))), start)
            )
            self.outages = tuple(sorted({*self.outages, *new} - {*self.non_convergent}))
        elif self.second and curative:
            new = self.second.incurable(setting, screening, self.cured, **how)
            self.add_cured(new, setting)
        return bool(new)

    def add_cured(self, outages: Collection[int], setting: Floats) -> None:
        if self.second:
            self.second.join(outages, setting)
            self.cured = tuple(sorted({*self.cured, *outages}))

    def joint(self) -> Joint | None:
        return Joint(self.second, self.preventive(), self.cured) if self.second and self.cured else None

    def unmoved(self, setting: Floats) -> Flows:
        """Without curative actions."""
        return Flows(setting, self.optimiser.engine.power_flows(setting[None])[0], self.screen(setting))

    def flows(self, setting: Floats) -> Flows:
        """With the curative actions for each outage that needs any."""
        optimiser, second, screening = self.optimiser, self.second, self.screen(setting)
        cures = (
            {outage: second.cure(outage, setting) for outage in second.in_need(screening)} if second else {}
        )
        if second and cures:
            intact, cured, loading = optimiser.contingencies, {}, {}
            for outage, cure in cures.items():
                stage, number = cure.option.stage()
                values = stage.values(cure.quantities[None], [number])[0]
                cured[outage] = intact.watchlist.taken_from(stage.watchlist, values)
                loading[outage] = np.fmax.reduce(values[stage.watchlist.is_loading], initial=np.nan)
            screening = intact.screen(optimiser.engine, setting, self.state, cured)
            screening.loading[list(loading)] = list(loading.values())
            second.count_dark_load(screening, cures)
        return Flows(setting, optimiser.engine.power_flows(setting[None])[0], screening, cures)
