"""The two engines side by side, cold and warm, in CPU time."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import gridstep
from benchmarks.common import URBAN, congested_steps, duration, geometric_mean, markdown, urban, wind
from benchmarks.speed import BATCH, STEPS, batch_run
from gridstep.choices import ENGINES
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep_bridge import runtime

_COLD_TIME_STEP = "33091"
_COLD_RUNS = 3


def cpu_timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.process_time()
    outcome = action(*arguments, **options)
    return time.process_time() - started, outcome


def _command_seconds(engine: str, method: str) -> float:
    command = [
        sys.executable,
        "-m",
        "gridstep",
        "solve",
        URBAN,
        "--time-step",
        _COLD_TIME_STEP,
        "--no-storage",
    ]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([*command, "--method", method, "--engine", engine], check=True, capture_output=True)
    return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


def _cold(method: str) -> list[float]:
    runs = [[_command_seconds(engine, method) for engine in ENGINES] for _ in range(_COLD_RUNS)]
    return list(np.median(runs, axis=0))


def _warm(nets: list[Any], method: str, **options: str) -> list[float]:
    """The engines take turns on each net. The first net only warms them."""
    solvers = [gridstep.Solver(nets[0], wind(nets[0]), engine) for engine in ENGINES]
    runs = [[cpu_timed(s.solve, net, method, check=False, **options)[0] for s in solvers] for net in nets]
    return [geometric_mean(column) for column in zip(*runs[1:], strict=True)]


def _flow_seconds(net: Any, engine: str) -> float:
    optimiser, settings = build_optimiser(net, wind(net), engine), batch_run(net, engine)[1]
    optimiser.engine.load(optimiser.model.point(read_state(net)))
    return float(np.median([cpu_timed(optimiser.engine.power_flows, settings)[0] for _ in range(9)])) / BATCH


def run() -> str | None:
    if runtime.missing():
        return None
    nets = [urban(step) for step in congested_steps(STEPS + 1)]
    times = {  # the warm rows come first, so that whatever has to be compiled is on disk for the cold ones
        "warm: batched power flow, per flow": [_flow_seconds(nets[0], engine) for engine in ENGINES],
        "warm: `auto`": _warm(nets, "auto"),
        "warm: `exact`": _warm(nets, "exact"),
        "warm: `two-step`, by Ipopt": _warm(nets, "two-step", relaxation="ipopt"),
        "warm: `deflation`, by Ipopt": _warm(nets, "deflation", relaxation="ipopt"),
        "cold: `gridstep solve`": _cold("auto"),
        "cold: `gridstep solve --method deflation`": _cold("deflation"),
    }
    rows = [(name, duration(a), duration(b), f"{b / a:.2f}") for name, (a, b) in times.items()]
    return markdown(("", "embedded", "Julia", "Julia over embedded"), rows)
