"""The methods and the batched power flow beside their peers, on the paper's grid with 22 stepwise farms."""

from typing import Any

import numpy as np

import gridstep
from benchmarks import peers
from benchmarks.common import (
    congested_steps,
    duration,
    geometric_mean,
    in_child,
    markdown,
    median_seconds,
    runpp_seconds,
    timed,
    urban,
    wind,
)
from gridstep.core.arrays import Floats
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser

STEPS = 20
BATCH = 1024


def kept_solver_runs(
    nets: list[Any], method: str, steps: str = "0/30/60/100", engine: str = "embedded", **options: Any
) -> list[tuple[float, float]]:
    """Seconds and MW for each net but the first, which builds and warms the solver."""
    solver = gridstep.Solver(nets[0], wind(nets[0], steps), engine)
    runs = [timed(solver.solve, net, method, check=False, **options) for net in nets]
    return [(seconds, r.curtailed_mw if r.status == "solved" else np.inf) for seconds, r in runs[1:]]


def batch_run(net: Any, engine: str = "embedded") -> tuple[float, Floats, Floats]:
    """Seconds for a batch in which every farm is on a random step, its settings and its highest voltages."""
    optimiser, state = build_optimiser(net, wind(net), engine), read_state(net)
    random, model = np.random.default_rng(0), optimiser.model
    levels = model.variables(state).candidates.levels
    settings = np.column_stack([random.choice(row[~np.isnan(row)], BATCH) for row in levels])
    optimiser.engine.load(model.point(state))
    vm = optimiser.engine.power_flows(settings)[:, : model.network.bus_count]
    return median_seconds(optimiser.engine.power_flows, settings), settings, vm.max(axis=1)


def _row(name: str, peer: str, ours: list[Any], theirs: list[Any]) -> list[str]:
    """Over the cases that the peer got through."""
    pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if b and np.isfinite(b[0])]
    mine, other = (geometric_mean(pair[side][0] for pair in pairs) for side in (0, 1))
    above = [a[1] / b[1] - 1 for a, b in pairs if b[1] and b[1] > 1e-3]
    quality = f"{100 * min(above):+.3f} to {100 * max(above):+.3f} % on {len(above)} cases" if above else ""
    return [name, duration(mine), peer, duration(other), f"**{other / mine:,.1f}**", quality]


def run(count: int = STEPS) -> str:
    warm_up, *steps = congested_steps(count + 1)
    nets = [urban(step) for step in (warm_up, *steps)]
    ours = {
        method: kept_solver_runs(nets, method)
        for method in ("auto", "exact", "refine", "deflation", "two-step")
    }
    relaxed = kept_solver_runs(nets, "auto", "continuous")
    runopp = [peers.runopp(net) for net in nets][1:]
    runpp = [(runpp_seconds(net), None) for net in nets[1:]]
    batches, lightsim, grid_model = [], [], []
    for net in nets[1:]:
        seconds, settings, highest = batch_run(net)
        batches.append((seconds / BATCH, None))
        for peer, runs in ((peers.lightsim_batch, lightsim), (peers.grid_model_batch, grid_model)):
            their_seconds, their_highest = peer(net, settings)
            np.testing.assert_allclose(highest, their_highest, atol=1e-7)
            runs.append((their_seconds / BATCH, None))
    bonmin = [in_child(2 * peers.BONMIN_SECONDS, peers.bonmin, step) for step in steps]

    rows = [
        _row("`auto`", "Bonmin B-BB", ours["auto"], bonmin),
        _row("`exact`", "Bonmin B-BB", ours["exact"], bonmin),
        _row("`refine`", "Bonmin B-BB", ours["refine"], bonmin),
        _row("`deflation`", "one `runpp`", ours["deflation"], runpp),
        _row("`two-step`", "one `runpp`", ours["two-step"], runpp),
        _row("relaxed OPF", "`runopp`", relaxed, runopp),
        _row("batched power flow, per flow", "lightsim2grid, KLU", batches, lightsim),
        _row("batched power flow, per flow", "power-grid-model", batches, grid_model),
    ]
    crashed, stopped = bonmin.count(None), sum(run[0] >= peers.BONMIN_SECONDS for run in bonmin if run)
    failed = sum(mw is None for _, mw in runopp)
    headers = ("ours", "time", "peer", "its time", "times faster", "our MW over the peer's")
    return (
        f"{markdown(headers, rows)}\n\nTime steps: {', '.join(map(str, sorted(steps)))}.\n"
        f"Bonmin crashed on {crashed} and was stopped at {peers.BONMIN_SECONDS} s on {stopped}; "
        f"`runopp` did not converge on {failed}."
    )
