"""`runpp`'s `enforce_q_lims` and `distributed_slack`, around an engine that knows neither.

The inner engine gets *hidden* controls: the voltage of each bus with reactive limits, and the power that
each island's sources share. They are solved from *hidden* meters: the reactive power of those buses, and
what is left to each island's slack. Methods see neither, and get gradients with both eliminated.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.sparse import coo_array, csr_array, hstack
from scipy.sparse.csgraph import connected_components

from gridstep.core.arrays import Bools, Complexes, Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.network import BUS_P, BUS_Q, PQ, PV, SLACK, Network, OperatingPoint, Outage, Wiring
from gridstep.core.objective import Costs, Objective
from gridstep.core.stacking import NO_OUTAGE
from gridstep.core.variables import Candidates
from gridstep.physics.protocol import Engine, Linearisation, Optimum
from gridstep.physics.regulation import Regulation, regulate, sides_by_release

_JACOBIAN_VALUES = 4_000_000
_SWITCHINGS = 8
_LEAST_SECONDS = 1e-3
_AT_THE_CORNER_PU = 1e-6


def _padded(costs: Costs | None, count: int) -> Costs | None:
    return costs and replace(costs, polynomial=np.pad(costs.polynomial, ((0, count), (0, 0))))


def widened(
    objective: Objective, couplings: Couplings | None, controls: int, readings: int
) -> tuple[Objective, Couplings | None]:
    """For an inner engine with so many hidden controls and readings more, which cost nothing."""
    rest, up, down = (np.pad(part, (0, controls)) for part in (objective.rest, objective.up, objective.down))
    costs = _padded(objective.costs, controls), _padded(objective.reading_costs, readings)
    if couplings is not None:
        empty = csr_array((couplings.matrix.shape[0], controls))
        couplings = couplings._replace(matrix=csr_array(hstack([couplings.matrix, empty])))
    return Objective(rest, up, down, *costs), couplings


class RegulatedEngine:
    """The inner controls are the visible ones, the voltages, the shared powers, and the reactive powers.

    The last are 0 in a power flow. They let `relax` state a reactive limit as a bound.
    """

    def __init__(self, make: Callable[[Network, Wiring], Engine], network: Network, wiring: Wiring) -> None:
        self._network, self._wiring, n = network, wiring, network.bus_count
        limits = network.q_limits if len(network.q_limits) else np.full((n, 2), np.nan)
        self._held = held = np.flatnonzero((network.bus_kind == PV) & np.isfinite(limits).any(axis=1))
        self._q_limits = limits[held]

        self._shares = network.slack_shares if len(network.slack_shares) else np.zeros((n, 3))
        edges = coo_array((np.ones(network.branch_count), (network.from_bus, network.to_bus)), (n, n))
        island, sharing = connected_components(edges, directed=False)[1], np.flatnonzero(self._shares[:, 0])
        slacks = np.flatnonzero((network.bus_kind == SLACK) & np.isin(island, island[sharing]))
        self._members: Bools = island == island[slacks, None]
        """[shared power, bus]"""
        self._sharing, k, count = sharing, len(held), wiring.control_count
        self._count = hidden = k + len(slacks)

        kind, place, _ = network.meters.T
        meters = np.flatnonzero(kind == BUS_P)
        meters = meters[self._members[:, place[meters]].any(axis=0)]
        self._metered = network.blocks.readings.start + meters
        """The readings that show a share."""
        self._metered_power = k + self._power_of(place[meters])
        self._metered_share, self._scheduled = self._shares[place[meters], 1:].T
        self._metered_limits = np.column_stack([network.reading_min, network.reading_max])[meters]
        lower, upper = network.reading_min.copy(), network.reading_max.copy()
        lower[meters], upper[meters] = -np.inf, np.inf

        buses, kinds = np.append(held, slacks), np.repeat([BUS_Q, BUS_P], [k, len(slacks)])
        inner = replace(
            network,
            meters=np.vstack([network.meters, np.column_stack([kinds, buses, 0 * buses])]),
            reading_min=np.pad(lower, (0, hidden)),
            reading_max=np.pad(upper, (0, hidden)),
        )
        fed = np.append(sharing, held)
        feeders = count + np.append(k + self._power_of(sharing), hidden + np.arange(k))
        self._gain = np.append(self._shares[sharing, 0], np.full(k, 1j)) / network.base_mva
        wider = replace(
            wiring,
            level_slots=np.pad(wiring.level_slots, (0, hidden + k)),
            injections=np.vstack([wiring.injections, np.column_stack([fed, feeders, 0 * fed])]),
        )
        holding = np.vstack([wiring.voltages, np.column_stack([held, count + np.arange(k)])])
        self._inner = make(inner, replace(wider, voltages=holding))
        kinds = np.where(np.isin(np.arange(n), held), PQ, network.bus_kind)
        self._released = cache(lambda: make(replace(inner, bus_kind=kinds), wider))
        """The engine in which no bus with limits holds its voltage."""
        self._may_release = bool(k and network.lacks_reactance.any())
        self._unit = np.repeat([1.0, network.base_mva], [k, len(slacks)])
        """A hidden control over its value in per unit."""

    def _power_of(self, buses: Ints) -> Ints:
        return np.nonzero(self._members[:, buses].T)[1]

    def _extended(self, points: OperatingPoint) -> OperatingPoint:
        more = np.broadcast_to(self._gain, (*points.gain.shape[:-1], len(self._gain)))
        return points._replace(gain=np.concatenate([points.gain, more], axis=-1))

    def _full(self, settings: Floats, hidden: Floats) -> Floats:
        idle = np.zeros((*hidden.shape[:-1], len(self._held)))
        return np.concatenate([settings, hidden * self._unit, idle], axis=-1)

    def _start(self, settings: Floats, points: OperatingPoint, live: Bools | bool = True) -> Floats:
        """The voltage set points, and the shared powers of a grid without losses."""
        buses, controls, _ = self._wiring.injections.T
        members = self._members & live
        lacking = (points.demand.real - points.generation) @ members.T
        lacking = lacking - (points.gain.real * settings[:, controls]) @ members[:, buses].T
        shared = lacking / np.maximum(members @ self._shares[:, 0], 1e-9)
        vm = np.broadcast_to(np.abs(points.v_set[..., self._held]), (len(settings), len(self._held)))
        return np.hstack([vm, shared])

    def _solve(self, settings: Floats, points: OperatingPoint | None = None) -> Regulation:
        own = None if points is None else self._extended(points)

        def flows(rows: Ints, hidden: Floats) -> Floats:
            mine = own and OperatingPoint._make(part[rows] for part in own)
            return self._inner.power_flows(self._full(settings[rows], hidden), mine)

        start = self._start(settings, points or self._point)

        def released(row: int) -> tuple[Floats, Ints]:
            return self._release(
                settings[row], start[row], points.at(row) if points else self._point, NO_OUTAGE
            )

        return regulate(flows, start, self._q_limits, None, released if self._may_release else None)

    def _release(
        self, setting: Floats, hidden: Floats, point: OperatingPoint, outage: Outage
    ) -> tuple[Floats, Ints]:
        engine, full, k = self._released(), self._full(setting, hidden), len(self._held)
        engine.load(self._extended(point))

        def voltages(q_pu: Floats) -> Floats:
            full[-k:] = q_pu * self._network.base_mva
            return np.asarray(engine.outage_flows(full, [outage])[0, self._held])

        return sides_by_release(voltages, hidden[:k], self._q_limits)

    def _visible(self, solved: Regulation) -> Floats:
        quantities = solved.quantities[:, : self._network.blocks.count].copy()
        shown = solved.hidden[:, self._metered_power] * self._metered_share + self._scheduled
        quantities[:, self._metered] = np.where(np.isnan(quantities[:, :1]), np.nan, shown)
        return quantities

    def load(self, point: OperatingPoint) -> None:
        self._point = point
        self._inner.load(self._extended(point))

    def power_flows(self, settings: Floats, points: OperatingPoint | None = None) -> Floats:
        if points is not None:
            points = OperatingPoint._make(
                np.broadcast_to(part, (len(settings), part.shape[-1])) for part in points
            )
        out, size = np.empty((len(settings), self._network.blocks.count)), self._batch_size
        for rows in (slice(first, first + size) for first in range(0, len(settings), size)):
            mine = points and OperatingPoint._make(part[rows] for part in points)
            out[rows] = self._visible(self._solve(settings[rows], mine))
        return out

    @property
    def _batch_size(self) -> int:
        return max(_JACOBIAN_VALUES // max(self._count, 1) ** 2, 1)

    def linearise(self, setting: Floats, rows: Ints | None = None) -> Linearisation | None:
        solved, count = self._solve(setting[None]), self._network.blocks.count
        if np.isnan(solved.quantities[0, 0]):
            return None
        wanted = np.arange(count) if rows is None else rows
        free = np.flatnonzero(np.append(solved.sides[0], np.ones(len(self._members))))
        point = self._inner.linearise(self._full(setting, solved.hidden[0]), np.append(wanted, count + free))
        if point is None:
            return None
        direct, through = point.gradient[:, : len(setting)], point.gradient[:, len(setting) + free]
        try:
            response = -np.linalg.solve(through[len(wanted) :], direct[len(wanted) :])
        except np.linalg.LinAlgError:  # at the very nose of the voltage curve
            return None
        gradient = direct[: len(wanted)] + through[: len(wanted)] @ response
        for quantity, power, share in zip(
            self._metered, self._metered_power, self._metered_share, strict=True
        ):
            gradient[wanted == quantity] = response[free == power] * share / self._unit[power]
        return Linearisation(np.array(setting, float), self._visible(solved)[0], gradient)

    def voltages(self, setting: Floats) -> Complexes | None:
        solved = self._solve(setting[None])
        if np.isnan(solved.quantities[0, 0]):
            return None
        return self._inner.voltages(self._full(setting, solved.hidden[0]))

    def outage_flows(self, setting: Floats, outages: Sequence[Outage]) -> Floats:
        def intact(hidden: Floats) -> Floats:
            return self._inner.power_flows(self._full(np.tile(setting, (len(hidden), 1)), hidden))

        out = np.empty((len(outages), self._network.blocks.count))
        for first in range(0, len(outages), self._batch_size):
            some = outages[first : first + self._batch_size]
            live = np.ones((len(some), self._network.bus_count), bool)
            for row, outage in enumerate(some):
                live[row, outage.dead_buses] = False
            start = np.vstack([self._start(setting[None], self._point, mine) for mine in live])
            # A dead bus has no limit to reach.
            limits = np.where(live[:, self._held, None], self._q_limits, [-np.inf, np.inf])
            released = partial(self._release_after, setting, start, some) if self._may_release else None
            solved = regulate(partial(self._after, setting, some), start, limits, intact, released)
            out[first : first + len(some)] = self._visible(solved)
        return out

    def _release_after(
        self, setting: Floats, start: Floats, outages: Sequence[Outage], row: int
    ) -> tuple[Floats, Ints]:
        return self._release(setting, start[row], self._point, outages[row])

    def _after(self, setting: Floats, outages: Sequence[Outage], rows: Ints, hidden: Floats) -> Floats:
        if (hidden == hidden[0]).all():
            return self._inner.outage_flows(self._full(setting, hidden[0]), [outages[i] for i in rows])
        return np.vstack([self._after(setting, outages, rows[[i]], hidden[[i]]) for i in range(len(rows))])

    def relax(
        self,
        candidates: Candidates,
        objective: Objective,
        start: Floats,
        couplings: Couplings | None = None,
        seconds: float = np.inf,
    ) -> Optimum:
        """Each bus either holds its voltage or is at a limit. Those that end at the corner change sides."""
        count, k, deadline = len(start), len(self._held), time.monotonic() + seconds
        objective, couplings = widened(objective, couplings, self._count + k, self._count)
        start = np.clip(start, candidates.lower, candidates.upper)
        v_set, found = np.abs(self._point.v_set[self._held]), []
        tried: set[bytes] = set()
        for guess in (start, candidates.lower, candidates.upper):
            solved = self._solve(guess[None])
            sides, x = solved.sides[0], np.nan_to_num(self._full(guess, solved.hidden[0]))
            while sides.tobytes() not in tried and len(tried) < _SWITCHINGS:
                tried.add(sides.tobytes())
                ranges = self._ranges(candidates, sides, x[count : count + k])
                left = max(deadline - time.monotonic(), _LEAST_SECONDS)
                found.append(self._inner.relax(ranges, objective, x, couplings, left))
                if found[-1].status != "optimal":
                    break
                x = found[-1].setting
                q = x[count + self._count :, None] / self._network.base_mva
                reached = (np.abs(q - self._q_limits) < _AT_THE_CORNER_PU) @ np.array([-1, 1])
                at_corner = np.abs(x[count : count + k] - v_set) < _AT_THE_CORNER_PU
                sides = np.where(at_corner, np.where(sides == 0, reached, 0), sides)
            if any(optimum.status == "optimal" for optimum in found):
                break
        # Each change of sides keeps the optimum before it within reach, so the last is the best.
        best = next((optimum for optimum in reversed(found) if optimum.status == "optimal"), found[0])
        return best._replace(setting=best.setting[:count])

    def _ranges(self, candidates: Candidates, sides: Ints, vm: Floats) -> Candidates:
        """With the hidden controls. A limit on what a meter shows of a shared power bounds that power."""
        v_set, base_mva = np.abs(self._point.v_set[self._held]), self._network.base_mva
        lower, upper = np.full((2, self._count), np.inf) * [[-1], [1]]
        # runpp never takes a bus off its limit again, so its voltage can be on either side of the set point.
        falls = np.where(np.abs(vm - v_set) < _AT_THE_CORNER_PU, sides > 0, vm < v_set)
        lower[: len(vm)] = np.where((sides != 0) & falls, 0.1, v_set)
        upper[: len(vm)] = np.where((sides != 0) & ~falls, 2.0, v_set)
        acts = self._metered_share > 0
        limits = (self._metered_limits[acts] - self._scheduled[acts, None]) / self._metered_share[acts, None]
        np.maximum.at(lower, self._metered_power[acts], limits[:, 0])
        np.minimum.at(upper, self._metered_power[acts], limits[:, 1])
        q_min, q_max = self._q_limits.T * base_mva
        return Candidates(
            np.concatenate([candidates.lower, lower * self._unit, np.where(sides > 0, q_max, q_min)]),
            np.concatenate(
                [candidates.upper, np.maximum(lower, upper) * self._unit, np.where(sides < 0, q_min, q_max)]
            ),
            np.pad(candidates.levels, ((0, self._count + len(vm)), (0, 0)), constant_values=np.nan),
        )
