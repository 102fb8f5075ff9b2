"""One grid model with its engine, which optimises any state of that grid, secure against outages."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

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
from gridstep.model.formulation import Formulation
from gridstep.model.limits import TOLERANCE
from gridstep.model.network import Network
from gridstep.model.stacking import NO_OUTAGE, Scenario, stack, stack_point
from gridstep.solving.contingencies import Contingencies, ContingencyList, Screening
from gridstep.solving.gridmodel import GridModel

_KEPT_STACKS = 8

Method = Callable[[Problem, Options, Dispatch], Outcome]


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
    """The outages of `problem`'s scenarios, which follow that of the intact grid."""
    before: Flows
    after: Flows
    outcome: Outcome | None = None
    error: str | None = None

    @property
    def imbalance_mw(self) -> float:
        """By how much the set points miss the balance; 0 if they keep it, or if none is asked for."""
        if (couplings := self.problem.formulation.couplings) is None:
            return 0.0
        sums = couplings.matrix @ self.after.setting
        missed = sums - np.clip(sums, couplings.lower, couplings.upper)
        return float(missed[np.abs(missed) > TOLERANCE].sum())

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

    def secure_against(
        self, contingencies: ContingencyList, outage_limits: Mapping[str, float] | None
    ) -> None:
        self._security = contingencies, outage_limits
        self.contingencies = Contingencies(self.model, contingencies, outage_limits)
        self._stacks: dict[tuple[object, ...], tuple[Engine, Network, Formulation]] = {}

    def for_model(self, model: GridModel) -> "Optimiser":
        """The same engine and outages for another model of the grid, such as one in another topology."""
        return Optimiser(model, self.engine_name, *self._security)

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
        """For a batch of injections, whether each breaks a limit."""
        watchlist, points = self.model.watchlist, self.model.point(states)
        settings = np.broadcast_to(self.model.present(states), (len(points.demand), len(self.model.owners)))
        self.engine.load(points.at(0))
        values = watchlist.values(self.engine.power_flows(settings, points))
        congested: Bools = np.logical_not((watchlist.excess(values) <= 1).all(axis=1))
        for step in np.flatnonzero(~congested) if len(self.contingencies) else ():
            self.engine.load(points.at(int(step)))
            congested[step] = (self.contingencies.screen(self.engine, settings[step]).excess > 1).any()
        return congested

    def run(
        self, state: State, options: Options, deadline: float = np.inf, method: Method = run_method
    ) -> Run:
        intact = self.model.formulation(
            state, balanced=options.balanced, loss_price=options.loss_price, sharing=options.sharing
        )
        # The Julia engine solves the paper's methods as the paper does: each relaxation with Ipopt.
        ipopt = options.relaxation == "ipopt" or (
            self.engine_name == "julia" and options.method in PAPER_METHODS
        )

        def pose(outages: tuple[int, ...]) -> Problem:
            return self.pose(self.secured(intact, outages), deadline=deadline, ipopt=ipopt)

        problem = pose(())
        before = self.flows(intact.variables.present)
        if self.clear(before) and intact.reading_costs is None:
            return Run(state, problem, (), before, before)
        try:
            return self._secure(state, options, before, pose, method)
        except EngineError as error:
            return Run(state, pose(()), (), before, before, error=str(error))

    def _secure(
        self,
        state: State,
        options: Options,
        before: Flows,
        pose: Callable[[tuple[int, ...]], Problem],
        method: Method,
    ) -> Run:
        """Bring outages into the problem only as screening shows them to bind."""
        outages: tuple[int, ...] = ()
        hopeless: list[int] = []
        start, screening = Dispatch.unchecked(before.setting), before.screening
        by_ipopt = self.model.dispatched is not None
        if by_ipopt and len(self.contingencies):  # the net's own dispatch may be far from any that matters
            problem = pose(())
            start = Dispatch.unchecked(relax(problem, problem.variables.candidates, start).setting)
            screening = self.contingencies.screen(self.engine, start.setting)
        while True:
            # The relaxation finds most of them, at a fraction of the method's time.
            while new := screening.most_violating([*outages, *hopeless]):
                diverged = [outage for outage in new if np.isinf(screening.excess[outage])]
                hopeless += [outage for outage in diverged if not self._converges(pose((outage,)), start)]
                outages = tuple(sorted({*outages, *new} - {*hopeless}))
                problem = pose(outages)
                relaxed = relax(problem, problem.variables.candidates, start, ipopt=by_ipopt)
                screening = self.contingencies.screen(self.engine, relaxed.setting)
                if problem.out_of_time():
                    break
            problem = pose(outages)
            outcome = method(problem, options, start)
            after = self.flows(outcome.best.setting)
            screening = after.screening
            if not screening.most_violating([*outages, *hopeless]) or problem.out_of_time():
                return Run(state, problem, outages, before, after, outcome)

    @staticmethod
    def _converges(problem: Problem, start: Dispatch) -> bool:
        candidates = problem.variables.candidates
        settings = np.clip([start.setting, *problem.variables.retreats()], candidates.lower, candidates.upper)
        if problem.best_of(settings).violation < np.inf:
            return True
        return problem.has_generator_costs and relax(problem, replace(candidates), start).violation < np.inf

    def secured(self, intact: Formulation, outages: tuple[int, ...]) -> Formulation:
        """With a scenario for each of these outages."""
        scenarios = [self.contingencies.scenario(outage, intact.scenarios[0].point) for outage in outages]
        return replace(intact, scenarios=(*intact.scenarios, *scenarios)) if outages else intact

    def pose(self, formulation: Formulation, *, deadline: float = np.inf, ipopt: bool = False) -> Problem:
        """What a method sees of a formulation of this grid. Its engine serves one problem at a time."""
        scenarios, count = formulation.scenarios, len(formulation.variables.present)
        if len(scenarios) == 1 and self._is_own(scenarios[0]) and formulation.wiring is self.model.wiring:
            self.engine.load(scenarios[0].point)
            return Problem(self.engine, self.model.network, formulation, deadline, ipopt)
        shapes = (
            (s.network, id(s.outage), None if s.drives is None else s.drives.tobytes()) for s in scenarios
        )
        if (kept := self._stacks.pop(key := (formulation.wiring, count, *shapes), None)) is None:
            network, wiring = stack(formulation.wiring, scenarios, count)
            # The formulation is kept so that no other outage can take the identity of one of its own.
            kept = engine_factory(self.engine_name)(network, wiring), network, formulation
        self._stacks[key] = kept
        if len(self._stacks) > _KEPT_STACKS:
            del self._stacks[next(iter(self._stacks))]
        kept[0].load(stack_point(scenarios))
        return Problem(*kept[:2], formulation, deadline, ipopt)

    def _is_own(self, scenario: Scenario) -> bool:
        return (
            scenario.network is self.model.network
            and scenario.outage is NO_OUTAGE
            and scenario.drives is None
        )
