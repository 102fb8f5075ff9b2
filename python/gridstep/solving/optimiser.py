"""One grid model with its engine, which optimises any state of that grid, secure against outages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from gridstep.choices import PAPER_METHODS
from gridstep.engines.choice import engine_factory
from gridstep.engines.protocol import Engine
from gridstep.errors import EngineError
from gridstep.grid.state import State
from gridstep.methods.options import Options
from gridstep.methods.problem import Dispatch, Problem
from gridstep.methods.relaxation import relax
from gridstep.methods.run import Outcome, run_method
from gridstep.model.arrays import Bools, Floats
from gridstep.model.controls import Controls
from gridstep.model.limits import Limits
from gridstep.model.network import OperatingPoint
from gridstep.model.stacking import stack, stack_point
from gridstep.solving.contingencies import Contingencies, ContingencyList, Screening
from gridstep.solving.gridmodel import GridModel

_KEPT_STACKS = 8


@dataclass(frozen=True)
class Flows:
    """The power flows of one setting: the intact grid's quantities, and all outages."""

    setting: Floats
    quantities: Floats
    screening: Screening


@dataclass(frozen=True)
class Run:
    """An optimisation as the engine saw it. With no outcome, the grid is uncongested or `error` is set."""

    state: State
    problem: Problem
    outages: tuple[int, ...]
    """The outages that `problem` holds a copy of the grid for."""
    before: Flows
    after: Flows
    outcome: Outcome | None = None
    error: str | None = None

    @property
    def relaxation_feasible(self) -> bool:
        """An outage whose power flow never converges is left out of the problem, so it counts here."""
        if self.outcome is None:
            return self.error is None
        return self.outcome.relaxed.feasible and bool(np.isfinite(self.after.screening.excess).all())


class Optimiser:
    def __init__(
        self,
        model: GridModel,
        engine: str = "embedded",
        contingencies: ContingencyList = None,
        outage_limits: Mapping[str, float] | None = None,
    ) -> None:
        self.model, self.engine_name = model, engine
        self.secure_against(contingencies, outage_limits)
        self.engine = engine_factory(engine)(model.network, model.wiring)
        self._limits = Limits.of(model.network)

    def secure_against(
        self, contingencies: ContingencyList, outage_limits: Mapping[str, float] | None
    ) -> None:
        self.contingencies = Contingencies(self.model, contingencies, outage_limits)
        self._stacked = lru_cache(_KEPT_STACKS)(self._stack)

    def flows(self, setting: Floats) -> Flows:
        """For the injections that the engine holds."""
        quantities = self.engine.power_flows(setting[None])[0]
        return Flows(setting, quantities, self.contingencies.screen(self.engine, setting))

    def clear(self, flows: Flows) -> bool:
        watchlist = self.model.watchlist
        return bool(
            (watchlist.excess(watchlist.values(flows.quantities)) <= 1).all()
            and (flows.screening.excess <= 1).all()
        )

    def congested(self, states: State) -> Bools:
        """For a batch of injections, whether each needs optimising."""
        watchlist, points = self.model.watchlist, self.model.point(states)
        settings = np.broadcast_to(self.model.present(states), (len(points.demand), len(self.model.owners)))
        self.engine.load(points.at(0))
        values = watchlist.values(self.engine.power_flows(settings, points))
        congested: Bools = np.logical_not((watchlist.excess(values) <= 1).all(axis=1))
        for step in np.flatnonzero(~congested) if len(self.contingencies) else ():
            self.engine.load(points.at(int(step)))
            congested[step] = (self.contingencies.screen(self.engine, settings[step]).excess > 1).any()
        return congested

    def run(self, state: State, options: Options, deadline: float = np.inf) -> Run:
        controls, point = self.model.controls(state), self.model.point(state)
        self.engine.load(point)
        # The Julia engine solves the paper's methods as the paper does: each relaxation with Ipopt.
        ipopt = options.relaxation == "ipopt" or (
            self.engine_name == "julia" and options.method in PAPER_METHODS
        )
        pose = partial(self.problem, controls, point, deadline=deadline, ipopt=ipopt)
        before = self.flows(controls.present)
        if self.clear(before):
            return Run(state, pose(()), (), before, before)
        try:
            return self._secure(state, options, before, pose)
        except EngineError as error:
            return Run(state, pose(()), (), before, before, error=str(error))

    def _secure(
        self, state: State, options: Options, before: Flows, pose: Callable[[tuple[int, ...]], Problem]
    ) -> Run:
        """Bring outages into the problem only as screening shows them to bind."""
        outages: tuple[int, ...] = ()
        hopeless: list[int] = []
        start = Dispatch(before.setting, np.inf, np.inf)
        screening = before.screening
        while True:
            # The relaxation finds most of them, at a fraction of the method's time.
            while new := screening.most_violating([*outages, *hopeless]):
                hopeless += [
                    o for o in new if np.isinf(screening.excess[o]) and not self._converges(pose((o,)))
                ]
                outages = tuple(sorted({*outages, *new} - {*hopeless}))
                problem = pose(outages)
                relaxed = relax(problem, problem.controls.candidates, start, ipopt=False)
                screening = self.contingencies.screen(self.engine, relaxed.setting)
                if problem.out_of_time():
                    break
            problem = pose(outages)
            outcome = run_method(problem, options, start)
            after = self.flows(outcome.best.setting)
            screening = after.screening
            if not screening.most_violating([*outages, *hopeless]) or problem.out_of_time():
                return Run(state, problem, outages, before, after, outcome)

    @staticmethod
    def _converges(problem: Problem) -> bool:
        candidates = problem.controls.candidates
        settings = np.clip(
            [problem.controls.present, *problem.controls.retreats()], candidates.lower, candidates.upper
        )
        return problem.best_of(settings).violation < np.inf

    def _stack(self, outages: tuple[int, ...]) -> tuple[Engine, Limits]:
        chosen = [self.contingencies.outages[outage] for outage in outages]
        network, wiring = stack(self.model.network, self.contingencies.network, self.model.wiring, chosen)
        return engine_factory(self.engine_name)(network, wiring), Limits.of(network)

    def problem(
        self,
        controls: Controls,
        point: OperatingPoint,
        outages: tuple[int, ...] = (),
        *,
        deadline: float = np.inf,
        ipopt: bool = False,
    ) -> Problem:
        """What a method sees of the intact grid together with some of the outages."""
        if not outages:
            self.engine.load(point)
            return Problem(self.engine, controls, self._limits, deadline, ipopt)
        engine, limits = self._stacked(outages)
        engine.load(stack_point(point, len(outages)))
        return Problem(engine, controls, limits, deadline, ipopt)
