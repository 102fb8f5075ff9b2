"""Balanced redispatch on the German transmission grid of SimBench, as docs/redispatch.md sets it up."""

import time
import timeit
from functools import partial
from typing import Any

import pandapower as pp
import pandas as pd

import gridstep
from benchmarks.common import duration, markdown, wind

_TIME_STEPS = (0, 7500, 32500)
_PRICES_UP = {"lignite": 40, "hard coal": 60, "gas": 90, "oil": 150}


def example(time_step: int) -> tuple[Any, pd.DataFrame]:
    net = gridstep.load_grid("1-EHV-mixed--0-no_sw", time_step=time_step)
    net.bus["max_vm_pu"] = 1.15
    price_up = net.gen["type"].map(_PRICES_UP).dropna()
    plants = pd.DataFrame({"element": "gen", "index": price_up.index, "price": 10, "price_up": price_up})
    return net, pd.concat([wind(net)[["element", "index", "steps"]].assign(price=80), plants])


def _slack_less_losses_mw(net: Any) -> float:
    """By `runpp`. A balanced redispatch leaves it as it is."""
    pp.runpp(net)
    return float(net.res_ext_grid["p_mw"].sum() - net.res_line["pl_mw"].sum() - net.res_trafo["pl_mw"].sum())


def run() -> str:
    rows = []
    gridstep.solve(*example(_TIME_STEPS[0]), balanced=True)  # loads the compiled code
    for time_step in _TIME_STEPS:
        net, controls = example(time_step)
        started, result = time.process_time(), gridstep.solve(net, controls, balanced=True)
        seconds, before_mw = time.process_time() - started, _slack_less_losses_mw(net)
        calls = seconds / sorted(timeit.repeat(partial(pp.runpp, net), timer=time.process_time, number=1))[2]
        result.apply(net)
        imbalance = f"{abs(_slack_less_losses_mw(net) - before_mw):.0e} MW"
        gap = "" if result.gap is None else f"{result.gap:.3%}"
        outcome = f"{result.status}, {result.raised_mw:,.0f} MW"
        broken = len(result.violations_before)
        rows.append((time_step, broken, outcome, gap, imbalance, duration(seconds), f"{calls:,.0f}"))
    headers = ("time step", "limits broken", "result", "gap", "imbalance by `runpp`", "`solve`")
    return markdown((*headers, "in `runpp` calls"), rows)
