"""The grid's own regulators, around an engine that knows none: every power flow is the settled one.

The inner engine gets *hidden* controls: each copy's positions, and how far its inverters have moved from
their start. Methods see the visible controls alone, and read where the regulators end from their meters.
"""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from gridstep.core.arrays import Bools, Complexes, Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.network import LOSSES, REGULATOR, Network, OperatingPoint, Outage, Wiring
from gridstep.core.objective import Objective
from gridstep.core.regulators import ROOM_WEIGHT, Start
from gridstep.core.variables import Candidates
from gridstep.physics.control_loop import ControlLoop, Course
from gridstep.physics.protocol import Engine, Linearisation, Optimum
from gridstep.physics.regulated import widened

LEAST_ROOM = 2e-5
"""Twice a reading's tolerance, so that no accepted setting is on the very edge of a dead band."""

_RELINEARISATIONS = 12
_SAME_STATE = 1e-7
_LEAST_SECONDS = 1e-3

_Solve = Callable[[Ints, Floats], Floats]
"""The inner engine's quantities for some rows of a batch, each with its visible and hidden controls."""


class ControlledEngine:
    def __init__(self, make: Callable[[Network, Wiring], Engine], network: Network, wiring: Wiring) -> None:
        self._network, self._placements, self._count = network, wiring.regulators, wiring.control_count
        self._regulators = regulators = wiring.regulators[0].regulators
        copies, inverters = len(wiring.regulators), regulators.inverters
        first_bus = np.array([placed.first_bus for placed in wiring.regulators])[:, None]
        self._buses = first_bus + regulators.buses
        self._hidden = self._count + np.arange(copies * regulators.state_size).reshape(copies, -1)
        drives = np.array([np.append(placed.drives, -1) for placed in wiring.regulators])
        self._set_points, self._powers = drives[:, regulators.voltage.control], drives[:, inverters.control]
        meters = np.flatnonzero(network.meters[:, 0] == REGULATOR)
        self._readings = network.blocks.readings.start + meters.reshape(copies, -1)
        self.room: Ints = self._readings[:, regulators.reading_slices[-1]].ravel()
        """The quantities that are the voltage regulators' `room`."""
        self.set_points: Ints = np.unique(self._set_points[self._set_points >= 0])
        """The controls that are a regulator's set point. The gradients leave them out."""

        taps, shunts = [np.zeros((0, 3), np.int64)], [wiring.shunts]
        for placed, hidden in zip(wiring.regulators, self._hidden, strict=True):
            branch, device, curve = placed.taps[network.admittance[placed.taps[:, 0], 1] != 0].T
            taps.append(np.column_stack([branch, hidden[device], curve]))
            bus, device, curve = regulators.shunts.T
            shunts.append(np.column_stack([bus + placed.first_bus, hidden[device], curve]))
        self._taps = np.vstack(taps)
        fed, feeders = np.tile(first_bus + inverters.bus, 2), self._hidden[:, regulators.device_count :]
        injections = np.column_stack([fed.ravel(), feeders.ravel(), np.ones(fed.size, np.int64)])
        inner_meters = network.meters.copy()
        inner_meters[meters] = LOSSES, 0, 0  # which reads nothing, and keeps the quantities' numbers
        self._inner = make(
            replace(network, meters=inner_meters),
            replace(
                wiring,
                level_slots=np.pad(wiring.level_slots, (0, self._hidden.size)),
                injections=np.vstack([wiring.injections, injections]),
                taps=np.vstack([wiring.taps, self._taps]),
                shunts=np.vstack(shunts),
                regulators=(),
            ),
        )
        self._is_shunt = np.isin(regulators.voltage.device, regulators.shunts[:, 1])
        self._live = self._live_after(Outage(*np.zeros((2, 0), np.int64)))
        self._course: Course | None = None
        self._guarded = False

    def _live_after(self, outage: Outage) -> Bools:
        """[copy, member]: whether its bus is supplied, and its transformer still there."""
        network, voltage = self._network, self._regulators.voltage
        carries = network.admittance[:, 1] != 0
        carries[outage.branches] = False
        supplied = np.bincount(
            np.append(network.from_bus[carries], network.to_bus[carries]), None, network.bus_count
        )
        wired = np.bincount(self._taps[carries[self._taps[:, 0]], 1], None, self._count + self._hidden.size)
        live: Bools = supplied[self._buses] > 0
        live[:, : len(voltage.bus)] &= (wired[self._hidden[:, voltage.device]] > 0) | self._is_shunt
        return live

    def following(self, course: Course, *, guarded: bool) -> "ControlledEngine":
        """The same engine with the voltage regulators on one course, so that the power flow does not jump.

        If it is `guarded`, `room` is negative where they would take another, and `relax` keeps out of there.
        """
        engine = copy.copy(self)
        engine._course, engine._guarded = course, guarded
        return engine

    def _split(self, points: OperatingPoint) -> tuple[OperatingPoint, Start]:
        """The inner engine's points, and the start as [point, copy, ...]."""
        size, total = self._regulators.start_slices[-1].stop, points.gain.shape[-1]
        places = np.array([(placed.last_gain or total) - size for placed in self._placements])
        places = places[:, None] + np.arange(size)
        start = self._regulators.start(points.gain[..., places])
        feed_in = np.concatenate([start.feed_in, 1j * start.feed_in], axis=-1)
        gains = np.delete(points.gain, places.ravel(), -1), feed_in.reshape(*points.gain.shape[:-1], -1)
        return points._replace(gain=np.concatenate(gains, axis=-1)), start

    def load(self, point: OperatingPoint) -> None:
        inner, self._start = self._split(point)
        self._inner.load(inner)

    def _run(
        self,
        settings: Floats,
        solve: _Solve | None = None,
        start: Start | None = None,
        live: Bools | None = None,
        *,
        recorded: bool = False,
        settled: Floats | None = None,
    ) -> tuple[Floats, Floats, ControlLoop | None]:
        """The quantities, the inner engine's settings, and the loop if one was needed.

        `settled` is a state to start from in place of the point's.
        """
        regulators, start, course = self._regulators, start or self._start, self._course
        padded = np.hstack([settings, np.zeros((len(settings), 1))])
        power = start.power + start.power_per_control * padded[:, self._powers]
        first = np.empty((len(settings), *self._hidden.shape))
        first[..., : regulators.device_count] = start.position
        first[..., regulators.device_count :] = np.concatenate([power.real, power.imag], axis=2)
        origin = first * (np.arange(first.shape[2]) >= regulators.device_count)
        first = first if settled is None else np.where(regulators.carried, settled, first)
        quantities = np.empty((len(settings), self._network.blocks.count))
        inner = np.hstack([settings, np.empty((len(settings), self._hidden.size))])

        def flows(rows: Ints, state: Floats) -> Floats:
            inner[rows, self._count :] = (state - origin[rows]).reshape(len(rows), -1)
            found = solve(rows, inner[rows]) if solve else self._inner.power_flows(inner[rows])
            quantities[rows] = found
            return found[:, self._buses] + 0 * found[:, :1, None]

        if course and regulators.is_stepwise and not self._guarded:
            flows(np.arange(len(settings)), course.end)
            return quantities, inner, None
        set_point = np.where(self._set_points < 0, start.set_point, padded[:, self._set_points])
        live = self._live if live is None else live
        leads = len(self._placements) > 1 and self._placements[0].is_intact
        loop = ControlLoop(regulators, flows, first, set_point, live, course, recorded=recorded, leads=leads)
        readings = loop.state, loop.held, loop.rounds[..., None], ROOM_WEIGHT * loop.room
        quantities[:, self._readings] = np.concatenate(readings, axis=2)
        quantities[np.isnan(quantities[:, 0])] = np.nan
        return quantities, inner, loop

    def power_flows(self, settings: Floats, points: OperatingPoint | None = None) -> Floats:
        if points is None:
            return self._run(settings)[0]
        each = (np.broadcast_to(part, (len(settings), part.shape[-1])) for part in points)
        own, start = self._split(OperatingPoint._make(each))

        def solve(rows: Ints, inner: Floats) -> Floats:
            return self._inner.power_flows(inner, OperatingPoint._make(part[rows] for part in own))

        return self._run(settings, solve, start)[0]

    def courses(self, settings: Floats) -> tuple[Floats, list[Course]]:
        """As `power_flows`, with the course that each setting takes."""
        quantities, _, loop = self._run(settings, recorded=True)
        return quantities, [loop.course(row) for row in range(len(settings))] if loop else []

    def outage_flows(self, setting: Floats, outages: Sequence[Outage]) -> Floats:
        def solve(rows: Ints, inner: Floats) -> Floats:
            found, alike = np.empty((len(rows), self._network.blocks.count)), dict[bytes, list[int]]()
            for at, own in enumerate(inner):
                alike.setdefault(own.tobytes(), []).append(at)
            for some in alike.values():
                found[some] = self._inner.outage_flows(inner[some[0]], [outages[i] for i in rows[some]])
            return found

        if not outages:
            return np.empty((0, self._network.blocks.count))
        live = np.array([self._live_after(outage) for outage in outages])
        settled = intact.state if (intact := self._run(setting[None])[2]) else None
        return self._run(np.tile(setting, (len(outages), 1)), solve, live=live, settled=settled)[0]

    def voltages(self, setting: Floats) -> Complexes | None:
        return self._inner.voltages(self._run(setting[None])[1][0])

    def linearise(self, setting: Floats, rows: Ints | None = None) -> Linearisation | None:
        found = self._linearise(setting, np.arange(self._network.blocks.count) if rows is None else rows)
        return found and found[0]

    def _linearise(self, setting: Floats, rows: Ints) -> tuple[Linearisation, Floats, Floats] | None:
        """Along the setting's course. Also the hidden controls, and their gradient."""
        (quantities,), (inner,), loop = self._run(setting[None], recorded=True)
        wanted = np.append(rows, self._buses) if loop else rows
        if np.isnan(quantities[0]) or (point := self._inner.linearise(inner, wanted)) is None:
            return None
        count, regulators = self._count, self._regulators
        gradient, hidden = point.gradient[: len(rows), :count].copy(), np.zeros((self._hidden.size, count))
        if loop:
            watched = point.gradient[len(rows) :].reshape(*self._buses.shape, -1)
            through = np.take_along_axis(watched, self._hidden[:, None, :], axis=2)
            slope, follows = (
                self._start.power_per_control[..., None],
                self._powers[..., None] == np.arange(count),
            )
            start = np.zeros((*self._hidden.shape, count))
            start[:, regulators.device_count :] = np.hstack([slope.real * follows, slope.imag * follows])
            state, room = loop.gradients(start, watched[..., :count], through)
            hidden = (state - start).reshape(hidden.shape)
            if not regulators.is_stepwise:
                gradient += point.gradient[: len(rows), count:] @ hidden
            asked, which = np.nonzero(rows[:, None] == self.room)
            gradient[asked] = ROOM_WEIGHT * room.reshape(len(self.room), count)[which]
        return Linearisation(np.array(setting, float), quantities, gradient), inner[count:], hidden

    def relax(
        self,
        candidates: Candidates,
        objective: Objective,
        start: Floats,
        couplings: Couplings | None = None,
        seconds: float = np.inf,
    ) -> Optimum:
        """With the regulators' response as linear rows, which are taken anew until they hold."""
        count, more, deadline = self._count, self._hidden.size, time.monotonic() + seconds
        objective, couplings = widened(objective, couplings, more, 0)
        setting, guards = (
            np.clip(start, candidates.lower, candidates.upper),
            self.room[: self._guarded * len(self.room)],
        )
        levels, optimum = np.pad(candidates.levels, ((0, more), (0, 0)), constant_values=np.nan), None
        for _ in range(_RELINEARISATIONS):
            if found := self._linearise(setting, guards):
                point, hidden, response = found
            else:  # no power flow converges here, so the regulators stay where they start
                point, hidden, response = (
                    None,
                    self._run(setting[None])[1][0, count:],
                    np.zeros((more, count)),
                )
            agrees = optimum and np.allclose(optimum.setting[count:], hidden, _SAME_STATE, _SAME_STATE)
            if agrees and (not point or (point.quantities[guards] > 0.9 * LEAST_ROOM).all()):
                break
            moves = response.any(axis=1)
            offset = (hidden - response @ setting)[moves]
            rows = [Couplings(csr_array(np.hstack([-response, np.eye(more)])[moves]), offset, offset)]
            if point and len(guards):
                least = LEAST_ROOM - point.quantities[guards] + point.gradient @ setting
                rows.append(
                    Couplings(csr_array(np.pad(point.gradient, ((0, 0), (0, more)))), least, least + np.inf)
                )
            matrices, *ends = zip(*rows, *[couplings] * (couplings is not None), strict=True)
            joined = Couplings(csr_array(vstack(matrices)), np.concatenate(ends[0]), np.concatenate(ends[1]))
            reach = 2 * np.abs(response) @ (candidates.upper - candidates.lower)
            box = Candidates(
                np.append(candidates.lower, hidden - reach),
                np.append(candidates.upper, hidden + reach),
                levels,
            )
            left = max(deadline - time.monotonic(), _LEAST_SECONDS)
            optimum = self._inner.relax(
                box, objective, np.append(setting, hidden), joined if len(joined.lower) else None, left
            )
            if optimum.status != "optimal":
                break
            setting = optimum.setting[:count]
        assert optimum is not None
        return optimum._replace(setting=optimum.setting[:count])
