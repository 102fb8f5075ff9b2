"""The relaxed AC-OPF in polar form for Ipopt, with exact sparse derivatives from casadi.

The relaxed binaries of a stepwise control span the interval between its lowest and its highest allowed
level, so the control is one bounded variable here.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.interpolate import PPoly
from scipy.sparse import csc_matrix

from gridstep.engines.protocol import Optimum
from gridstep.model.arrays import Complexes, Floats, Ints
from gridstep.model.controls import Candidates, Objective
from gridstep.model.network import ANGLE, FOLLOWS_VOLTAGE, PV, SLACK, Network, OperatingPoint, Wiring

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


class Nlp:
    """Built once. A time step changes its parameters, and dropping a candidate changes its bounds."""

    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        n, count = network.bus_count, wiring.control_count
        self._vm, self._va = ca.SX.sym("vm", n), ca.SX.sym("va", n)
        # x = rest + up − down, which makes |x − rest| linear.
        self._up, self._down, self._rest = (ca.SX.sym(name, count) for name in ("up", "down", "rest"))
        self._x = self._rest + self._up - self._down
        self._demand, self._generation = ca.SX.sym("demand", n, 2), ca.SX.sym("generation", n)
        self._gain = ca.SX.sym("gain", len(wiring.injections), 2)
        self._solvers: dict[int, Any] = {}

        flows = self._branch_flows()
        balances, limits = (
            self._power_balance(flows),
            ca.vertcat(self._branch_limits(flows), self._angle_limits()),
        )
        self._constraints = ca.vertcat(balances, limits)
        self._lower = np.concatenate([np.zeros(balances.numel()), np.full(limits.numel(), -np.inf)])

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

    def _power_balance(self, flows: list[tuple[Ints, Any, Any]]) -> Any:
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

        balances = []
        for part, (sign, held) in enumerate(((1, [SLACK]), (-1, [SLACK, PV]))):
            fed = self._gain[:, part] * _take(x, controls)
            shares = network.zip_shares[:, 2 * part : 2 * part + 2]
            factor = 1 + shares[:, 0] * (vm - 1) + shares[:, 1] * (vm**2 - 1)
            drawn = (demand[:, part] - _sum_at(buses, n, fed * ca.DM(in_demand))) * factor
            drawn += sign * shunt[:, part] * vm**2 + sum(
                _sum_at(flow[0], n, flow[1 + part]) for flow in flows
            )
            drawn -= _sum_at(buses, n, fed * ca.DM(1 - in_demand)) + (0 if part else self._generation)
            balances.append(_take(drawn, np.flatnonzero(~np.isin(network.bus_kind, held))))
        return ca.vertcat(*balances)

    def _branch_limits(self, flows: list[tuple[Ints, Any, Any]]) -> Any:
        network, limits = self._network, []
        for end, (bus, p, q) in enumerate(flows):
            rows = np.flatnonzero(np.isfinite(network.max_loading[:, end]))
            allowed = (network.max_loading * network.rating)[rows, end]
            on_power = network.limits_power[rows].astype(float)
            voltage = ca.DM(on_power) + ca.DM(1 - on_power) * _take(self._vm, bus[rows]) ** 2
            limits.append(_take(p**2 + q**2, rows) / ca.DM(allowed**2) - voltage)
        return ca.vertcat(*limits)

    def _angle_limits(self) -> Any:
        network = self._network
        angle = _take(self._va, network.from_bus) - _take(self._va, network.to_bus)
        limits = []
        for sign, limit in zip((-1, 1), network.angle_limits.T, strict=True):
            rows = np.flatnonzero(np.isfinite(limit))
            limits.append(sign * (_take(angle, rows) - ca.DM(limit[rows])))
        return ca.vertcat(*limits)

    def _solver(self, powers: int) -> Any:
        if powers not in self._solvers:
            count = self._wiring.control_count
            weight, polynomial = ca.SX.sym("weight", count), ca.SX.sym("polynomial", count, powers)
            cost = ca.dot(weight, self._up + self._down)
            for power in range(powers):
                cost += ca.dot(polynomial[:, power], self._x**power)
            data = (self._demand, self._generation, self._gain, self._rest, weight, polynomial)
            problem = {
                "x": ca.vertcat(self._vm, self._va, self._up, self._down),
                "p": ca.vertcat(*map(ca.vec, data)),
                "f": cost,
                "g": self._constraints,
            }
            self._solvers[powers] = ca.nlpsol("opf", "ipopt", problem, _OPTIONS)
        return self._solvers[powers]

    def solve(
        self, point: OperatingPoint, candidates: Candidates, objective: Objective, x: Floats, v: Complexes
    ) -> Optimum:
        network, kind = self._network, self._network.bus_kind
        polynomial = np.zeros((len(x), 0)) if objective.polynomial is None else objective.polynomial
        # Without a weight nothing would keep `up` and `down` from growing together, so `up` takes any sign.
        rest, split = objective.rest, objective.weight > 0
        holds_vm, holds_va = np.isin(kind, [SLACK, PV]), np.isin(kind, [SLACK, ANGLE])

        def variables(vm: Floats, va: Floats | float, above: Floats, below: Floats) -> Floats:
            voltage = (
                np.where(holds_vm, np.abs(point.v_set), vm),
                np.where(holds_va, np.angle(point.v_set), va),
            )
            up = np.where(split, np.maximum(above - rest, 0), above - rest)
            return np.concatenate([*voltage, up, np.where(split, np.maximum(rest - below, 0), 0)])

        solver = self._solver(polynomial.shape[1])
        data = (point.demand.real, point.demand.imag, point.generation, point.gain.real, point.gain.imag)
        solution = solver(
            x0=variables(np.abs(v), np.angle(v), x, x),
            lbx=variables(np.maximum(network.vm_min, 0.1), -np.inf, candidates.lower, candidates.upper),
            ubx=variables(network.vm_max, np.inf, candidates.upper, candidates.lower),
            p=np.concatenate([*data, rest, objective.weight, polynomial.T.ravel()]),
            lbg=self._lower,
            ubg=0,
        )
        n, message = network.bus_count, solver.stats()["return_status"]
        vm, va, up, down = np.split(solution["x"].full().ravel(), [n, 2 * n, 2 * n + len(x)])
        setting = np.clip(rest + up - down, candidates.lower, candidates.upper)
        status: Any = _STATUS.get(message, "failed")
        return Optimum(status, setting, vm * np.exp(1j * va), f"Ipopt: {message}")
