"""Seeded random problems from all supported elements, signs, options and limits, and a judge for their
verdicts that knows only `runpp`."""

import copy
import itertools
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

import gridstep
from grids import add_line, run_power_flow, table
from quirks import QUIRKS, with_quirks

UNITS = ("sgen", "gen", "load", "storage")
BRANCHES = ("line", "trafo", "trafo3w", "switch")
_OUTAGE_COLUMNS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")


class Case(NamedTuple):
    net: pp.pandapowerNet
    controls: list
    outages: list
    method: str


def _copy(net):
    """Quicker than `deepcopy`, which spends its time on the empty tables."""
    own = copy.copy(net)
    own.update(
        {name: item.copy() for name, item in net.items() if isinstance(item, pd.DataFrame) and len(item)}
    )
    own.update({name: net[name].copy() for name in ("gen", "res_gen", "_pd2ppc_lookups")})
    return own


def _set(net, element, index, **cells):
    for column, value in cells.items():
        if column not in net[element]:
            net[element][column] = np.nan
        net[element].at[index, column] = value


def _add_elements(net, rng):
    for bus in rng.choice([2, 3, 4], rng.choice(3, p=[0.4, 0.35, 0.25]), replace=False):
        q_min, q_max = -rng.uniform(0, 3), rng.uniform(0, 3)
        more = {"min_q_mvar": q_min, "max_q_mvar": q_max, "slack_weight": rng.choice([0, 0.5, 2])}
        pp.create_gen(net, bus, rng.uniform(-1, 3), rng.uniform(1.02, 1.045), sn_mva=4.0, **more)
    for element in ("sgen", "load"):
        net[element]["p_mw"] *= rng.uniform(0.1, 1.1, len(net[element]))
        net[element]["p_mw"] *= rng.choice(
            [1, -1 if element == "sgen" else -8], len(net[element]), p=[0.85, 0.15]
        )
    net.line["length_km"] *= rng.uniform(0.5, 1.5, len(net.line))
    if rng.random() < 0.1:
        net.line.at[rng.integers(3), "x_ohm_per_km"] = 0.0
    for et, bus, element in (("l", 1, 0), ("l", 3, 1), ("t", 0, 0), ("t", 1, 0)):
        if rng.random() < 0.2:
            pp.create_switch(net, bus, element, et)


def _add_limits(net, rng):
    """Each lies near the present flow, so that it often binds. `net` is solved."""

    def near(value):
        return value * rng.uniform(0.6, 1.3)

    for index in net.switch.index[net.res_switch.i_ka > 1e-3]:
        if rng.random() < 0.6:
            net.switch.at[index, "in_ka"] = near(net.res_switch.i_ka[index])
    if rng.random() < 0.3:
        _set(net, "line", 0, max_loading_percent=near(net.res_line.loading_percent[0]))
    if rng.random() < 0.3:
        _set(net, "line", rng.integers(3), **{rng.choice(_OUTAGE_COLUMNS): rng.uniform(20, 80)})
    if rng.random() < 0.2:
        across, turns = _across(net, "trafo", 0) - net.trafo.shift_degree[0], 360 * rng.integers(-1, 2)
        middle, width = (
            net.trafo.shift_degree[0] + turns * (net.trafo.shift_degree[0] * turns < 0),
            near(abs(across)),
        )
        _set(net, "trafo", 0, min_angle_degree=middle - width, max_angle_degree=middle + width)
    for element, index in _slacks(net):
        if rng.random() < 0.3:
            p_mw = net[f"res_{element}"].p_mw[index]
            _set(net, element, index, **{"min_p_mw" if p_mw < 0 else "max_p_mw": near(p_mw)})
    if rng.random() < 0.2:
        _set(net, "sgen", 0, min_p_mw=near(net.sgen.p_mw[0]), min_q_mvar=-0.1, max_q_mvar=0.1)


def _slacks(net):
    grids, gens = net.ext_grid[net.ext_grid.in_service], net.gen[net.gen.slack & net.gen.in_service]
    return [("ext_grid", i) for i in grids.index] + [("gen", i) for i in gens.index]


def _across(net, element, index):
    near, far = ("hv_bus", "lv_bus") if element == "trafo" else ("from_bus", "to_bus")
    angles = net.res_bus.va_degree
    return (angles[net[element].at[index, near]] - angles[net[element].at[index, far]] + 180) % 360 - 180


def random_case(seed):
    """None if pandapower itself cannot run it."""
    rng = np.random.default_rng(seed)
    net = with_quirks(*rng.choice(list(QUIRKS), rng.integers(4), replace=False))
    _add_elements(net, rng)
    outages = [("line", add_line(net, 1, 4, km=8.0)), ("line", int(rng.integers(3)))][: rng.choice([0, 0, 2])]
    if not outages and rng.random() < 0.2:
        outages = [("line", 2)]
    options = {name: True for name in ("enforce_q_lims", "distributed_slack") if rng.random() < 0.45}
    if "distributed_slack" in options:
        net.gen["p_mw"] = net.gen.p_mw.fillna(-2.0)
        net.gen.loc[net.gen.slack, "slack_weight"] = 1.0
    options |= {"trafo_loading": "power"} if rng.random() < 0.1 else {}
    pp.set_user_pf_options(net, **options)
    try:
        if not solved(net):
            return None
    except (NotImplementedError, ValueError, UserWarning):
        return None
    _add_limits(net, rng)
    units = [(e, i) for e in UNITS for i in net[e].index if not (e == "gen" and net.gen.slack[i])]
    units.sort(key=lambda unit: -abs(net[unit[0]].p_mw[unit[1]]) * rng.uniform(0.3, 1))
    controls = [
        (*unit, {"steps": "0/50/100", "rated_mw": 8.0} if rng.random() < 0.4 else {}) for unit in units[:4]
    ]
    controls += [("trafo", 0, {})] if rng.random() < 0.3 else []
    return Case(net, controls, outages, rng.choice(["auto", "auto", "auto", "exact"]))


def solved(net):
    """The DC start of `runpp` cannot take a line without reactance."""
    if (net.line.x_ohm_per_km == 0).any():
        usual = _copy(net)
        usual.line["x_ohm_per_km"] += 1e-3
        start = usual.res_bus.fillna(1.0) if solved(usual) else None
        return start is not None and run_power_flow(
            net, init_vm_pu=start.vm_pu, init_va_degree=start.va_degree
        )
    return run_power_flow(net)


def _column(frame, name, default):
    return frame[name].astype(float).fillna(default) if name in frame else default


def excess(net, after_outage=False):
    """How far a solved net is past its limits: 1 for 1e-6 pu, 1e-3 %, 1e-4 degrees or 1e-3 MW."""
    vm = net.res_bus.vm_pu
    found = [
        *((vm - _column(net.bus, "max_vm_pu", 1.1)) / 1e-6),
        *((_column(net.bus, "min_vm_pu", 0.9) - vm) / 1e-6),
    ]
    for element in BRANCHES:
        limit = _column(net[element], "max_loading_percent", 100.0)
        if after_outage and (own := net[element].filter(_OUTAGE_COLUMNS)).size:
            limit = own.min(axis=1).fillna(limit)
        if len(net[element]):
            found += [*((net[f"res_{element}"].loading_percent - limit) / 1e-3)]
    if "min_angle_degree" in net.trafo:
        low, high = net.trafo.loc[0, ["min_angle_degree", "max_angle_degree"]]
        off_centre = (_across(net, "trafo", 0) - (low + high) / 2 + 180) % 360 - 180
        found.append((abs(off_centre) - (high - low) / 2) / 1e-4)
    for element, index in _slacks(net):
        unit, p_mw = net[element].loc[index], net[f"res_{element}"].p_mw[index]
        found += [(unit.get("min_p_mw", np.nan) - p_mw) / 1e-3, (p_mw - unit.get("max_p_mw", np.nan)) / 1e-3]
    return np.nanmax(found)


def worst(net, outages, give_up_at=np.inf):
    """The largest excess of all power flows. The net keeps the results of the intact grid's."""
    found = excess(net) if solved(net) else np.inf
    for element, index in outages:
        if found < give_up_at:
            other = _copy(net)
            other[element].at[index, "in_service"] = False
            found = max(found, excess(other, after_outage=True) if solved(other) else np.inf)
    return found


def _scaled(case, shares):
    net = _copy(case.net)
    for (element, index, _), share in zip(case.controls, shares, strict=False):
        if element in UNITS:
            net[element].loc[index, ["p_mw"] if element == "gen" else ["p_mw", "q_mvar"]] *= share
    return net


def objection(case, result, rng, trials=2):
    """What `runpp` has against a result, or None."""
    if result.status == "failed":
        return result.message
    result.apply(net := _copy(case.net))
    if result.status == "infeasible":
        if worst(net, case.outages, 1) < -1:
            return "infeasible, but its own set points clear the grid"
        corners = list(itertools.product([0, 1], repeat=4))
        for shares in [corners[0], *rng.permutation(corners[1:])[: trials - 1]]:
            if worst(_scaled(case, shares), case.outages, 0) < 0:
                return f"infeasible, but the shares {shares} clear the grid"
        return None
    if (found := worst(net, case.outages)) > 1.01:
        return f"{result.status}, but a limit is broken by {found:.3g} tolerances"
    notes, gens = " ".join(result.notes), net.gen[net.gen.in_service]
    q_mvar = net.res_gen.q_mvar[gens.index].where(net.res_gen.vm_pu > 0)
    for column, sign in (("min_q_mvar", -1), ("max_q_mvar", 1)):
        if (
            sign * (q_mvar - gens[column].astype(float)) > 1e-2
        ).any() and f"{column} is not kept" not in notes:
            return f"a gen is past {column}, and no note says so"
    if (net.res_sgen.p_mw[0] < net.sgen.get("min_p_mw", [np.nan])[0] - 1e-3) and "min_p_mw" not in notes:
        return "an sgen is below min_p_mw, and no note says so"
    return None


def _other_state(case, rng):
    net = _copy(case.net)
    for element in UNITS:
        factors = rng.uniform(0.2, 1.5, len(net[element])) * rng.choice(
            [1, -1], len(net[element]), p=[0.9, 0.1]
        )
        net[element]["p_mw"] *= np.where(net[element].get("slack", False), 1.0, factors)
    return case._replace(net=net)


def judge(seed, engine="embedded", states=1):
    """For some states of one net, the status or why there is none, and any objection.

    The engine's own verdict is judged, unchecked. A further state costs a fifth of what a new net does.
    """
    if (first := random_case(seed)) is None:
        return [("not a grid", None)]
    try:
        solver = gridstep.Solver(
            first.net, table(*first.controls), engine, contingencies=first.outages or None
        )
    except gridstep.InputError as error:
        return [("refused", None if "voltage-dependent load" in str(error) else str(error))]
    found = []
    for state in range(states):
        rng = np.random.default_rng([seed, state])
        case = _other_state(first, rng) if state else first
        result = solver.solve(case.net, case.method, check=False)
        found.append((result.status, objection(case, result, rng)))
    return found
