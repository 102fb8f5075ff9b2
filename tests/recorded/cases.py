"""Seeded cases of every kind, through the public interface.

`python -m recorded.cases`, run in tests/, writes the answers of the gridstep that is installed to
answers.csv. They show no optimum, only what must not get worse: the status, the cost, and the work.
"""

from collections import Counter
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd

import gridstep
from grids import STEPS, add_line, feeder, table, wind
from gridstep.optimise.linear import milp, rows
from gridstep.physics.embedded import flows
from pglib import load_case
from quirks import QUIRKS, with_quirks

ANSWERS = Path(__file__).with_name("answers.csv")
METHODS = ("auto", "two-step", "deflation", "roundings", "refine", "exact")

CASES = {}
"""By name, a function that returns the `Result`."""


def family(count, methods=METHODS):
    """Add `count` cases from a function of a random generator. The methods take turns."""

    def add(make):
        for seed in range(count):
            method = methods[seed % len(methods)]
            CASES[f"{make.__name__}-{seed}-{method}"] = partial(_solve, make, seed, method)
        return make

    return add


def _solve(make, seed, method):
    net, controls, options = make(np.random.default_rng([seed, *make.__name__.encode()]))
    return gridstep.solve(net, controls, method, **options)


def _congested(random, units=3, ring=False):
    """Overvoltage, overload or both, with about as much feed-in for any number of units."""
    max_vm_pu, max_i_ka = [(1.05, 0.6), (1.1, 0.3), (1.045, 0.35)][random.integers(3)]
    net = feeder([6.0] * units, max_vm_pu, max_i_ka)
    size = random.uniform(0.7, 1.35, units) * 3 / units
    net.sgen["p_mw"] *= size
    net.sgen["sn_mva"] *= size * random.uniform(0.9, 1.3, units)
    net.sgen["q_mvar"] = net.sgen["p_mw"] * random.uniform(-0.1, 0.1, units)
    net.line["length_km"] *= random.uniform(0.7, 1.3, units) * 3 / units
    if ring:
        add_line(net, 1, units + 1, km=random.uniform(10, 30), max_i_ka=max_i_ka)
    return net


@family(18)
def steps(random):
    net = _congested(random, ring=random.random() < 0.5)
    return net, wind(net, random.choice([STEPS, "0/50/100", "0", "0/25/50/75/100"], 3)), {}


@family(18, ("auto", "refine", "auto", "deflation", "two-step", "exact"))
def many_steps(random):
    """Too many combinations for `auto` to try them all."""
    net = _congested(random, 9, ring=random.random() < 0.5)
    return net, wind(net), {}


@family(18)
def prices(random):
    net = _congested(random, 5)
    return net, wind(net).assign(price=random.uniform(0.5, 90, 5).round(1)), {}


@family(12)
def continuous(random):
    net = _congested(random, 4, ring=random.random() < 0.5)
    controls = wind(net, None).assign(price=random.uniform(1, 3, 4), min_p_mw=random.uniform(0, 0.5, 4))
    return net, controls, {"relaxation": random.choice(["auto", "ipopt"])}


@family(18)
def steps_and_continuous(random):
    net = _congested(random, 5, ring=random.random() < 0.5)
    controls = wind(net, random.permutation(np.array([STEPS, STEPS, STEPS, None, None])))
    return net, controls.assign(price=random.uniform(1, 2, 5)), {}


@family(12)
def loads(random):
    """Undervoltage."""
    net = _congested(random)
    net.sgen["p_mw"] *= 0.05
    net.load["p_mw"] = random.uniform(6, 9, 3)
    net.load["q_mvar"], net.load["sn_mva"] = 0.3 * net.load["p_mw"], 1.1 * net.load["p_mw"]
    return net, table(*(("load", i, {"steps": (STEPS, "0/50/100", None)[i]}) for i in range(3))), {}


@family(12)
def storages(random):
    net = _congested(random)
    pp.create_storage(net, 4, -random.uniform(0.5, 2), 5.0, sn_mva=2.0)
    pp.create_storage(net, 3, -random.uniform(0.5, 2), 5.0, sn_mva=2.0, scaling=0.8)
    devices = ("storage", 0, {"min_p_mw": -2.0, "price": 0.4}), ("storage", 1, {"steps": "0/50/100"})
    return net, table(wind(net), *devices), {}


@family(12)
def generators(random):
    net = _congested(random)
    bus = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    add_line(net, 2, bus, km=9.0, max_i_ka=0.2)
    pp.create_gen(net, bus, random.uniform(3, 6), 1.04, sn_mva=6.0)
    return net, table(wind(net), ("gen", 0, {"steps": random.choice([STEPS, "continuous"])})), {}


@family(18)
def reactive_ranges(random):
    net = _congested(random)
    most = random.uniform(0.1, 0.6, 3)
    controls = wind(net, [STEPS, STEPS, random.choice([STEPS, "continuous"])])
    return net, controls.assign(min_q_mvar=-most, max_q_mvar=most), {}


@family(18)
def reactive_curves(random):
    net = _congested(random)
    percent, cos_phi = random.integers(3, 12), random.uniform(0.98, 0.998)
    devices = (
        ("sgen", 0, {"steps": STEPS, "cos_phi_of_p": f"50:1/100:-{cos_phi:.3f}"}),
        ("sgen", 1, {"steps": random.choice([STEPS, "continuous"])}),
        ("sgen", 2, {"steps": STEPS, "q_of_u": f"0.97:{percent}/0.99:0/1.02:0/1.06:-{percent}"}),
    )
    return net, table(*devices), {}


@family(24)
def taps_and_shunts(random):
    net = _congested(random, 4)
    net.trafo["tap_pos"] = random.integers(-2, 2)
    pp.create_shunt(net, 4, random.uniform(0.2, 0.6), step=random.integers(2), max_step=3)
    priced = [{"price": price} for price in random.choice([0.0, 0.2, 1.5], 2)]
    devices = [("trafo", 0, priced[0]), ("shunt", 0, priced[1])]
    return net, table(wind(net), *devices[random.integers(2) :]), {}


@family(18)
def outages(random):
    net = _congested(random, 4, ring=True)
    limits = [None, {"max_loading_percent": 120.0, "max_vm_pu": 1.08}][random.integers(2)]
    listed = ["lines", [("line", 0), ("line", 4)]][random.integers(2)]
    taps = [("trafo", 0)][: random.integers(2)]
    return net, table(wind(net), *taps), {"contingencies": listed, "outage_limits": limits}


@family(6)
def apparent_power(random):
    net = _congested(random)
    net.line["max_i_ka"] = 0.25
    return net, wind(net), {"apparent_power": True}


@family(12)
def out_of_reach(random):
    """One small unit, or steps that stop short."""
    net = _congested(random)
    net.sgen["p_mw"] *= 1.3
    return net, [wind(net).head(1), wind(net, "90/100")][random.integers(2)], {}


@family(6)
def uncongested(random):
    net = _congested(random)
    net.sgen["p_mw"] *= 0.2
    return net, table(wind(net), ("trafo", 0)), {}


def _quirk(name):
    net = with_quirks(name)
    return gridstep.solve(net, wind(net).head(3))


CASES |= {f"quirk-{name}": partial(_quirk, name) for name in QUIRKS}


def _generator_costs(case, apparent_power):
    return gridstep.minimize_cost(load_case(case), apparent_power=apparent_power)


for case in (
    *("case3_lmbd", "case5_pjm", "case14_ieee", "case24_ieee_rts", "case30_as", "case30_ieee", "case39_epri"),
    *("case57_ieee", "case5_pjm__api", "case14_ieee__api", "case5_pjm__sad", "case14_ieee__sad"),
):
    CASES[f"pglib-{case}-mva"] = partial(_generator_costs, case, True)
for case in ("case5_pjm", "case14_ieee", "case30_ieee"):
    CASES[f"pglib-{case}-current"] = partial(_generator_costs, case, False)


def _simbench_net(step):
    return gridstep.load_grid("1-HV-urban--1-no_sw", time_step=step, storage=False)


@cache
def _simbench_solver(kind):
    net = _simbench_net(0)
    farms = net.sgen.index[net.sgen["type"].str.contains("Wind")]
    controls = pd.DataFrame({"element": "sgen", "index": farms, "steps": STEPS})
    if kind == "mixed":
        controls.loc[controls.index[:8], "steps"] = None
    if kind == "taps":
        controls = table(controls, *(("trafo", index, {"group": "all"}) for index in net.trafo.index))
    return gridstep.Solver(net, controls)


def _simbench(kind, step, method):
    return _simbench_solver(kind).solve(_simbench_net(step), method)


_WINDY = (9566, 10125, 19820, 19928, 19988, 20012, 24366, 28339, 33091)
for kind, method, time_steps in (
    ("steps", "auto", [step + later for step in _WINDY for later in (0, 5)]),
    ("steps", "two-step", _WINDY[:4]),
    ("steps", "deflation", _WINDY[4:7]),
    ("steps", "refine", _WINDY[6:]),
    ("mixed", "auto", _WINDY[::2]),
    ("taps", "auto", _WINDY[1::2]),
):
    CASES |= {f"simbench-{kind}-{at}-{method}": partial(_simbench, kind, at, method) for at in time_steps}


def counted(case):
    """The result, and the calls that it took of the power flow's kernel and of the LP's."""
    counts = Counter()

    def counting(name, real):
        return lambda *arguments: counts.update([name]) or real(*arguments)

    with ExitStack() as patches:
        for module, name, kind in (
            (flows, "_iterate", "flows"),
            (rows, "new_lp", "lps"),
            (milp, "new_lp", "lps"),
        ):
            patches.enter_context(mock.patch.object(module, name, counting(kind, getattr(module, name))))
        return CASES[case](), counts["flows"], counts["lps"]


if __name__ == "__main__":
    answers = [
        (name, result.status, result.cost, *work) for name in CASES for result, *work in [counted(name)]
    ]
    frame = pd.DataFrame(answers, columns=["case", "status", "cost", "flows", "lps"])
    frame.to_csv(ANSWERS, index=False, float_format="%.9g")
