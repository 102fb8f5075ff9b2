"""The relaxed AC-OPF in polar form for Ipopt, with exact sparse derivatives from casadi.

The relaxed binaries of a stepwise control span the interval between its lowest and its highest allowed
level, so the control is one bounded variable here.
"""

import time
from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly
from scipy.sparse import csc_matrix

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.network import (
    ANGLE,
    BUS_P,
    BUS_Q,
    FOLLOWS_VOLTAGE,
    FROM_CURRENT,
    LOSSES,
    PQ,
    SLACK,
    Network,
    OperatingPoint,
    Wiring,
)
from gridstep.core.objective import Costs, Objective
from gridstep.core.variables import Candidates
from gridstep.physics.protocol import Optimum

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "acceptable_tol": 1e-7,
        "max_iter": 500,
        "mu_strategy": "adaptive",
        "bound_relax_factor": 0.0,
        "obj_scaling_factor": 10.0,
    },
}
_KEPT_SOLVERS = 4
_STATUS = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
}


def _curve(curve: PPoly, x: Any, first: int = 0, last: int | None = None) -> Any:
    last = len(curve.x) - 1 if last is None else last
    if last - first == 1:
        return ca.polyval(ca.SX(curve.c[:, first]), x - curve.x[first])
    middle = (first + last) // 2
    return ca.if_else(x < curve.x[middle], _curve(curve, x, first, middle), _curve(curve, x, middle, last))


def _take(vector: Any, rows: Ints) -> Any:
    return vector[rows.tolist(), 0]


def _sum_at(buses: Ints, bus_count: int, values: Any) -> Any:
    incidence = csc_matrix((np.ones(len(buses)), (buses, np.arange(len(buses)))), (bus_count, len(buses)))
    return ca.mtimes(ca.DM(incidence), values) if len(buses) else ca.SX.zeros(bus_count)


def _shape_of(costs: Costs | None) -> tuple[int, bytes, bytes] | None:
    """All of some cost curves that a built solver depends on."""
    if costs is None:
        return None
    return (costs.polynomial.shape[1], costs.priced.tobytes(), costs.kink_item.tobytes())


class _Clock(ca.Callback):
    """Stops Ipopt at a deadline. Its own `max_wall_time` cannot change once the solver is built."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline = np.inf
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[float]:
        return [float(time.monotonic() > self.deadline)]


class Nlp:
    """Built once. A time step changes its parameters, and dropping a candidate changes its bounds."""

    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        n, count = network.bus_count, wiring.control_count
        self._vm, self._va = ca.SX.sym("vm", n), ca.SX.sym("va", n)
        # x = rest + unit · (up − down), which makes the price of movement linear, with powers in pu.
        self._unit = np.ones(count)
        self._unit[wiring.injections[:, 1]] = network.base_mva
        self._up, self._down, self._rest = (ca.SX.sym(name, count) for name in ("up", "down", "rest"))
        self._x = self._rest + ca.DM(self._unit) * (self._up - self._down)
        self._demand, self._generation = ca.SX.sym("demand", n, 2), ca.SX.sym("generation", n)
        self._gain = ca.SX.sym("gain", len(wiring.injections), 2)
        self._solvers: dict[tuple[Any, ...], tuple[Any, Floats, Floats]] = {}
        self._clock = _Clock()

        flows = self._branch_flows()
        mismatches, kind = self._mismatches(flows), network.bus_kind
        self._readings = self._meters(flows, mismatches)
        equations = ca.vertcat(
            _take(mismatches[0], np.flatnonzero(kind != SLACK)),
            _take(mismatches[1], np.flatnonzero(kind == PQ)),
            _take(self._vm, wiring.voltages[:, 0]) - _take(self._x, wiring.voltages[:, 1]),
        )
        limited = np.flatnonzero(np.isfinite(network.reading_min) | np.isfinite(network.reading_max))
        self._constraints: list[tuple[Any, Any, Any]] = [
            (equations, 0.0, 0.0),
            (self._branch_limits(flows), -np.inf, 0.0),
            (_take(self._readings, limited), network.reading_min[limited], network.reading_max[limited]),
        ]

    def _branch_flows(self) -> list[tuple[Ints, Any, Any]]:
        """(bus, P, Q) into the from ends, then into the to ends."""
        network, curves = self._network, self._wiring.curves
        y = ca.SX(np.ascontiguousarray(network.admittance).view(np.float64))
        for branch, control, first in self._wiring.taps.tolist():
            for part in range(8):
                y[branch, part] = _curve(curves[first + part], self._x[control])
        flows = []
        for here, there, own, mutual in (
            (network.from_bus, network.to_bus, 0, 2),
            (network.to_bus, network.from_bus, 6, 4),
        ):
            square, product = _take(self._vm, here) ** 2, _take(self._vm, here) * _take(self._vm, there)
            angle = _take(self._va, here) - _take(self._va, there)
            real, imaginary = product * ca.cos(angle), product * ca.sin(angle)
            p = y[:, own] * square + y[:, mutual] * real + y[:, mutual + 1] * imaginary
            q = -y[:, own + 1] * square + y[:, mutual] * imaginary - y[:, mutual + 1] * real
            flows.append((here, p, q))
        return flows

    def _mismatches(self, flows: list[tuple[Ints, Any, Any]]) -> list[Any]:
        """The active and the reactive power that each bus lacks."""
        network, wiring, vm, x = self._network, self._wiring, self._vm, self._x
        n, (buses, controls, in_demand) = network.bus_count, wiring.injections.T
        shunt, demand = ca.SX(np.column_stack([network.shunt.real, network.shunt.imag])), ca.SX(self._demand)
        for bus, control, first in wiring.shunts.tolist():
            for part in range(2):
                shunt[bus, part] += _curve(wiring.curves[first + part], x[control])
        for bus, control, curve in wiring.laws.tolist():
            demand[bus, 1] -= _curve(
                wiring.curves[curve], vm[bus] if control == FOLLOWS_VOLTAGE else x[control]
            )

        mismatches = []
        for part, sign in enumerate((1, -1)):
            fed = self._gain[:, part] * _take(x, controls)
            shares = network.zip_shares[:, 2 * part : 2 * part + 2]
            factor = 1 + shares[:, 0] * (vm - 1) + shares[:, 1] * (vm**2 - 1)
            drawn = (demand[:, part] - _sum_at(buses, n, fed * ca.DM(in_demand))) * factor
            drawn += sign * shunt[:, part] * vm**2 + sum(
                _sum_at(flow[0], n, flow[1 + part]) for flow in flows
            )
            drawn -= _sum_at(buses, n, fed * ca.DM(1 - in_demand)) + (0 if part else self._generation)
            mismatches.append(drawn)
        return mismatches

    def _branch_limits(self, flows: list[tuple[Ints, Any, Any]]) -> Any:
        network, limits = self._network, []
        for end, (bus, p, q) in enumerate(flows):
            rows = np.flatnonzero(np.isfinite(network.max_loading[:, end]))
            allowed = (network.max_loading * network.rating)[rows, end]
            on_power = network.limits_power[rows].astype(float)
            voltage = ca.DM(on_power) + ca.DM(1 - on_power) * _take(self._vm, bus[rows]) ** 2
            limits.append(_take(p**2 + q**2, rows) / ca.DM(allowed**2) - voltage)
        return ca.vertcat(*limits)

    def _meters(self, flows: list[tuple[Ints, Any, Any]], mismatches: list[Any]) -> Any:
        network, (kind, place, stop) = self._network, self._network.meters.T
        readings = ca.SX.zeros(len(kind))
        # Whole turns between the ends of a branch, which stay as they are at the start.
        start = np.angle(network.v_start[network.from_bus]) - np.angle(network.v_start[network.to_bus])
        turns = ca.DM(2 * np.pi * np.round(start / (2 * np.pi)))
        angles = _take(self._va, network.from_bus) - _take(self._va, network.to_bus) - turns
        for wanted, values in ((BUS_P, mismatches[0]), (BUS_Q, mismatches[1]), (ANGLE, angles)):
            if len(mine := np.flatnonzero(kind == wanted)):
                readings[mine.tolist(), 0] = _take(values, place[mine])
        for meter in np.flatnonzero(kind == LOSSES).tolist():
            readings[meter] = ca.sum1(_take(flows[0][1] + flows[1][1], np.arange(place[meter], stop[meter])))
        for meter in np.flatnonzero(kind >= FROM_CURRENT).tolist():
            (bus, p, q), k = flows[kind[meter] - FROM_CURRENT], int(place[meter])
            # The small term gives the root a derivative where nothing flows.
            readings[meter] = ca.sqrt(p[k] ** 2 + q[k] ** 2 + 1e-14) / self._vm[int(bus[k])]
        return readings

    def _build(self, objective: Objective, couplings: Couplings | None) -> tuple[Any, Floats, Floats]:
        """The solver and the bounds of its constraints, but for those of the couplings, which come last."""
        count, constraints = self._wiring.control_count, list(self._constraints)
        prices = ca.SX.sym("prices", count, 2)
        cost = ca.dot(prices[:, 0], self._up) + ca.dot(prices[:, 1], self._down)
        unknowns = [self._vm, self._va, self._up, self._down]
        data = [self._demand, self._generation, self._gain, self._rest, prices]
        for costs, values in ((objective.costs, self._x), (objective.reading_costs, self._readings)):
            if costs is None:
                continue
            polynomial = ca.SX.sym("polynomial", len(costs.priced), costs.polynomial.shape[1])
            for power in range(1, costs.polynomial.shape[1]):
                cost += ca.dot(polynomial[:, power], _take(values, costs.priced) ** power)
            # Each kink has a variable for the cost of going past it.
            kinks, past = ca.SX.sym("kinks", len(costs.kink_at), 2), ca.SX.sym("past", len(costs.kink_at))
            constraints.append(
                (kinks[:, 1] * (_take(values, costs.kink_item) - kinks[:, 0]) - past, -np.inf, 0)
            )
            cost += ca.sum1(past)
            unknowns.append(past)
            data += [polynomial, kinks]
        lower, upper = (
            np.concatenate([np.broadcast_to(row[side], row[0].numel()) for row in constraints])
            for side in (1, 2)
        )
        rows = [row[0] for row in constraints]
        if couplings is not None:
            pattern = csc_matrix(couplings.matrix)
            data.append(ca.SX.sym("couplings", pattern.nnz))
            sparsity = ca.Sparsity(pattern.shape[0], pattern.shape[1], pattern.indptr, pattern.indices)
            rows.append(ca.mtimes(ca.SX(sparsity, data[-1]), self._x))
        problem = {
            "x": ca.vertcat(*unknowns),
            "p": ca.vertcat(*map(ca.vec, data)),
            "f": cost,
            "g": ca.densify(ca.vertcat(*rows)),
        }
        return (
            ca.nlpsol("opf", "ipopt", problem, _OPTIONS | {"iteration_callback": self._clock}),
            lower,
            upper,
        )

    def _solver(self, objective: Objective, couplings: Couplings | None) -> tuple[Any, Floats, Floats]:
        matrix = None if couplings is None else couplings.matrix
        key = (
            *map(_shape_of, (objective.costs, objective.reading_costs)),
            None if matrix is None else tuple(a.tobytes() for a in (matrix.indptr, matrix.indices)),
        )
        if key not in self._solvers:
            if len(self._solvers) == _KEPT_SOLVERS:
                self._solvers.clear()
            self._solvers[key] = self._build(objective, couplings)
        return self._solvers[key]

    def solve(
        self,
        point: OperatingPoint,
        candidates: Candidates,
        objective: Objective,
        couplings: Couplings | None,
        x: Floats,
        v: Complexes,
        seconds: float,
    ) -> Optimum:
        self._clock.deadline = time.monotonic() + seconds
        network, kind, rest, unit = self._network, self._network.bus_kind, objective.rest, self._unit
        buses, controls = self._wiring.voltages.T
        holds_vm, holds_va = kind != PQ, kind == SLACK
        vm_min, vm_max = np.maximum(network.vm_min, 0.1), network.vm_max.copy()
        # A controlled voltage has its limits on the control alone: the same bound twice leaves no interior.
        lower, upper = candidates.lower.copy(), candidates.upper.copy()
        np.maximum.at(lower, controls, np.minimum(vm_min[buses], upper[controls]))
        np.minimum.at(upper, controls, np.maximum(vm_max[buses], lower[controls]))
        holds_vm[buses], vm_min[buses], vm_max[buses] = False, 0.1, np.inf
        # Without a price nothing would keep `up` and `down` from growing together, so `up` takes any sign.
        split = objective.up > 0
        curves = [costs for costs in (objective.costs, objective.reading_costs) if costs is not None]
        kink_count = sum(len(costs.kink_at) for costs in curves)

        def angles(voltages: Complexes) -> Floats:
            near_the_start: Floats = np.angle(network.v_start) + np.angle(voltages / network.v_start)
            return near_the_start

        def unknowns(vm: Floats, va: Floats | float, above: Floats, below: Floats, past: float) -> Floats:
            voltage = np.where(holds_vm, np.abs(point.v_set), vm), np.where(holds_va, angles(point.v_set), va)
            up = np.where(split, np.maximum(above - rest, 0), above - rest)
            down = np.where(split, np.maximum(rest - below, 0), 0)
            return np.concatenate([*voltage, up / unit, down / unit, np.full(kink_count, past)])

        data = [point.demand.real, point.demand.imag, point.generation, point.gain.real, point.gain.imag]
        data += [rest, objective.up * unit, objective.down * unit]
        for costs in curves:
            data += [costs.polynomial[costs.priced].T.ravel(), costs.kink_at, costs.kink_rise]
        data += [] if couplings is None else [csc_matrix(couplings.matrix).data]
        solver, least, most = self._solver(objective, couplings)
        solution = solver(
            x0=unknowns(np.abs(v), angles(v), x, x, 0.0),
            lbx=unknowns(vm_min, -np.inf, lower, upper, 0.0),
            ubx=unknowns(vm_max, np.inf, upper, lower, np.inf),
            p=np.concatenate(data),
            lbg=least if couplings is None else np.append(least, couplings.lower),
            ubg=most if couplings is None else np.append(most, couplings.upper),
        )
        n, message = network.bus_count, solver.stats()["return_status"]
        vm, va, up, down, _ = np.split(solution["x"].full().ravel(), np.cumsum([n, n, len(x), len(x)]))
        setting = np.clip(rest + unit * (up - down), candidates.lower, candidates.upper)
        status: Any = _STATUS.get(message, "failed")
        return Optimum(status, setting, vm * np.exp(1j * va), f"Ipopt: {message}")
