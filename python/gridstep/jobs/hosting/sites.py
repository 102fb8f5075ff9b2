"""A new plant at each of some buses, as further controls of the one model, and how far each alone can go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
from scipy.optimize.elementwise import find_root

from gridstep.core.arrays import Floats, Ints
from gridstep.core.limits import TOLERANCE
from gridstep.errors import EngineError
from gridstep.grid.controls.parts import Change
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net, working_copy
from gridstep.grid.state import State, read_state
from gridstep.jobs.instant.copies import measure_all
from gridstep.jobs.instant.outage_limits import TEMPORARY
from gridstep.jobs.instant.tables import Row, broken_rows
from gridstep.jobs.instant.verdict import solve_state
from gridstep.jobs.solver import CheckedRows, build_optimiser
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Problem
from gridstep.result import Result
from gridstep.verify.check import Check, measure, net_in

UNLIMITED_MW = 1e5
"""A bus that takes this much has no limit."""

_GROWTH = 4
_PRECISION = 1e-7
_SHORT_OF_COLLAPSE = (0.999, 0.99, 0.95)
"""Shares of the power at the nose of the voltage curve, where `runpp` itself may not converge."""
_DIVERGED = 1e3
"""The excess of a power flow that diverges."""


class Room(NamedTuple):
    """What one bus can take at one instant."""

    mw: float
    limit: Row | None
    """The one that ends it, as a row of a result's `violations` for a little more than `mw`."""
    status: str = "solved"
    message: str = ""
    others_curtailed_mw: float = 0.0


@dataclass(frozen=True)
class Plant:
    feed_in: complex
    """In MVA, for each MW of its size."""
    rows: Sequence[ControlRow]
    """The controls that may make room for it."""
    settings: Mapping[str, Any]
    """Further arguments of `build_optimiser`."""


def _held_back_by(result: Result, control: int) -> Row | None:
    reason = f"{result.setpoints.at[control, 'because_of']} "
    for element, index, quantity, _, limit, name, outage, *_ in result.binding.itertuples(index=False):
        for side, beyond in (("max", np.inf), ("min", -np.inf)):
            columns = f"{side}_{quantity}", TEMPORARY.get(f"{side}_{quantity}")
            if reason.startswith(tuple(f"{element} {index} {column} " for column in columns)):
                return element, index, quantity, beyond, limit, name, outage
    return None


class Sites:
    """A plant is a static generator that feeds in or draws, whose curtailment alone has a price."""

    def __init__(self, net: Net, buses: Sequence[int], plant: Plant) -> None:
        net, self._feed_in, self.count = working_copy(net), plant.feed_in, len(buses)
        self._plants = np.asarray(pp.create_sgens(net, buses, 0.0), np.int64)
        free = [replace(row, price=0.0, price_up=None if row.price_up is None else 0.0) for row in plant.rows]
        rows = [*(ControlRow("sgen", index) for index in self._plants.tolist()), *free]
        self._optimiser = build_optimiser(net, CheckedRows(rows), **plant.settings)
        self._model, self._base = self._optimiser.model, read_state(net)
        self.has_outages = len(self._optimiser.contingencies) > 0
        self.needs_solver = bool(free) or self.has_outages
        """Whether there is more to it than `within_intact_limits`."""
        self.supplied = self._model.injections.nodes["sgen"][-self.count :] >= 0

    def notes(self) -> list[str]:
        return self._model.notes()

    def _state(self, injections: State, sizes_mw: Floats) -> State:
        """`injections` are for the net without the plants."""
        state = dict(self._base)
        for key, values in injections.items():
            state[key] = np.append(values, state[key][len(values) :])
        for column, per_mw in (("p_mw", self._feed_in.real), ("q_mvar", self._feed_in.imag)):
            state["sgen", column] = np.append(state["sgen", column][: -self.count], per_mw * sizes_mw)
        return state

    def _alone(self, site: int, mw: float) -> Floats:
        return np.where(np.arange(self.count) == site, mw, 0.0)

    def _pose(self, injections: State) -> Problem:
        self._model.injections.check(state := self._state(injections, np.ones(self.count)))
        return self._optimiser.pose(self._model.formulation(state))

    def _flows(self, problem: Problem, sites: Ints, mw: Floats) -> Floats:
        """The power flow without any plant, which the others start from, and then one for each site."""
        settings = np.tile(problem.variables.present, (len(sites) + 1, 1))
        settings[:, : self.count] = 0.0
        settings[np.arange(1, len(settings)), sites] = mw
        return problem.power_flows(settings)

    def within_intact_limits(self, injections: State, most_mw: Floats) -> Floats:
        """For each site, the power up to `most_mw` at which the first limit is reached with nothing else
        moving; -1 if one is broken without the plant. All sites share each batch of power flows."""
        problem, everywhere = self._pose(injections), np.arange(self.count)

        def worst(sites: Ints, mw: Floats) -> Floats:
            excess: Floats = problem.limits.excess(self._flows(problem, sites, mw)).max(axis=1)
            return np.nan_to_num(excess, nan=_DIVERGED)

        if (before := worst(everywhere[:0], most_mw[:0])[0]) > TOLERANCE:
            return np.full(self.count, -1.0)

        def excess(mw: Floats, sites: Ints) -> Floats:
            return worst(sites, mw)[1:] - max(before, 0.0) - 1e-10

        low, growing = np.zeros(self.count), everywhere
        high = np.where(most_mw < UNLIMITED_MW, most_mw, problem.network.base_mva / _GROWTH**2)
        while len(growing := growing[excess(high[growing], growing) <= 0]):
            low[growing], high[growing] = high[growing], np.minimum(_GROWTH * high[growing], most_mw[growing])
            growing = growing[low[growing] < high[growing]]
        if len(sites := np.flatnonzero(low < high)):
            tolerances = {"xrtol": _PRECISION, "xatol": _PRECISION**2}
            root = find_root(excess, (low[sites], high[sites]), args=(sites,), tolerances=tolerances)
            low[sites] = np.where(np.array(root.f_bracket) <= 0, root.bracket, 0.0).max(axis=0)
        return low

    def _feeding(self, site: int, mw: float) -> list[Change]:
        return [
            Change(
                "sgen", column, self._plants[[site]], np.array([per_mw * mw if mw < UNLIMITED_MW else 0.0])
            )
            for column, per_mw in (("p_mw", self._feed_in.real), ("q_mvar", self._feed_in.imag))
        ]

    def confirmed(self, injections: State, sites: Ints, mw: Floats) -> list[Room]:
        """Of `within_intact_limits`: what ends each site's room, and whether `runpp` agrees."""
        watchlist, net = (
            self._model.watchlist,
            net_in(self._model, self._state(injections, np.zeros(self.count))),
        )
        beyond_mw, sizes = np.where(mw < 0, 0.0, mw * (1 + 1e-5) + 1e-6), np.maximum(mw, 0.0)
        beyond = watchlist.values(self._flows(self._pose(injections), sites, beyond_mw))[1:]
        seen = measure_all(net, list(map(self._feeding, sites.tolist(), sizes.tolist())), watchlist)
        rooms = []
        for site, size, ours, theirs, congested in zip(
            sites, sizes.tolist(), beyond, seen, mw < 0, strict=True
        ):
            ends = broken_rows(watchlist, ours, 0.0) if size < UNLIMITED_MW else []
            room = Room(size, next(iter(ends), None), "congested" if congested else "solved")
            for share in () if congested else _SHORT_OF_COLLAPSE:
                if np.isnan(theirs).all():
                    room = room._replace(mw=share * size, limit=None)
                    theirs = measure(net, self._feeding(site, room.mw), watchlist)
            if not congested and (np.isnan(theirs).all() or broken_rows(watchlist, theirs)):
                room = room._replace(status="failed", message=f"runpp does not confirm {room.mw:.6g} MW.")
            rooms.append(room)
        return rooms

    def _solve(self, injections: State, site: int, mw: float, check: Check) -> Result:
        state = self._state(injections, self._alone(site, mw))
        return solve_state(self._optimiser, state, Options(), check=check, remedies=False)

    def congestion(self, injections: State) -> Room | None:
        """What remains without any plant, once the controls have done what they can."""
        result = self._solve(injections, 0, 0.0, False)
        if result.status == "failed":
            raise EngineError(result.message)
        worst = next(result.violations.itertuples(index=False, name=None), None)
        return Room(0.0, worst, "congested") if result.status == "infeasible" else None

    def by_solver(self, injections: State, site: int, intact_mw: float, most_mw: float, check: Check) -> Room:
        """Offer more than there is room for, and see what is left of it after the least curtailment."""
        offer = min(max(2 * intact_mw, self._model.network.base_mva / _GROWTH**2), most_mw)
        while True:
            result = self._solve(injections, site, offer, check)
            if result.status not in ("solved", "uncongested"):
                return Room(0.0, None, "failed", result.message)
            curtailed = result.setpoints["curtailed_mw"].to_numpy()
            if curtailed[site] > 0 or offer == most_mw:
                break
            offer = min(2 * offer, most_mw)
        others_mw = float(curtailed[self.count :].sum())
        return Room(offer - curtailed[site], _held_back_by(result, site), others_curtailed_mw=others_mw)
