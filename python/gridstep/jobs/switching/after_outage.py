"""Curative switching: the topologies that are worth trying after an outage.

They are all topologies of the closed grid's model, so none has to be converted. Where the curative switches
are few, all are listed. Else a beam search first closes the ties to what is dark, and then moves the open
points of the feeders that break a limit.
"""

from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.errors import Fault, InputError
from gridstep.grid.state import State
from gridstep.jobs.instant.contingencies import Contingencies
from gridstep.jobs.instant.curative_options import CurativeOption, Operation
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.trips import Trip
from gridstep.jobs.switching.closed_grid import ClosedGrid
from gridstep.jobs.switching.sequence import safe_order
from gridstep.jobs.switching.space import Space
from gridstep.optimise.options import Options

_LISTED_SWITCHES = 9
_ROUNDS, _PATIENCE = 12, 2
_KEPT_STAGES = 256
_SURE, _UNSURE = 6, 3
"""For each amount resupplied, so many are proposed that a probe shows to hold, and so many that none does."""
_LEVELS = 3
_LISTED_OPTIONS = 64
_DIVERGED = 1e12
_DIGITS = 9


class _Estimate(NamedTuple):
    unsupplied_mw: float
    violation: float
    """At the best of the probes, in tolerances."""
    price: float
    operations: int
    holds_as_it_is: bool
    topology: Bools
    broken: Ints
    """The buses at which limits are broken."""

    @property
    def rank(self) -> tuple[float, ...]:
        return self[:4]


class _Aftermath(NamedTuple):
    space: Space
    trip: Trip
    wanted: Bools
    """The dark buses that switching can reach."""


class CurativeSwitching:
    """For one topology of a grid, in all of its states."""

    def __init__(self, closed: ClosedGrid, topology: Bools, optimiser: Optimiser) -> None:
        self.closed, self.topology, self._optimiser = closed, topology, optimiser
        self.is_free = np.array([row.curative for row in closed.model.switches.rows])
        if len(closed.model.owners) != len(optimiser.model.owners):
            message = (
                "switching could connect units to the dispatch that are dark now; take them out of service"
            )
            raise InputError(Fault(message, field="curative"))
        self.supplied = closed.graph.supplied(closed.graph.conducting(topology[None]))[0]
        self.watchlist = closed.model.watchlist.after_outage(optimiser.contingencies.limits)
        self.aftermath, self.stage = cache(self._aftermath), lru_cache(_KEPT_STAGES)(self._stage)

    def _aftermath(self, outage: int) -> _Aftermath:
        closed, contingency = self.closed, self._optimiser.contingencies.listed[outage]
        trip, switches = Trip(closed.model, contingency), closed.model.switches
        tripped = np.array([(row.element, row.index) in contingency.elements for row in switches.rows])
        gone = closed.graph.branch_of[tripped | ~(self.is_free | self.topology)]
        graph = closed.graph_without(
            np.union1d(trip.interrupted, gone[gone >= 0]), self.is_free, self.topology
        )
        now, ever = graph.supplied(graph.conducting(np.array([self.topology, np.ones_like(self.topology)])))
        return _Aftermath(
            Space(graph, switches.prices, False, len(switches)), trip, self.supplied & ever & ~now
        )

    def _stage(self, outage: int, key: bytes) -> tuple[Contingencies, int]:
        intact, topology = self._optimiser.contingencies, np.frombuffer(key, bool).copy()
        elements, rows = intact.listed[outage].elements, self.closed.model.switches.rows
        topology[[(row.element, row.index) in elements for row in rows]] = False
        model = self.closed.switched(topology, self.aftermath(outage).trip.opened)
        arguments = intact.only([outage])
        return Contingencies(model, arguments[0], arguments[1], self._optimiser.pose, self.closed.margin), 0

    def in_state(self, state: State, options: Options) -> "_InState":
        return _InState(self, state, options)


class _InState:
    """The `Reconfigurations` of a second stage."""

    def __init__(self, switching: CurativeSwitching, state: State, options: Options) -> None:
        self._switching, self._model, self._state, self._options = (
            switching,
            switching.closed.model,
            state,
            options,
        )

    @cached_property
    def _power_mw(self) -> Floats:
        return self._model.injections.load_and_generation_mw(self._state, len(self._switching.supplied))

    def _unsupplied_mw(self, outage: int, supplied: Bools) -> Floats:
        dark = self._switching.aftermath(outage).wanted & ~supplied
        return np.asarray((dark @ self._power_mw[0]).round(_DIGITS) * self._options.resupply)

    def unsupplied_mw(self, outage: int) -> float:
        return float(self._unsupplied_mw(outage, np.zeros(1, bool))) if self._options.resupply else 0.0

    def _estimates(self, outage: int, space: Space, topologies: Bools, settings: Floats) -> list[_Estimate]:
        switching, graph, trip = self._switching, space.graph, self._switching.aftermath(outage).trip
        point, watchlist = trip.point(self._model.point(self._state), self._state), switching.watchlist
        violation, broken = (
            np.full(len(topologies), np.inf),
            np.zeros((len(topologies), len(watchlist.index)), bool),
        )
        holds = np.zeros(len(topologies), bool)
        for probe, setting in enumerate(settings):
            if len(rows := np.flatnonzero(violation)):
                flows = switching.closed.flows(point, setting, topologies[rows], trip.interrupted.tolist())
                excess = np.fmax(watchlist.excess(watchlist.values(flows)) - 1, 0.0)
                total = np.where(np.isnan(flows).all(axis=1), _DIVERGED, excess.sum(axis=1))
                violation[rows], broken[rows] = (
                    np.minimum(violation[rows], total),
                    broken[rows] | (excess > 0),
                )
            holds = holds if probe else violation == 0
        buses = np.concatenate([np.arange(len(graph.is_source)), *switching.closed.graph.branch_ends.T])
        at_bus = np.append(buses, graph.root)[np.minimum(watchlist.quantities[:, 0], len(buses))]
        dark_mw = self._unsupplied_mw(outage, graph.supplied(graph.conducting(topologies)))
        figures = dark_mw, violation, space.price(topologies), space.operations(topologies), holds, topologies
        return [_Estimate._make((*row, at_bus[mine])) for *row, mine in zip(*figures, broken, strict=True)]

    def _neighbours(self, outage: int, space: Space, anchor: _Estimate) -> list[Bools]:
        graph, topology = space.graph, anchor.topology
        conducting, wanted = graph.conducting(topology[None]), self._switching.aftermath(outage).wanted
        live = graph.supplied(conducting)[0][graph.ends]
        ties = [branch for branch in graph.switches_of if not conducting[0, branch]]
        found = [
            space.switched(topology, b) for b in ties if live[b].sum() == 1 and wanted[graph.ends[b]].any()
        ]
        if anchor.holds_as_it_is:
            return found
        tree = graph.tree(topology)
        upstream = {branch for bus in set(anchor.broken.tolist()) for branch in tree.path(graph.root, bus)}
        inside = {b for b in graph.switches_of if conducting[0, b] and wanted[graph.ends[b]].any()}
        found += [
            space.switched(topology, open_=b) for b in sorted(inside | upstream & graph.switches_of.keys())
        ]
        for tie in ties:
            if not upstream.isdisjoint(path := tree.path(*graph.ends[tie].tolist())):
                opened = [b for b in path if b in graph.switches_of and (b in upstream or b in inside)]
                found += [space.switched(topology, tie, branch) for branch in (-1, *opened)]
        return found

    def _search(self, outage: int, space: Space, settings: Floats) -> list[_Estimate]:
        seen: dict[bytes, _Estimate | None] = {}
        batch, expanded, record, fruitless = [space.graph.present], set[bytes](), (np.inf, np.inf), 0
        for _ in range(_ROUNDS):
            new = {key: topology for topology in batch if (key := topology.tobytes()) not in seen}
            topologies = np.array([*new.values()], bool).reshape(-1, len(space.prices))
            is_admitted = space.admits(topologies) | (not seen)
            seen |= dict.fromkeys(new)
            if is_admitted.any():
                for one in self._estimates(outage, space, topologies[is_admitted], settings):
                    seen[one.topology.tobytes()] = one
            ranked = sorted(filter(None, seen.values()), key=lambda one: one.rank)
            holding = [one for one in ranked if not one.violation]
            reached = (holding[0].unsupplied_mw if holding else np.inf), ranked[0].violation
            fruitless = 0 if len(expanded) < _PATIENCE or np.less(reached, record).any() else fruitless + 1
            if fruitless == _PATIENCE or any(one.holds_as_it_is and not one.unsupplied_mw for one in holding):
                break
            anchors = [
                one
                for kind in (ranked, holding)
                for one in [one for one in kind if one.topology.tobytes() not in expanded][:1]
            ]
            record, expanded = reached, expanded | {one.topology.tobytes() for one in anchors}
            batch = [topology for one in anchors for topology in self._neighbours(outage, space, one)]
        return list(filter(None, seen.values()))

    def _listed(self, outage: int, space: Space, settings: Floats) -> list[_Estimate]:
        free = np.flatnonzero(space.graph.branch_of >= 0)
        topologies = np.tile(space.graph.present, (2 ** len(free), 1))
        topologies[:, free] ^= (np.arange(len(topologies))[:, None] >> np.arange(len(free)) & 1).astype(bool)
        if not len(topologies := topologies[space.admits(topologies)]):
            return []
        found = sorted(self._estimates(outage, space, topologies, settings), key=lambda one: one.rank)
        return list(
            {space.graph.conducting(one.topology[None]).tobytes(): one for one in found[::-1]}.values()
        )

    def options(self, outage: int, settings: Floats, most: float) -> list[CurativeOption]:
        space = self._switching.aftermath(outage).space
        space = replace(
            space, radial=self._options.radial, max_operations=int(min(most, space.max_operations))
        )
        is_listed = (space.graph.branch_of >= 0).sum() <= _LISTED_SWITCHES
        found = (self._listed if is_listed else self._search)(outage, space, settings)
        may_hold = len(settings) > 1 or bool(self._model.regulators)
        levels: dict[float, list[_Estimate]] = {}
        for one in sorted(found, key=lambda one: (one.rank[:2], not one.holds_as_it_is, one.rank[2:])):
            if one.operations and (not one.violation or (may_hold and one.violation < _DIVERGED)):
                levels.setdefault(one.unsupplied_mw, []).append(one)
        holding = [mw for mw, level in levels.items() if not level[0].violation][:_LEVELS]
        kept = [
            one
            for mw, level in levels.items()
            if is_listed or mw in holding or mw == min(levels)
            for one in level[: _LISTED_OPTIONS if is_listed else _UNSURE if level[0].violation else _SURE]
        ]
        return [self._option(outage, space, one) for one in kept]

    def _option(self, outage: int, space: Space, one: _Estimate) -> CurativeOption:
        graph, switching, model = space.graph, self._switching, self._model
        dark = ~graph.supplied(graph.conducting(one.topology[None]))[0]
        held, (buses, controls, _) = np.zeros(len(model.owners), bool), model.wiring.injections.T
        held[controls[dark[buses]]] = True
        load_mw, generation_mw = (self._power_mw @ (dark & switching.supplied)).tolist()
        return CurativeOption(
            partial(switching.stage, outage, one.topology.tobytes()),
            held,
            tuple(
                Operation(int(model.switches.places[s]), bool(one.topology[s]))
                for s in safe_order(graph, one.topology)
            ),
            float(one.price),
            float(one.unsupplied_mw),
            (load_mw, generation_mw),
        )
