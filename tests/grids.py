"""Tiny grids for the tests, and the right answers for them: brute force with `runpp` and no gridstep code."""

import copy
import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from julia_stack import needs_julia

STEPS = "0/30/60/100"
_EMPTY = pp.create_empty_network()


def empty_net(sn_mva=1.0):
    net = copy.deepcopy(_EMPTY)
    net.sn_mva = sn_mva
    return net


def add_line(net, from_bus, to_bus, km=4.0, max_i_ka=0.6, **more):
    more.setdefault("max_loading_percent", 100.0)
    return pp.create_line_from_parameters(net, from_bus, to_bus, km, 0.16, 0.12, 250.0, max_i_ka, **more)


def feeder(feed_in_mw=(7.0, 5.5, 4.0), max_vm_pu=1.05, max_i_ka=0.6, sn_mva=1.0, **trafo):
    """A 110/20 kV transformer and a cable with a wind farm and a load at each bus. It has overvoltage."""
    return copy.deepcopy(_feeder(tuple(feed_in_mw), max_vm_pu, max_i_ka, sn_mva, **trafo))


@cache
def _feeder(feed_in_mw, max_vm_pu, max_i_ka, sn_mva, **trafo):
    net = empty_net(sn_mva)
    top = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    buses = pp.create_buses(net, len(feed_in_mw) + 1, 20.0, min_vm_pu=0.95, max_vm_pu=max_vm_pu)
    pp.create_ext_grid(net, top, vm_pu=1.025)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0}
    taps |= {"tap_step_percent": 0.6, "tap_changer_type": "Ratio", "max_loading_percent": 100.0}
    pp.create_transformer_from_parameters(net, top, buses[0], 40, 110, 20, 0.3, 12, 30, 0.1, **taps | trafo)
    for number, p_mw in enumerate(feed_in_mw):
        bus = buses[number + 1]
        add_line(net, buses[number], bus, max_i_ka=max_i_ka)
        pp.create_load(net, bus, 0.4, 0.1)
        pp.create_sgen(net, bus, p_mw, 0.05 * p_mw, sn_mva=1.15 * p_mw, name=f"farm {number}", type="Wind")
    return net


def wind(net, steps=STEPS):
    return pd.DataFrame({"element": "sgen", "index": net.sgen.index, "steps": steps})


def run_power_flow(net, **options):
    """False if it diverges."""
    try:
        pp.runpp(net, calculate_voltage_angles=True, numba=False, lightsim2grid=False, **options)
    except pp.LoadflowNotConverged:
        return False
    return True


def _limit(table, column, default):
    return table[column].fillna(default) if column in table else default


def within_limits(net, outages=()):
    """Whether `runpp` finds every limit kept, in the intact grid and after each outage."""
    # Left to find its own start, runpp spends a third of its time on that.
    start = {} if net.user_pf_options else {"init_vm_pu": 1.0}
    if not run_power_flow(net, **start):
        return False
    vm = net.res_bus.vm_pu
    broken = (vm > _limit(net.bus, "max_vm_pu", 1.1) + 1e-6) | (vm < _limit(net.bus, "min_vm_pu", 0.9) - 1e-6)
    if broken.any() or any(
        (net[f"res_{kind}"].loading_percent > _limit(net[kind], "max_loading_percent", 100.0) + 1e-3).any()
        for kind in ("line", "trafo", "trafo3w")
    ):
        return False
    for element, index in outages:
        net[element].at[index, "in_service"] = False
        kept = within_limits(net)
        net[element].at[index, "in_service"] = True
        if not kept:
            return False
    return True


def applied(net, result):
    net = copy.deepcopy(net)
    result.apply(net)
    return net


class Option(NamedTuple):
    """One thing that a device can do: its cost, the positions it moves, and the cells it writes."""

    cost: float
    moves: int
    cells: tuple


def step_options(net, element, index, steps=(0, 30, 60, 100), price=1.0, rated_mw=None):
    unit = net[element].loc[index]
    present = abs(unit.p_mw * unit.scaling)
    levels = {present, *(min(present, step / 100 * (rated_mw or unit.sn_mva)) for step in steps)}
    columns = ("p_mw",) if element == "gen" else ("p_mw", "q_mvar")
    return [
        Option(
            price * (present - level),
            0,
            tuple((element, index, c, unit[c] * (level / present if present else 1)) for c in columns),
        )
        for level in sorted(levels)
    ]


def position_options(net, element, indices, price=0.0):
    """For one shunt or transformer, or for transformers that move together."""
    first = net[element].loc[indices[0]]
    column, low, high = (
        ("step", 0, first.max_step) if element == "shunt" else ("tap_pos", first.tap_min, first.tap_max)
    )
    moves = {
        position: int(abs(position - first[column])) * len(indices)
        for position in range(int(low), int(high) + 1)
    }
    return [
        Option(price * n, n, tuple((element, i, column, position) for i in indices))
        for position, n in moves.items()
    ]


def brute_force(net, devices=None, outages=()):
    """The cheapest feasible `Option` over all combinations, with the fewest moves among equals, or None.

    `devices` is a list of options for each device, by default the usual steps for every sgen.
    """
    net = copy.deepcopy(net)
    devices = [step_options(net, "sgen", i) for i in net.sgen.index] if devices is None else devices
    combinations = [
        Option(
            sum(o.cost for o in options), sum(o.moves for o in options), sum((o.cells for o in options), ())
        )
        for options in itertools.product(*devices)
    ]
    for combination in sorted(combinations, key=lambda option: (np.round(option.cost, 9), option.moves)):
        for element, index, column, value in combination.cells:
            net[element].at[index, column] = value
        if within_limits(net, outages):
            return combination
    return None


ENGINES = ["embedded", pytest.param("julia", marks=[pytest.mark.slow, needs_julia])]


def add_trafo3w(net, hv_bus, mv_bus, lv_bus, **more):
    """110/20/10 kV. The star leg of its mv winding has a negative reactance."""
    data = {
        "vn_hv_kv": 110,
        "vn_mv_kv": 20,
        "vn_lv_kv": 10,
        "sn_hv_mva": 40,
        "sn_mv_mva": 25,
        "sn_lv_mva": 15,
    }
    data |= {
        "vk_hv_percent": 7.0,
        "vk_mv_percent": 4.0,
        "vk_lv_percent": 10.0,
        "pfe_kw": 30,
        "i0_percent": 0.2,
    }
    data |= {"vkr_hv_percent": 0.3, "vkr_mv_percent": 0.25, "vkr_lv_percent": 0.35, "tap_side": "hv"}
    data |= {"tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0, "tap_step_percent": 0.6}
    data |= {"tap_step_degree": 0.0, "tap_changer_type": "Ratio", "max_loading_percent": 100.0}
    return pp.create_transformer3w_from_parameters(net, hv_bus, mv_bus, lv_bus, **data | more)


def add_tap_table(net, element, indices):
    """One table for these transformers, uneven in ratio, angle and impedance."""
    old, first = net.get("trafo_characteristic_table"), net[element].loc[indices[0]]
    key, steps = 0 if old is None else old.id_characteristic.max() + 1, np.arange(-2, 3)
    rows = pd.DataFrame({"id_characteristic": key, "step": steps, "angle_deg": 0.2 * steps})
    rows["voltage_ratio"] = [0.985, 0.996, 1.0, 1.003, 1.014]
    for column in first.index[first.index.str.fullmatch("vkr?(_.v)?_percent")]:
        rows[column] = first[column] * (1 + 0.03 * steps)
    net["trafo_characteristic_table"] = pd.concat([old, rows], ignore_index=True)
    net[element].loc[indices, "id_characteristic_table"] = key
    net[element].loc[indices, "tap_dependency_table"] = True
    net[element].loc[indices, "tap_changer_type"] = "Tabular"


def add_step_table(net, shunt, q_mvar_by_step):
    steps, q_mvar = map(list, zip(*q_mvar_by_step.items(), strict=True))
    rows = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "q_mvar": q_mvar, "p_mw": 0.002 * np.abs(q_mvar)}
    )
    net["shunt_characteristic_table"] = rows
    net.shunt.loc[shunt, "id_characteristic_table"] = 0
    net.shunt.loc[shunt, "step_dependency_table"] = True


def table(*rows):
    """A controls table from tables, and from rows like `("trafo", 0)` or `("sgen", 1, {"price": 2})`."""
    records = []
    for row in rows:
        if isinstance(row, pd.DataFrame):
            records += row.to_dict("records")
        else:
            records.append({"element": row[0], "index": row[1], **(row[2] if len(row) > 2 else {})})
    return pd.DataFrame(records, columns=None if records else ["element", "index"])


def all_steps(net):
    return [step_options(net, "sgen", index) for index in net.sgen.index]


def assert_optimal(net, result, devices=None, outages=()):
    """The result clears the grid by `runpp`, at the cost and with the moves that brute force needs."""
    best = brute_force(net, devices, outages)
    assert best is not None, "no combination clears this grid"
    assert best.cost or best.moves, "this grid is not congested"
    assert result.status == "solved", result.message
    assert within_limits(applied(net, result), outages)
    assert result.cost == pytest.approx(best.cost, abs=1e-6)
    assert (result.setpoints.position - result.setpoints.position_before).abs().sum() == best.moves
    return best


def largest_feasible(net, set_share, outages=(), halvings=12):
    """The largest share from 0 to 1 at which `set_share(net, share)` clears the grid; NaN if none."""
    trial, tables = copy.deepcopy(net), ("sgen", "gen", "load", "storage")

    def clears(share):
        trial.update({element: net[element].copy() for element in tables})
        set_share(trial, share)
        return within_limits(trial, outages)

    if clears(1.0) or not clears(0.0):
        return 1.0 if clears(1.0) else np.nan
    low, high = 0.0, 1.0
    for _ in range(halvings):
        low, high = ((low + high) / 2, high) if clears((low + high) / 2) else (low, (low + high) / 2)
    return (low + high) / 2
