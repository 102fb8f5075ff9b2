"""Day plans on the urban grid: their cost beside solving each step alone, their time and their memory."""

import tempfile
import time
from typing import Any

import pandapower as pp
import pandas as pd

import gridstep
from benchmarks.common import URBAN, in_child, markdown, peak_megabytes, urban
from gridstep.grid.controls.template import select_controls

DAY, FIRST_STEP = 96, 33000
RUNPP_CALLS = 20
CASES: dict[str, dict[str, Any]] = {
    "one day": {},
    "one day, `check=all`": {"check": "all"},
    "ten days": {"days": 10},
    "one day with taps and storages": {"taps": True, "storages": True},
    "one day with storages": {"storages": True},
}


def _runpp_cpu_seconds(net: Any) -> float:
    started = time.process_time()
    for _ in range(RUNPP_CALLS):
        pp.runpp(net)
    return (time.process_time() - started) / RUNPP_CALLS


def _controls(net: Any, taps: bool) -> pd.DataFrame:
    table = select_controls(net, wind=True, taps=taps)
    table.loc[table["element"] == "sgen", "price_per_command"] = 2.0
    table.loc[table["element"] == "trafo", "price"] = 1.0
    storages = {"element": "storage", "index": net.storage.index, "price": 0.1, "efficiency": 0.95}
    return pd.concat([table, pd.DataFrame(storages)], ignore_index=True) if len(net.storage) else table


def _measure(case: dict[str, Any]) -> list[str]:
    net, peer = gridstep.load_grid(URBAN, storage=case.get("storages", False)), urban(FIRST_STEP)
    if len(net.storage):
        net.storage["max_p_mw"] = -net.storage["min_p_mw"]  # SimBench gives them no charging power
    controls = _controls(net, case.get("taps", False))

    def plan(folder: str, count: int) -> gridstep.SeriesResult:
        steps, check = range(FIRST_STEP, FIRST_STEP + count), case.get("check", "sample")
        return gridstep.solve_series(
            net, controls, folder, time_steps=steps, horizon=DAY, check=check, progress=False
        )

    with tempfile.TemporaryDirectory() as scratch:
        plan(f"{scratch}/warm-up", 2)
        pp.runpp(peer)
        runpp_s, started = _runpp_cpu_seconds(peer), time.process_time()
        series = plan(f"{scratch}/plan", DAY * case.get("days", 1))
        seconds = time.process_time() - started
        runpp_s, steps = (runpp_s + _runpp_cpu_seconds(peer)) / 2, series.steps
        uncleared = series.counts["infeasible"] + series.counts["failed"]
        return [
            f"{series.cost:,.1f} ({series.commands:,})",
            f"{steps['alone_cost'].sum():,.1f} ({steps['alone_commands'].sum():,.0f})",
            f"{uncleared} ({(~steps['alone_cleared'].astype(bool)).sum()})",
            *(f"{figure:,.0f}" for figure in (seconds, seconds / runpp_s, peak_megabytes())),
        ]


def run() -> str:
    rows = [[name, *(in_child(1800, _measure, case) or ["–"] * 6)] for name, case in CASES.items()]
    costs = ["cost (commands)", "each step alone", "steps not cleared (alone)"]
    return markdown(["plan", *costs, "CPU seconds", "in `runpp` calls", "peak MB"], rows)
