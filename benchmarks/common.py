"""The cases and the measuring that the benchmarks share."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import gridstep
from gridstep.grid.controls.template import select_controls
from gridstep.grid.profiles import profiles_of
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser

URBAN = "1-HV-urban--1-no_sw"
MEMORY_CAP_BYTES = 16 * 2**30


def urban(time_step: int) -> Any:
    return gridstep.load_grid(URBAN, time_step=time_step, storage=False)


def wind(net: Any, steps: str = "0/30/60/100") -> pd.DataFrame:
    return select_controls(net, wind=True, steps=steps)


def congested_steps(count: int, seed: int = 0) -> list[int]:
    """A seeded draw from the congested steps of the urban grid's year that can be cleared without steps."""
    net, profiles = urban(0), profiles_of(gridstep.load_grid(URBAN, storage=False))
    continuous = wind(net, "continuous")
    optimiser, solver = build_optimiser(net, continuous), gridstep.Solver(net, continuous)
    drawn = np.random.default_rng(seed).choice(len(profiles), 20 * count, replace=False)
    congested = drawn[optimiser.congested({**read_state(net), **profiles.absolute(drawn)})].tolist()
    solvable = (step for step in congested if solver.solve(urban(step), check=False).status == "solved")
    return [next(solvable) for _ in range(count)]


def timed(action: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    outcome = action(*arguments, **options)
    return time.perf_counter() - started, outcome


def median_seconds(action: Callable[..., Any], *arguments: Any, repeats: int = 5, **options: Any) -> float:
    """After one call to warm up."""
    action(*arguments, **options)
    return float(np.median([timed(action, *arguments, **options)[0] for _ in range(repeats)]))


def runpp_seconds(net: Any) -> float:
    """With pandapower's defaults, so with numba and, if it is installed, lightsim2grid."""
    return median_seconds(pp.runpp, net)


def keeps_limits(net: Any) -> bool:
    """By the results of its last power flow."""
    voltages = net.res_bus["vm_pu"]
    beyond = [voltages > net.bus["max_vm_pu"] + 1e-6, voltages < net.bus["min_vm_pu"] - 1e-6] + [
        net[f"res_{kind}"]["loading_percent"] > net[kind]["max_loading_percent"] + 1e-3
        for kind in ("line", "trafo")
    ]
    return not any(one.any() for one in beyond)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def peak_megabytes() -> float:
    """Of this process alone: `getrusage` would count its parent's before the exec."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def _child(pipe: Connection, action: Callable[..., Any], arguments: Sequence[Any]) -> None:
    if not 0 <= resource.getrlimit(resource.RLIMIT_DATA)[0] < MEMORY_CAP_BYTES:  # else it has a tighter cap
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP_BYTES, MEMORY_CAP_BYTES))
    pipe.send(action(*arguments))


def in_child(seconds: float, action: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a fresh process under a time and a memory limit. None if it crashes or runs out."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, action, arguments))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def duration(seconds: float) -> str:
    value, unit = (
        (seconds, "s")
        if seconds >= 1
        else (seconds * 1e3, "ms")
        if seconds >= 1e-3
        else (seconds * 1e6, "µs")
    )
    return f"{value:.3g} {unit}" if value < 999 else f"{value:,.0f} {unit}"


def markdown(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
