"""One grid model with its engine, which optimises any state of that grid, secure against outages."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gridstep.choices import PAPER_METHODS
from gridstep.core.arrays import Bools, Floats
from gridstep.core.formulation import Formulation
from gridstep.core.network import Network
from gridstep.core.stacking import NO_OUTAGE, Scenario, stack, stack_point
from gridstep.errors import EngineError
from gridstep.grid.convert import LOSSES_READING
from gridstep.grid.state import State
from gridstep.jobs.instant.cases import Cases
from gridstep.jobs.instant.contingencies import Contingencies, ContingencyList
from gridstep.jobs.instant.curative import SecondStage
from gridstep.jobs.instant.curative_options import Reconfigurations
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.run import Flows, Hints, Run
from gridstep.jobs.instant.securing import Method, Securing
from gridstep.optimise.linear.milp import load_kernels
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Problem
from gridstep.optimise.run import answer_at_once, run_method
from gridstep.physics.choice import engine_factory
from gridstep.physics.protocol import Engine

__all__ = ["Flows", "Optimiser", "Run"]

Switching = Callable[[State, Options], Reconfigurations]

_KEPT_STACKS = 8
_KEPT_OUTAGE_BUSES = 40_000
"""The engines of single outages are kept for as long as they have no more buses than this together."""


class Optimiser:
    def __init__(
        self,
        model: GridModel,
        engine: str = "embedded",
        contingencies: ContingencyList = None,
        outage_limits: Mapping[str, float] | None = None,
        switching: Callable[["Optimiser"], Switching] | None = None,
    ) -> None:
        """`switching` is asked for when curative switches are first needed."""
        self.model, self.engine_name, self._switching_of = model, engine, switching
        self.secure_against(contingencies, outage_limits)
        self.engine = engine_factory(engine)(model.network, model.wiring)

    def secure_against(
        self, contingencies: ContingencyList, outage_limits: Mapping[str, float] | None
    ) -> None:
        self.contingencies = Contingencies(self.model, contingencies, outage_limits, self.pose)
        self._stacks: dict[tuple[object, ...], tuple[Engine, Network, Formulation]] = {}
        self._single_outages = self._stacks.copy()
        self._switching: Switching | None = None

    def flows(self, setting: Floats, state: State | None = None) -> Flows:
        """For the injections that the engine holds."""
        quantities = self.engine.power_flows(setting[None])[0]
        return Flows(setting, quantities, self.contingencies.screen(self.engine, setting, state))

    def start_clock(self, state: State, time_limit: float | None) -> float:
        """The deadline. Compiling is part of building, so it is done first and costs the search no time."""
        if time_limit is None:
            return np.inf
        load_kernels()
        self.engine.load(self.model.point(state))
        self.engine.linearise(self.model.present(state), np.zeros(1, np.int64))
        return time.monotonic() + time_limit

    def clear(self, flows: Flows) -> bool:
        watchlist = self.model.watchlist
        return bool(
            (watchlist.excess(watchlist.values(flows.quantities)) <= 1).all()
            and flows.screening.secure.all()
            and self.model.keeps_schedule(flows.quantities)
        )

    def holds(self, run: Run, setting: Floats) -> bool:
        """Whether other set points than the run's clear the grid too, with curative moves of their own."""
        flows = self.flows(setting, run.state)
        if (second := run.second) is None:
            return self.clear(flows)
        second.count_dark_load(flows.screening, {})
        return self.clear(replace(flows, screening=flows.screening.preventive)) and all(
            second.curable(outage, setting) for outage in second.in_need(flows.screening)
        )

    def congested(self, states: State) -> Bools:
        return self.screen(states)[0]

    def losses_mw(self, quantities: Floats) -> Floats:
        network = self.model.network
        return quantities[..., network.blocks.readings][..., LOSSES_READING] * network.base_mva

    def screen(self, states: State) -> tuple[Bools, Floats, list[str | None]]:
        """For a batch of injections, whether each breaks a limit, its losses in MW, and what is not kept."""
        watchlist, points = self.model.watchlist, self.model.point(states)
        settings = np.broadcast_to(self.model.present(states), (len(points.demand), len(self.model.owners)))
        self.engine.load(points.at(0))
        values = watchlist.values(quantities := self.engine.power_flows(settings, points))
        congested: Bools = np.logical_not((watchlist.excess(values) <= 1).all(axis=1))
        for step in np.flatnonzero(~congested) if len(self.contingencies) else ():
            self.engine.load(points.at(int(step)))
            state = {key: values[step] if values.ndim > 1 else values for key, values in states.items()}
            congested[step] = not self.contingencies.screen(self.engine, settings[step], state).secure.all()
        return congested, self.losses_mw(quantities), self.model.named.broken_in(states, quantities)

    def cases(
        self,
        intact: Formulation,
        state: State,
        options: Options,
        deadline: float = np.inf,
        *,
        least_moves: bool = True,
    ) -> Cases:
        """With no outage yet. Without `least_moves`, any curative actions that clear an outage will do."""
        by_lps, second = partial(self.pose, deadline=deadline), None
        if self.contingencies.curative:
            curative = np.array([self.model.rows[row].curative for row in self.model.owners.tolist()], bool)
            if self._switching_of and not self._switching:
                self._switching = self._switching_of(self)
            switching = self._switching(state, options) if self._switching else None
            second = SecondStage(
                self.contingencies, intact, state, curative, by_lps, options, least_moves, switching
            )
        # The Julia engine solves the paper's methods as the paper does: each relaxation with Ipopt.
        ipopt = options.relaxation == "ipopt" or (
            self.engine_name == "julia" and options.method in PAPER_METHODS
        )
        return Cases(self, intact, state, second, partial(by_lps, ipopt=ipopt))

    def given(self, state: State, setting: Floats, options: Options, hints: Hints) -> Run:
        """The power flows and the curative actions of a setting that was found elsewhere."""
        intact = self.model.formulation(state, balanced=options.balanced, loss_price=options.loss_price)
        self.pose(intact)
        cases = self.cases(intact, state, options)
        before = cases.unmoved(intact.variables.present)
        if cases.second:
            cases.second.known |= hints.cures
        after = cases.flows(setting)
        problem = self.pose(cases.preventive(hints.outages))
        return Run(
            state, problem, hints.outages, before, after, None, None, cases.second, hints.cured, is_given=True
        )

    def run(
        self,
        state: State,
        options: Options,
        deadline: float = np.inf,
        method: Method = run_method,
        *,
        least_moves: bool = True,
    ) -> Run:
        self.contingencies.check_needed()
        intact = self.model.formulation(
            state, balanced=options.balanced, loss_price=options.loss_price, sharing=options.sharing
        )
        cases = self.cases(intact, state, options, deadline, least_moves=least_moves)
        problem = cases.pose(intact)
        before = cases.unmoved(intact.variables.present)
        if self.clear(before) and intact.reading_costs is None:
            return Run(state, problem, (), before, before)
        try:
            securing, first = Securing(cases), None
            is_own = method is run_method and options.method not in PAPER_METHODS and options.sharing is None
            if is_own and deadline < np.inf and len(self.contingencies):  # first secure, and then cheap
                first = securing.run(before, options, answer_at_once)
            run = securing.run(before, options, method)
            if first and run.problem.timed_out and not self.clear(run.after) and self.clear(first.after):
                first.problem.timed_out = True
                return run if first.imbalance_mw else first
            return run
        except EngineError as error:
            return Run(state, cases.pose(intact), (), before, before, error=str(error))
        except (RuntimeError, ArithmeticError, np.linalg.LinAlgError) as error:  # casadi raises the first
            last_line = str(error).strip().rpartition("\n")[2]
            reason = f"a solver broke down ({type(error).__name__}: {last_line})"
            return Run(state, cases.pose(intact), (), before, before, error=reason)

    def secured(
        self, intact: Formulation, outages: tuple[int, ...], state: State | None = None
    ) -> Formulation:
        """With a scenario for each of these outages, which the preventive variables drive."""
        point = intact.scenarios[0].point
        scenarios = [self.contingencies.scenario(outage, point, state) for outage in outages]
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
        cache, most = self._stacks, _KEPT_STACKS
        if len(scenarios) == 1:
            cache, most = self._single_outages, max(_KEPT_OUTAGE_BUSES // formulation.network.bus_count, most)
        if (kept := cache.pop(key := (formulation.wiring, count, *shapes), None)) is None:
            network, wiring = stack(formulation.wiring, scenarios, count)
            # The formulation is kept so that no other outage can take the identity of one of its own.
            kept = engine_factory(self.engine_name)(network, wiring), network, formulation
        cache[key] = kept
        if len(cache) > most:
            del cache[next(iter(cache))]
        kept[0].load(stack_point(scenarios))
        return Problem(*kept[:2], formulation, deadline, ipopt)

    def _is_own(self, scenario: Scenario) -> bool:
        return (
            scenario.network is self.model.network
            and scenario.outage is NO_OUTAGE
            and scenario.drives is None
        )
