"""Power flows by lightsim2grid's Newton solver, on the matrices that pandapower makes of a net.

lightsim2grid's own converter takes no three-winding transformer, ward, switch or second slack. pandapower's
takes every net, so an outage is subtracted from its admittance matrix here. The version is held below 1,
with which pandapower's own `runpp` raises on a distributed slack.
"""

from collections.abc import Sequence

import numpy as np
from lightsim2grid.solver import KLUSolverSingleSlack
from scipy.sparse import csc_matrix

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.network import ANGLE, BUS_P, BUS_Q, FROM_CURRENT, PQ, PV, SLACK, Outage
from gridstep.core.stacking import dead_quantities, outage_of
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.internals import Net, read_internals, working_copy
from gridstep.grid.state import INJECTION_COLUMNS, Injections, read_state
from gridstep.jobs.instant.gridmodel import GridModel

_NEWTON_STEPS = 10
_TOLERANCE_PU = 1e-8
"""Both as in `runpp`."""


def is_injection(change: Change) -> bool:
    return change.column in INJECTION_COLUMNS.get(change.element, ())


class Lightsim:
    """Of a net with the taps, shunts and switches that some changes give it, for any injections."""

    def __init__(self, model: GridModel, net: Net, changes: Sequence[Change]) -> None:
        self._state, self._net = read_state(net), working_copy(net)
        write_changes(self._net, changes)
        self._network, self._watchlist = network, _ = model.network, model.watchlist
        start = np.append(network.v_start, 1.0)[model.internals.nodes(net.bus.index)]
        self._internals = internals = read_internals(working_copy(self._net), start)
        self._injections = Injections(self._net, internals)
        near, far, n = internals.from_bus, internals.to_bus, len(internals.bus_kind)
        self._is_stated = (
            np.array_equal([near, far], [network.from_bus, network.to_bus])
            and n == network.bus_count
            and not (internals.zip_shares.any() or internals.slack_shares.any())
        )
        self._branches = internals.admittance / network.base_mva
        # Each branch's four entries and each bus's shunt, numbered by column and then by row.
        entries = np.column_stack([near, far, near, far]) * n + np.column_stack([near, near, far, far])
        places, slots = np.unique(np.append(entries, np.arange(n) * (n + 1)), return_inverse=True)
        self._slots, self._intact = slots[: entries.size].reshape(-1, 4), np.zeros(len(places), complex)
        np.add.at(self._intact, slots, np.append(self._branches, internals.shunt / network.base_mva))
        self._matrix = csc_matrix(
            (self._intact.copy(), places % n, np.searchsorted(places, np.arange(n + 1) * n)), (n, n)
        )
        self._solver, self._start = KLUSolverSingleSlack(), internals.v_start
        self._outages: dict[tuple[tuple[str, int], ...], Outage] = {}
        self._changes: Sequence[Change] | None = None
        self._point: tuple[Complexes, Complexes] | None = None

    def measure(self, changes: Sequence[Change], elements: Sequence[tuple[str, int]]) -> Floats | None:
        """The watchlist's values without some elements. None if it cannot state the case, or diverges."""
        if not self._is_stated or any(element not in self._internals.branches for element, _ in elements):
            return None
        if changes is not self._changes:
            self._changes, self._point = changes, self._injected(changes)
        outage = self._outage(tuple(elements))
        if self._point is None or (v := self._solve(*self._point, outage)) is None:
            return None
        quantities = self._quantities(v, self._point[0])
        quantities[dead_quantities(self._network, outage)] = -np.inf
        values = self._watchlist.values(quantities)
        return np.where(np.isinf(values), np.nan, values)

    def _injected(self, changes: Sequence[Change]) -> tuple[Complexes, Complexes] | None:
        """The power at each bus, and the voltages that are held."""
        state = dict(self._state)
        for element, column, indices, values in filter(is_injection, changes):
            state[element, column] = state[element, column].copy()
            state[element, column][self._net[element].index.get_indexer(indices)] = values
        if self._injections.unpinned(state):
            return None
        demand, generation = self._injections.power(state)
        return (generation - demand) / self._network.base_mva, self._injections.v_set(state)

    def _outage(self, elements: tuple[tuple[str, int], ...]) -> Outage:
        if elements not in self._outages:
            tables = self._internals.branches
            branches = [b for e, i in elements for b in tables[e][self._net[e].index.get_loc(i)] if b >= 0]
            self._outages[elements] = outage_of(self._network, np.array(branches, np.int64))
        return self._outages[elements]

    def _solve(self, power: Complexes, v_set: Complexes, outage: Outage) -> Complexes | None:
        """As in `runpp`, all gens past a reactive limit are put on it at once, and stay there."""
        self._matrix.data[:] = self._intact
        np.subtract.at(self._matrix.data, self._slots[outage.branches], self._branches[outage.branches])
        kind, start = self._internals.bus_kind.copy(), self._start
        v = np.where(kind == SLACK, v_set, np.where(kind == PV, start * np.abs(v_set / start), start))
        kind[outage.dead_buses] = SLACK
        while True:
            slack, pv, pq = (np.flatnonzero(kind == each).astype(np.int32) for each in (SLACK, PV, PQ))
            weights = (kind == SLACK) / len(slack)
            if not (len(pv) + len(pq)) or not self._solver.solve(
                self._matrix, v, power, slack, weights, pv, pq, _NEWTON_STEPS, _TOLERANCE_PU
            ):
                return None
            v = np.array(self._solver.get_V())
            if not self._internals.enforces_q_lims:
                return v
            q = self._from_sources(v, power).imag[pv]
            kept = np.clip(q, *self._internals.q_limits[pv].T / self._network.base_mva)
            if not (limited := kept != q).any():
                return v
            power = power.copy()
            power[pv[limited]] += 1j * kept[limited]
            kind[pv[limited]] = PQ

    def _from_sources(self, v: Complexes, power: Complexes) -> Complexes:
        fed: Complexes = v * np.conj(self._matrix @ v) - power
        return fed

    def _quantities(self, v: Complexes, power: Complexes) -> Floats:
        network, (kind, place, _) = self._network, self._network.meters.T
        ends = np.array([v[network.from_bus], v[network.to_bus]])
        current = np.abs(self._branches.T[::2] * ends[0] + self._branches.T[1::2] * ends[1])
        loading = current * np.where(network.limits_power, np.abs(ends), 1.0) / network.rating.T
        readings = np.zeros(len(kind))

        def read(meter: int, values: Floats) -> None:
            mine: Ints = np.flatnonzero(kind == meter)
            readings[mine] = values[place[mine]]

        if len(kind) > 1:  # beside that of the losses, which no limit is on
            fed = self._from_sources(v, power)
            read(BUS_P, fed.real)
            read(BUS_Q, fed.imag)
            read(ANGLE, np.angle(ends[0] / ends[1]))
            read(FROM_CURRENT, current[0])
            read(FROM_CURRENT + 1, current[1])
        return np.concatenate([np.abs(v), loading.ravel(), readings])
