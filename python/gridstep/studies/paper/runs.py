"""Every method on every case."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridstep.errors import InputError
from gridstep.grid.state import State
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.verdict import verdict
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch
from gridstep.optimise.rounding import two_step
from gridstep.optimise.scores import SCORES
from gridstep.result import Result
from gridstep.studies.paper.cases import Cases

METHODS = ("two-step", "deflation", "roundings", "refine", "auto", "exact")
DEFLATIONS = {score: "deflation" if score == "paper" else f"deflation ({score})" for score in SCORES}
"""For each score, the name of its runs."""
RAW_TWO_STEP = "raw two-step"

_OPTIONS = {method: Options(method) for method in METHODS} | {
    name: Options("deflation", score=score) for score, name in DEFLATIONS.items()
}
_COLUMNS = (
    *("time_step", "stepwise", "combinations", "method", "engine", "status", "curtailed_mw", "relaxed_mw"),
    *("seconds", "iterations", "unchanged_iterations", "message"),
)
_SAME_MW = 1e-6


@dataclass(frozen=True)
class PaperRuns:
    runs: pd.DataFrame
    """A row for each time step, count of stepwise farms, and method."""
    traces: dict[tuple[int, int, str], pd.Series]
    """For the same three, the curtailment at each iteration of a deflation."""


def run_study(
    cases: Cases,
    time_steps: Sequence[int],
    counts: Sequence[int],
    *,
    check: bool = False,
    advance: Callable[[int], None] = lambda _: None,
) -> PaperRuns:
    """`advance` hears of each finished case."""
    rows, traces = [], {}
    for count in counts:
        optimiser = cases.optimiser(count)
        # Untimed: the first call builds Ipopt's problem, and loads the compiled code.
        raw_two_step(optimiser, cases.state(time_steps[0]))
        for time_step in time_steps:
            state = cases.state(time_step)
            levels = optimiser.model.variables(state).candidates.counts
            case = {
                "time_step": time_step,
                "stepwise": count,
                "combinations": int(np.maximum(levels, 1).prod()),
                "engine": cases.engine,
            }
            for name, options in _OPTIONS.items():
                try:
                    started = time.monotonic()
                    result = verdict(
                        optimiser,
                        optimiser.run(state, options),
                        options,
                        started,
                        check=check,
                        remedies=False,
                    )
                except InputError as error:  # roundings refuses too many combinations
                    rows.append({**case, "method": name, "status": "refused", "message": str(error)})
                    continue
                rows.append({**case, "method": name, **_figures(result)})
                if options.method == "deflation":
                    traces[time_step, count, name] = trace = result.trace["cost"].iloc[1:]
                    rows[-1] |= _iterations(trace)
            rows.append({**case, "method": RAW_TWO_STEP, **raw_two_step(optimiser, state)})
            advance(1)
    runs = pd.DataFrame(rows, columns=list(_COLUMNS))
    return PaperRuns(runs.astype({"iterations": "Int64", "unchanged_iterations": "Int64"}), traces)


def _figures(result: Result) -> dict[str, Any]:
    return {
        "status": result.status,
        "curtailed_mw": result.curtailed_mw,
        "relaxed_mw": result.relaxed_cost,  # every price is 1
        "seconds": result.seconds,
        "message": None if result.status == "solved" else result.message,
    }


def _iterations(trace: pd.Series) -> dict[str, int]:
    changes = trace.diff().iloc[1:]
    return {"iterations": len(changes), "unchanged_iterations": int((changes.abs() < _SAME_MW).sum())}


def raw_two_step(optimiser: Optimiser, state: State) -> dict[str, Any]:
    """Round down Ipopt's point just as it comes, with no tolerance.

    An interior point leaves a farm that needs no curtailment a hair under its feed-in, so that farm drops
    a whole step. No method of gridstep does this; it is here to explain the paper's baseline.
    """
    started, model = time.monotonic(), optimiser.model
    problem = optimiser.pose(model.formulation(state), ipopt=True)
    controls = problem.variables
    optimum = problem.engine.relax(controls.candidates, problem.objective, controls.present)
    if optimum.status != "optimal":
        return {"status": optimum.status, "message": optimum.message}
    rounded = two_step(problem, Dispatch.unchecked(optimum.setting), "down", tolerance=0.0)
    return {
        "status": "solved" if rounded.feasible else "infeasible",
        "curtailed_mw": controls.curtailed_mw(rounded.setting),
        "relaxed_mw": controls.curtailed_mw(optimum.setting),
        "seconds": time.monotonic() - started,
    }
