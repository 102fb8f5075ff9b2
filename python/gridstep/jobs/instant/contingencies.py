"""The outages that the set points must survive, as scenarios, and their power flows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.formulation import Formulation
from gridstep.core.network import Network, OperatingPoint
from gridstep.core.stacking import Scenario, dead_quantities, origins
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.contingencies import ContingencyList, read_contingencies
from gridstep.grid.convert import with_limits
from gridstep.grid.state import State
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.outage_limits import check_limits, check_order, temporary_limits
from gridstep.jobs.instant.screening import Screening
from gridstep.jobs.instant.trips import Trip
from gridstep.optimise.problem import Problem
from gridstep.physics.protocol import Engine

__all__ = ["Contingencies", "ContingencyList"]

_VALUES_PER_BATCH = 4_000_000


class Contingencies:
    """With curative controls an outage has two stages: the *temporary* one, and the lasting one after their
    moves. Without, it has only the lasting one. Only the outage of a generator needs a `state`.
    """

    def __init__(
        self,
        model: GridModel,
        wanted: ContingencyList,
        limits: Mapping[str, float] | None,
        pose: Callable[[Formulation], Problem],
        margin: float = 0.0,
    ) -> None:
        """The engine keeps clear of voltage and loading limits by the share `margin`."""
        check_limits(limits or {})
        if limits and wanted is None:
            raise InputError(
                Fault("they hold after an outage, so name the contingencies too", field="outage_limits")
            )
        self.model, self._pose, self.limits = model, pose, limits or {}
        self.listed = read_contingencies(wanted, model.net)
        self.trips = [Trip(model, contingency) for contingency in self.listed]
        self.outages = [trip.outage for trip in self.trips]
        self.curative = bool(self.listed) and any(row.curative for row in model.rows)
        self.watchlist = model.watchlist.after_outage(self.limits)
        """With the lasting limits."""
        self._stages: dict[tuple[int | None, bool], tuple[Watchlist, Network]] = {}
        for temporary in (False, True)[: 1 + self.curative] if self.listed else ():
            watchlist = temporary_limits(self.watchlist, self.limits) if temporary else self.watchlist
            check_order(watchlist)
            self._stages[None, temporary] = watchlist, with_limits(model.network, watchlist.narrowed(margin))
            for outage, trip in enumerate(self.trips):
                if trip.has_own_network:
                    own, network = trip.limited(watchlist), trip.network
                    self._stages[outage, temporary] = own, with_limits(network, own.narrowed(margin))

    def __len__(self) -> int:
        return len(self.listed)

    def check_needed(self) -> None:
        """Refuse curative controls that have no outage to act after."""
        if not self.listed and (rows := [row for row in self.model.rows if row.curative]):
            message = (
                "it would move after an outage, but no contingencies are given; name them, or set it to no"
            )
            raise InputError(Fault(message, element=rows[0].label, field="curative"))

    def stored(self) -> list[Any]:
        """A `ContingencyList` of plain values that asks for these outages."""
        return [contingency.plain() for contingency in self.listed]

    def only(self, outages: Sequence[int]) -> tuple[ContingencyList, Mapping[str, float] | None]:
        """The arguments that ask for some of these outages."""
        return [self.listed[outage].plain() for outage in outages], self.limits

    def label(self, outage: int) -> str | None:
        return None if outage < 0 else self.listed[outage].label

    def _stage(self, outage: int, temporary: bool) -> tuple[Watchlist, Network]:
        return self._stages.get((outage, temporary)) or self._stages[None, temporary]

    def watchlist_of(self, outage: int, temporary: bool = False) -> Watchlist:
        """With the limits of one stage; for an `outage` of -1, those of the intact grid."""
        return self.model.watchlist if outage < 0 else self._stage(outage, temporary)[0]

    def scenario(
        self, outage: int, point: OperatingPoint, state: State | None = None, *, cured: bool = False
    ) -> Scenario:
        """The stage that the preventive set points drive or, if `cured`, that after the curative moves."""
        trip, network = self.trips[outage], self._stage(outage, self.curative and not cured)[1]
        return Scenario(
            network, trip.point(point, state), trip.outage, dropped_laws=trip.dropped_laws, wiring=trip.wiring
        )

    def settled(self, state: State, setting: Floats) -> State:
        """With the regulators where an outage finds them: as they settle in the intact grid."""
        if not self.model.regulators:
            return state
        quantities = self._pose(self.model.formulation(state)).power_flows(setting[None])[0]
        return {**state, **self.model.regulators.after_step(state, quantities)}

    def whole(self, problem: Problem, setting: Floats) -> Floats:
        """The power flow of a problem of one outage alone, numbered as the intact grid's quantities."""
        own = problem.engine.power_flows(setting[None])[0]
        quantities = np.full(self.model.network.blocks.count, np.nan if np.isnan(own[0]) else 0.0)
        quantities[origins(problem.formulation.scenarios)[1]] = own
        return quantities

    def quantities(
        self, engine: Engine, setting: Floats, outages: Sequence[int], state: State | None = None
    ) -> Floats:
        """[outage, quantity], by the intact grid's engine for all that is only a loss of branches."""
        found = np.empty((len(outages), self.model.network.blocks.count))
        if plain := [row for row, outage in enumerate(outages) if not self.trips[outage].has_own_network]:
            found[plain] = engine.outage_flows(setting, [self.outages[outages[row]] for row in plain])
        if len(plain) < len(outages):
            if state is None:
                raise InputError(Fault("this job takes outages of branches only", field="contingencies"))
            intact = self.model.formulation(state := self.settled(state, setting))
            for row in sorted({*range(len(outages))} - {*plain}):
                alone = self.scenario(outages[row], intact.scenarios[0].point, state, cured=True)
                found[row] = self.whole(self._pose(replace(intact, scenarios=(alone,))), setting)
        return found

    def values(self, quantities: Floats, outages: Sequence[int]) -> Floats:
        """[outage, watchlist entry]; NaN for a dead entry, and everywhere if the flow diverges."""
        quantities = quantities.copy()
        for row, outage in enumerate(outages):
            quantities[row, dead_quantities(self.model.network, self.outages[outage])] = -np.inf
        values = self.watchlist.values(quantities)
        return np.where(np.isinf(values), np.nan, values)

    def _record(self, screening: Screening, outages: range, values: Floats, temporary: bool) -> None:
        excess = self._stages[None, temporary][0].excess(values)
        for row, outage in enumerate(outages):
            if self.trips[outage].has_own_network:
                excess[row] = self.watchlist_of(outage, temporary).excess(values[row])
        screening.record(outages, values, excess, self.watchlist.is_loading)

    def screen(
        self,
        engine: Engine,
        setting: Floats,
        state: State | None = None,
        cured: Mapping[int, Floats] | None = None,
    ) -> Screening:
        """`cured` has the watchlist's values for some outages after their curative moves."""
        shape = len(self), len(self.watchlist.index)
        found = Screening.blank(*shape, Screening.blank(*shape) if self.curative else None)
        size = max(_VALUES_PER_BATCH // (3 * shape[1]), 1)
        for first in range(0, len(self), size):
            outages = range(first, min(first + size, len(self)))
            values = self.values(self.quantities(engine, setting, outages, state), outages)
            if found.temporary:
                self._record(found.temporary, outages, values, True)
            for outage in (cured or {}).keys() & outages:
                values[outage - first] = (cured or {})[outage]
            self._record(found, outages, values, False)
        return found
