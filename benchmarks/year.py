"""A year of quarter-hours optimised on two workers, beside a plain `runpp` loop that only simulates it."""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandapower as pp
import psutil

import gridstep
from benchmarks.common import URBAN, markdown
from gridstep.grid.profiles import profiles_of

METHODS = ("two-step", "deflation", "auto")
WORKERS = 2
RUNPP_SAMPLE = 1000
SAMPLE_EVERY_S = 0.5


class Run(NamedTuple):
    series: gridstep.SeriesResult
    seconds: float
    memory_mb: dict[str, list[float]]
    """Each process's resident memory, sampled from the first stored chunk to the last."""
    peak_mb: dict[str, float]


def runpp_loop(steps: range) -> float:
    """Seconds for all the steps, scaled up from a sample. Loading and compiling are left out."""
    net, profiles = (
        gridstep.load_grid(URBAN, time_step=0, storage=False),
        profiles_of(gridstep.load_grid(URBAN, storage=False)),
    )
    rows = np.linspace(steps[0], steps[-1], RUNPP_SAMPLE).round().astype(int)
    values = {key: columns for key, columns in profiles.absolute(rows).items() if columns.size}
    pp.runpp(net)
    started = time.perf_counter()
    for row in range(RUNPP_SAMPLE):
        for (element, column), columns in values.items():
            net[element][column] = columns[row]
        pp.runpp(net)
    return (time.perf_counter() - started) * len(steps) / RUNPP_SAMPLE


def run_series(method: str, steps: range, workers: int, folder: Path) -> Run:
    """The whole command, from the start of Python to its exit, without the report."""
    command = [sys.executable, "-m", "gridstep", "series", URBAN, "--no-storage", "--no-report"]
    command += ["--method", method, "--workers", str(workers), "--out", str(folder)]
    command += ["--time-steps", f"{steps.start}:{steps.stop}"]
    memory_mb, peak_mb, names = defaultdict(list), defaultdict(float), {}
    started = time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as main:
        while main.poll() is None:
            with suppress(psutil.Error):
                children = main.children()
                is_solving = (folder / "steps").exists() and bool(children)
                for process in (main, *children):
                    name = names.setdefault(process.pid, f"worker {len(names)}" if names else "main")
                    if rss_mb := process.memory_info().rss / 1e6:
                        peak_mb[name] = max(peak_mb[name], rss_mb)
                        memory_mb[name] += [rss_mb] * is_solving
            time.sleep(SAMPLE_EVERY_S)
    seconds = time.perf_counter() - started
    series = gridstep.open_series(folder)
    if not series.complete:
        sys.exit(f"the run with {method} stopped before its end")
    return Run(series, seconds, memory_mb, peak_mb)


def methods_table(runs: dict[str, Run], runpp_s: float) -> str:
    steps = {method: run.series.steps for method, run in runs.items()}
    cleared = {method: table["status"].isin(["solved", "uncongested"]) for method, table in steps.items()}
    by_all = np.logical_and.reduce(list(cleared.values()))
    rows = []
    for method, run in runs.items():
        mwh = steps[method]["curtailed_mw"] * steps[method]["hours"]
        energies = (f"{mwh[which].sum():,.1f}" for which in (cleared[method], by_all))
        counts = (f"{count:,}" for count in run.series.counts.values())
        rows.append([method, f"{run.seconds:,.0f}", f"{run.seconds / runpp_s:.2f}", *counts, *energies])
    statuses = list(next(iter(runs.values())).series.counts)
    energies = ["MWh in the steps it clears", "MWh in the steps all clear"]
    return markdown(["method", "seconds", "over the runpp loop", *statuses, *energies], rows)


def memory_table(runs: dict[str, Run]) -> str:
    rows = []
    for method, run in runs.items():
        for name, samples in run.memory_mb.items():
            medians = [np.median(part) if len(part) else np.nan for part in np.array_split(samples, 4)]
            sizes = (f"{mb:,.0f}" for mb in (run.peak_mb[name], *medians))
            rows.append([method, name, *sizes, f"{medians[3] - medians[1]:+.0f}"])
    quarters = [f"quarter {number}" for number in range(1, 5)]
    return markdown(["method", "process", "peak MB", *quarters, "growth from quarter 2 to 4"], rows)


def run(methods: Sequence[str] = METHODS) -> str:
    steps = range(len(profiles_of(gridstep.load_grid(URBAN, storage=False))))
    runpp_s = runpp_loop(steps)
    with tempfile.TemporaryDirectory() as scratch:
        # Fills numba's cache, as any earlier use of gridstep would have.
        run_series("auto", range(33091, 33092), 1, Path(scratch, "warm-up"))
        runs = {method: run_series(method, steps, WORKERS, Path(scratch, method)) for method in methods}
        loop = f"The `runpp` loop takes {runpp_s:,.0f} s ({RUNPP_SAMPLE:,} evenly spaced steps, scaled up)."
        return "\n\n".join([loop, methods_table(runs, runpp_s), memory_table(runs)])
