"""A new plant at each of some buses, as further controls of the one model, and how far each alone can go."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandapower as pp

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import EngineError
from gridstep.grid.controls.parts import Change
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net, working_copy
from gridstep.grid.state import State
from gridstep.jobs.deciding import solve_instant
from gridstep.jobs.hosting.ranges import GROWTH, UNLIMITED_MW, before_first_break, clearing_range, just_beyond
from gridstep.jobs.instant.outage_limits import TEMPORARY
from gridstep.jobs.instant.tables import Row, broken_rows, violation_rows
from gridstep.jobs.solver import CheckedRows, build_grid
from gridstep.jobs.topologies import Modelling
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Problem
from gridstep.result import Result
from gridstep.verify.cases import Case, measure_cases
from gridstep.verify.check import Check, measure, net_in, within

_SHORT_OF_COLLAPSE = (0.999, 0.99, 0.95)
"""Shares of the power at the nose of the voltage curve, where `runpp` itself may not converge."""
_CLEAR = ("solved", "uncongested")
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
    switching: str | None = None


class OutOfTime(Exception):
    """The study's time limit has passed."""


@dataclass(frozen=True)
class Plant:
    feed_in: complex
    """In MVA, for each MW of its size."""
    rows: Sequence[ControlRow]
    """The controls that may make room for it."""
    modelling: Modelling
    options: Options


def _held_back_by(result: Result, control: int) -> Row | None:
    reason = f"{result.setpoints.at[control, 'because_of']} "
    for element, index, quantity, _, limit, name, outage, *_ in result.binding.itertuples(index=False):
        for side, beyond in (("max", np.inf), ("min", -np.inf)):
            columns = f"{side}_{quantity}", TEMPORARY.get(f"{side}_{quantity}")
            if reason.startswith(tuple(f"{element} {index} {column} " for column in columns)):
                return element, index, quantity, beyond, limit, name, outage
    return None


class Sites:
    """A plant is a static generator that feeds in or draws, whose curtailment alone has a price.

    Each site has a second one that is no control. With that at some size and the first set to cancel it,
    the least curtailment is the smallest plant that clears the grid.
    """

    def __init__(self, net: Net, buses: Sequence[int], plant: Plant, deadline: float | None) -> None:
        """Without a `deadline`, the time limit starts once the model is built."""
        net, self._feed_in, self.count = working_copy(net), plant.feed_in, len(buses)
        self._plants = np.asarray(pp.create_sgens(net, [*buses, *buses], 0.0), np.int64)[self.count :]
        free = [replace(row, price=0.0, price_up=None if row.price_up is None else 0.0) for row in plant.rows]
        rows = [*(ControlRow("sgen", index) for index in self._plants.tolist()), *free]
        self._grid = build_grid(net, CheckedRows(rows), plant.modelling)
        self._grid.check_options(plant.options)
        self._optimiser = self._grid.given
        self._model, self._base = self._optimiser.model, self._grid.base
        self.has_outages = len(self._optimiser.contingencies) > 0
        self.needs_solver = bool(free) or self.has_outages
        """Whether there is more to it than `within_intact_limits`."""
        self.supplied = self._model.injections.nodes["sgen"][-self.count :] >= 0
        self._options, self._first_mw = plant.options, self._model.network.base_mva / GROWTH**2
        self.caveats = self._model.caveats()
        """Grows with what the confirmed sizes show."""
        self.deadline = deadline or self._optimiser.start_clock(self._base, plant.options.time_limit)

    def notes(self) -> list[str]:
        return self._model.notes()

    def _state(self, injections: State, sizes_mw: Floats, fixed_mw: Floats | float = 0.0) -> State:
        """`injections` are for the net without the plants."""
        state, sizes_mw = dict(self._base), np.append(np.broadcast_to(fixed_mw, self.count), sizes_mw)
        for key, values in injections.items():
            state[key] = np.append(values, state[key][len(values) :])
        for column, per_mw in (("p_mw", self._feed_in.real), ("q_mvar", self._feed_in.imag)):
            state["sgen", column] = np.append(state["sgen", column][: -2 * self.count], per_mw * sizes_mw)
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

    def _seconds_left(self) -> float | None:
        if (left := self.deadline - time.monotonic()) < 0:
            raise OutOfTime
        return left if left < np.inf else None

    def within_intact_limits(self, injections: State, most_mw: Floats) -> tuple[Floats, Floats]:
        """The `clearing_range` with nothing else moving. All sites share each batch of power flows."""
        problem = self._pose(injections)

        def judged(mw: Floats, sites: Ints) -> tuple[Floats, Floats]:
            self._seconds_left()
            flows = self._flows(problem, sites, mw)[1:]
            excess = np.nan_to_num(problem.limits.excess(flows).max(axis=1), nan=_DIVERGED)
            return excess, self._model.regulators.regime(flows)

        least, most = clearing_range(lambda mw, sites: judged(mw, sites)[0], self._first_mw, most_mw)
        return least, before_first_break(judged, least, most) if self._model.regulators else most

    def _first_break_after_outages(self, injections: State, site: int, most_mw: float) -> Room | None:
        """Where a limit breaks on the way up to a size at which the regulators keep them all again."""
        optimiser, state = self._optimiser, self._state(injections, np.ones(self.count))
        outages = range(len(optimiser.contingencies))
        self._pose(injections)

        def judged(mw: Floats, _: Ints) -> tuple[Floats, Floats]:
            self._seconds_left()
            if not len(mw):
                return mw, mw
            flows = optimiser.flows(setting := self._alone(site, mw[0]), state)
            after = optimiser.contingencies.quantities(optimiser.engine, setting, outages, state)
            regimes = self._model.regulators.regime(np.vstack([flows.quantities, after]))
            return np.array([not optimiser.clear(flows)], float), np.array([np.sin(regimes).sum()])

        if judged(np.zeros(1), np.zeros(1, np.int64))[0]:
            return None
        if (mw := before_first_break(judged, np.zeros(1), np.array([most_mw]))[0]) == most_mw:
            return None
        beyond = optimiser.flows(self._alone(site, just_beyond(np.array([mw]))[0]), state)
        broken = violation_rows(optimiser, self._model.watchlist.values(beyond.quantities), beyond.screening)
        return Room(mw, next(iter(broken), None))

    def _settled(self, injections: State, sites: Ints, mw: Floats) -> list[list[Change]]:
        """For each plant, what writes to the net where the regulators then settle."""
        if not self._model.regulators:
            return [[] for _ in sites]
        state, problem = self._state(injections, np.ones(self.count)), self._pose(injections)
        flows = self._flows(problem, sites, np.where(mw < UNLIMITED_MW, mw, 0.0))[1:]
        self.caveats += self._model.regulators.caveats(flows, " at some sizes of the plant")
        return [self._model.regulators.changes(state, row) for row in flows]

    def _feeding(self, site: int, mw: float) -> list[Change]:
        return [
            Change(
                "sgen", column, self._plants[[site]], np.array([per_mw * mw if mw < UNLIMITED_MW else 0.0])
            )
            for column, per_mw in (("p_mw", self._feed_in.real), ("q_mvar", self._feed_in.imag))
        ]

    def confirmed(self, injections: State, sites: Ints, mw: Floats) -> list[Room]:
        """Of `within_intact_limits`: what ends each site's room, and whether `runpp` agrees."""
        self._seconds_left()
        watchlist, net = (
            self._model.watchlist,
            net_in(self._model, self._state(injections, np.zeros(self.count))),
        )
        beyond_mw, sizes = np.nan_to_num(just_beyond(mw)), np.nan_to_num(mw)
        beyond = watchlist.values(self._flows(self._pose(injections), sites, beyond_mw))[1:]
        settled = self._settled(injections, sites, sizes)
        cases = [Case([*self._feeding(site, sizes[i]), *settled[i]]) for i, site in enumerate(sites.tolist())]
        extremes = {int(sizes.argmin()), int(sizes.argmax())}
        seen = measure_cases(
            self._model, net, cases, lambda i, values: np.isnan(mw[i]) or within(watchlist, values), extremes
        )
        rooms = []
        for i, (site, size, ours, congested) in enumerate(
            zip(sites, sizes.tolist(), beyond, np.isnan(mw), strict=True)
        ):
            ends = broken_rows(watchlist, ours, 0.0) if size < UNLIMITED_MW else []
            room = Room(size, next(iter(ends), None), "congested" if congested else "solved")
            if congested or (theirs := seen.get(i)) is None:
                rooms.append(room)
                continue
            for share in _SHORT_OF_COLLAPSE:
                if np.isnan(theirs).all():
                    room = room._replace(mw=share * size, limit=None)
                    theirs = measure(net, self._feeding(site, room.mw), watchlist)
            if np.isnan(theirs).all() or broken_rows(watchlist, theirs):
                room = room._replace(status="failed", message=f"runpp does not confirm {room.mw:.6g} MW.")
            rooms.append(room)
        return rooms

    def _solve(self, state: State, check: Check) -> Result:
        options = replace(self._options, time_limit=self._seconds_left())
        result = solve_instant(self._grid, state, options, check=check, remedies=False)
        if result.status == "failed" and result.timed_out:
            raise OutOfTime
        return result

    def congestion(self, injections: State) -> Room | None:
        """What remains without any plant, once the controls have done what they can."""
        result = self._solve(self._state(injections, np.zeros(self.count)), False)
        if result.status == "failed":
            raise EngineError(result.message)
        worst = next(result.violations.itertuples(index=False, name=None), None)
        return Room(0.0, worst, "congested") if result.status == "infeasible" else None

    def by_solver(self, injections: State, site: int, intact_mw: float, most_mw: float, check: Check) -> Room:
        """Offer more than there is room for, and see what is left of it after the least curtailment."""

        def offered(mw: float) -> tuple[Result, float]:
            result = self._solve(self._state(injections, self._alone(site, mw)), check)
            return result, mw - result.setpoints.at[site, "curtailed_mw"]

        offer = min(np.fmax(2 * intact_mw, self._first_mw), most_mw)
        result, mw = offered(offer)
        while mw == offer < most_mw and result.status != "failed":
            growth = GROWTH if result.status == "infeasible" else 2
            result, mw = offered(offer := min(growth * offer, most_mw))
        if result.status == "infeasible":
            return Room(0.0, None, "congested", result.message)
        failure, reached = result.message, mw
        for share in _SHORT_OF_COLLAPSE:
            if result.status not in _CLEAR:
                result, mw = offered(share * reached)
        if result.status not in _CLEAR:
            return Room(0.0, None, "failed", failure)
        self.caveats += result.caveats
        is_alone = self._model.regulators and len(self._model.rows) == self.count
        if is_alone and (earlier := self._first_break_after_outages(injections, site, mw)):
            return earlier
        message = "The time limit ran out, so there may be more room." * result.timed_out
        others_mw = float(result.setpoints["curtailed_mw"][self.count :].sum())
        switching = ", ".join(
            f"{a} {e} {i}" for e, i, a in result.switching[["element", "index", "action"]].to_numpy()
        )
        return Room(mw, _held_back_by(result, site), "solved", message, others_mw, switching or None)

    def least_by_solver(self, injections: State, site: int, room_mw: float, check: Check) -> float:
        """The smallest plant that clears the grid, given one that does."""
        plant_mw = self._alone(site, room_mw)
        result = self._solve(self._state(injections, -plant_mw, plant_mw), check)
        return float(result.setpoints.at[site, "curtailed_mw"]) if result.status in _CLEAR else room_mw
