"""The same problems, posed to other tools. Only the solver's call is timed, never the set-up."""

import copy
import os
import warnings
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pandapower as pp
from pandapower.toolbox import create_continuous_elements_index

from benchmarks.common import median_seconds, timed, urban, wind
from gridstep.core.arrays import Floats
from gridstep.core.network import SLACK, Network, OperatingPoint
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser

BONMIN_SECONDS = 60
GAP = 1e-4


def bonmin(time_step: int) -> tuple[float, float | None]:
    """Seconds and MW of Bonmin's B-BB on the paper's problem with its binaries. Run it in a child process."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # no option silences all of its log
    net = urban(time_step)
    model, state = build_optimiser(net, wind(net)).model, read_state(net)
    network, point, controls = model.network, model.point(state), model.variables(state)
    n, levels = network.bus_count, [row[~np.isnan(row)] for row in controls.candidates.levels]

    vm, va = ca.SX.sym("vm", n), ca.SX.sym("va", n)
    binaries = [ca.SX.sym("a", len(row)) for row in levels]
    feed_in = [ca.dot(a, row) for a, row in zip(binaries, levels, strict=True)]
    p = point.demand.real - point.generation + network.shunt.real * vm**2
    q = point.demand.imag - network.shunt.imag * vm**2
    for (bus, control, _), gain in zip(model.wiring.injections.tolist(), point.gain, strict=True):
        p[bus] -= gain.real * feed_in[control]
        q[bus] -= gain.imag * feed_in[control]
    loadings = []
    for k, (f, t) in enumerate(zip(network.from_bus.tolist(), network.to_bus.tolist(), strict=True)):
        y_ff, y_ft, y_tf, y_tt = network.admittance[k]
        for end, (i, j, own, mutual) in enumerate(((f, t, y_ff, y_ft), (t, f, y_tt, y_tf))):
            real, imaginary = (vm[i] * vm[j] * part(va[i] - va[j]) for part in (ca.cos, ca.sin))
            p_in = own.real * vm[i] ** 2 + mutual.real * real + mutual.imag * imaginary
            q_in = -own.imag * vm[i] ** 2 + mutual.real * imaginary - mutual.imag * real
            p[i] += p_in
            q[i] += q_in
            allowed = network.max_loading[k, end] * network.rating[k, end]
            loadings.append((p_in**2 + q_in**2) / allowed**2 - vm[i] ** 2)

    slack = network.bus_kind == SLACK
    free, count = np.flatnonzero(~slack).tolist(), sum(map(len, levels))
    equalities = ca.vertcat(p[free], q[free], *(ca.sum1(a) - 1 for a in binaries))
    problem = {
        "x": ca.vertcat(vm, va, *binaries),
        "f": controls.present.sum() - sum(feed_in),
        "g": ca.vertcat(equalities, *loadings),
    }
    settings = {"algorithm": "B-BB", "time_limit": BONMIN_SECONDS, "allowable_fraction_gap": GAP}
    quiet = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
    options = {"discrete": [False] * (2 * n) + [True] * count, "bonmin": settings | quiet}
    solver = ca.nlpsol("minlp", "bonmin", problem, options)

    def variables(magnitude: Floats, angle: Floats | float, a: Floats) -> Floats:
        held = np.where(slack, np.abs(point.v_set), magnitude), np.where(slack, np.angle(point.v_set), angle)
        return np.concatenate([*held, a])

    uncurtailed = np.concatenate([row == row[-1] for row in levels])
    seconds, solution = timed(
        solver,
        x0=variables(np.abs(network.v_start), np.angle(network.v_start), uncurtailed),
        lbx=variables(network.vm_min, -np.inf, np.zeros(count)),
        ubx=variables(network.vm_max, np.inf, np.ones(count)),
        lbg=[0] * equalities.numel() + [-np.inf] * len(loadings),
        ubg=0,
    )
    curtailed_mw = float(solution["f"])
    found = solver.stats()["return_status"] in ("SUCCESS", "LIMIT_EXCEEDED") and curtailed_mw < 1e20
    return seconds, curtailed_mw if found else None


def runopp(net: Any) -> tuple[float, float | None]:
    """Seconds and MW of `pandapower.runopp` with every wind farm continuous. SimBench's have no Q."""
    net, farms = copy.deepcopy(net), wind(net)["index"]
    for table in ("sgen", "load", "ext_grid"):
        net[table]["controllable"] = False
    net.sgen["controllable"] = net.sgen.index.isin(farms)
    net.sgen["min_p_mw"], net.sgen["max_p_mw"] = net.sgen["p_mw"].clip(upper=0), net.sgen["p_mw"]
    net.sgen["min_q_mvar"] = net.sgen["max_q_mvar"] = net.sgen["q_mvar"]
    net.ext_grid[["min_p_mw", "min_q_mvar", "max_p_mw", "max_q_mvar"]] = [-1e4, -1e4, 1e4, 1e4]
    pp.create_poly_costs(net, farms.to_numpy(), "sgen", cp1_eur_per_mw=-1.0)
    try:
        seconds = timed(pp.runopp, net, init="pf")[0]
    except pp.OPFNotConverged:
        return np.nan, None
    return seconds, float((net.sgen["p_mw"] - net.res_sgen["p_mw"]).sum())


def lightsim_batch(net: Any, farms_mw: Floats) -> tuple[float, Floats]:
    """Seconds for a batch with voltages and currents, by its quicker KLU Newton, and the highest voltages."""
    from lightsim2grid.gridmodel import init_from_pandapower
    from lightsim2grid.lightsim2grid_cpp import SolverType, TimeSeriesCPP

    count, farms = len(farms_mw), net.sgen.index.get_indexer(wind(net)["index"])
    net = copy.deepcopy(net)
    create_continuous_elements_index(net)
    net.sgen = net.sgen.drop(columns=["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"])
    pp.runpp(net)
    with warnings.catch_warnings(action="ignore"):  # it says that it makes the ext_grid its slack
        grid = init_from_pandapower(net)
    sgen_mw, load_mw, load_mvar = (
        np.tile(column.to_numpy(), (count, 1))
        for column in (net.sgen["p_mw"], net.load["p_mw"], net.load["q_mvar"])
    )
    sgen_mw[:, farms] = farms_mw
    gen_mw = np.zeros((count, len(grid.get_generators())))
    start = (net.res_bus["vm_pu"] * np.exp(1j * np.deg2rad(net.res_bus["va_degree"]))).to_numpy()
    sweep = TimeSeriesCPP(grid)

    def solve() -> None:
        if sweep.compute_Vs(gen_mw, sgen_mw, load_mw, load_mvar, start, 30, 1e-8) != 1:
            raise RuntimeError("lightsim2grid did not converge")
        sweep.compute_flows()

    times = []
    for algorithm in (SolverType.KLU, SolverType.KLUSingleSlack):
        sweep.change_solver(algorithm)
        times.append(median_seconds(solve))
    return min(times), np.abs(sweep.get_voltages()).max(axis=1)


def _grid_model_input(network: Network, point: OperatingPoint) -> dict[str, Any]:
    """A network without phase shifts, with one load at each bus for all that it injects."""
    from power_grid_model import initialize_array

    n, volts, va = network.bus_count, 1e3 * network.base_kv, 1e6 * network.base_mva
    siemens, slacks = va / volts**2, np.flatnonzero(network.bus_kind == SLACK)
    y_ff, y_ft, _, y_tt = network.admittance.T
    ratio = np.sqrt(np.abs(y_tt / y_ff))
    series, to_siemens = -y_ft * ratio, siemens[network.to_bus]
    impedance, charging = 1 / (series * to_siemens), 2 * (y_tt - series) * to_siemens
    buses, shunt = {"node": np.arange(n), "status": 1}, network.shunt * siemens
    tables: dict[str, dict[str, Any]] = {
        "node": {"u_rated": volts},
        "generic_branch": {"from_node": network.from_bus, "to_node": network.to_bus, "k": ratio, "theta": 0}
        | {"r1": impedance.real, "x1": impedance.imag, "g1": charging.real, "b1": charging.imag}
        | {"from_status": 1, "to_status": 1, "sn": va},
        "source": {"node": slacks, "status": 1, "u_ref": np.abs(point.v_set[slacks]), "sk": 1e30},
        "shunt": buses | {"g1": shunt.real, "b1": shunt.imag, "g0": 0, "b0": 0},
        "sym_load": buses
        | {"type": 0, "p_specified": va * point.demand.real, "q_specified": va * point.demand.imag},
    }
    data, first_id = {}, 0
    for component, columns in tables.items():
        count = len(next(iter(columns.values())))
        data[component] = initialize_array("input", component, count)
        for name, values in (columns | {"id": first_id + np.arange(count)}).items():
            data[component][name] = values
        first_id += count
    return data


def grid_model_batch(net: Any, farms_mw: Floats) -> tuple[float, Floats]:
    """As `lightsim_batch`, by the quicker of power-grid-model's Newton and iterative-current methods."""
    from power_grid_model import PowerGridModel, initialize_array

    model = build_optimiser(net, wind(net)).model
    network, point = model.network, model.point(read_state(net))
    data, (buses, controls, _) = _grid_model_input(network, point), model.wiring.injections.T
    demand = np.tile(point.demand, (len(farms_mw), 1))
    np.subtract.at(demand.T, buses, (point.gain * farms_mw[:, controls]).T)
    changed = np.unique(buses)
    power, loads = 1e6 * network.base_mva * demand[:, changed], (len(farms_mw), len(changed))
    update = initialize_array("update", "sym_load", loads)
    update["id"], update["p_specified"], update["q_specified"] = (
        data["sym_load"]["id"][changed],
        power.real,
        power.imag,
    )
    solve = partial(
        PowerGridModel(data).calculate_power_flow,
        update_data={"sym_load": update},
        output_component_types={"node": ["u_pu"], "generic_branch": ["i_from", "i_to"]},
        max_iterations=100,
    )
    seconds = min(
        median_seconds(solve, calculation_method=m) for m in ("newton_raphson", "iterative_current")
    )
    return seconds, solve()["node"]["u_pu"].max(axis=1)
