"""Grids in which every static generator moves in steps: the time, the time limit, and the growth."""

from typing import Any, NamedTuple

import pandas as pd

import gridstep
from benchmarks.common import duration, in_child, markdown, peak_megabytes, runpp_seconds, timed, urban, wind
from gridstep.choices import METHODS

_SECONDS = 600
_BOUND_SECONDS = 25
_TIME_LIMIT = 2.0
_UNITS = (100, 300, 600, 956)


class Step(NamedTuple):
    grid: str
    time_step: int
    released_mw: float
    """What 5d04e04 curtails; on the last grid, when it is stopped after 60 s."""

    def load(self, units: int | None = None) -> tuple[Any, pd.DataFrame]:
        """The net, and its largest generators as controls; by default all that feed in."""
        net = gridstep.load_grid(self.grid, time_step=self.time_step, storage=False)
        feeding = net.sgen["p_mw"][net.sgen["p_mw"] > 0]
        largest = feeding.nlargest(units or len(feeding)).index.sort_values()
        return net, pd.DataFrame({"element": "sgen", "index": largest, "steps": "0/30/60/100"})


URBAN, MIXED, RURAL = STEPS = (
    Step("1-HV-urban--2-no_sw", 20012, 588.933),
    Step("1-HV-mixed--2-no_sw", 19820, 292.654),
    Step("1-MVLV-rural-all-2-no_sw", 19822, 5.035),
)


def _load_kernels() -> None:
    small = urban(19928)
    gridstep.solve(small, wind(small))


def _percent(share: float | None) -> str:
    return "" if share is None else f"{100 * share:.2f} %"


def whole_solve(step: Step) -> list[str]:
    _load_kernels()
    net, controls = step.load()
    seconds, result = timed(gridstep.solve, net, controls)
    megabytes, runpp = peak_megabytes(), runpp_seconds(net)
    return [
        f"`{step.grid}`, {step.time_step}",
        f"{len(net.bus):,}, {len(controls)}",
        f"{result.status}, {result.curtailed_mw:.3f} MW",
        f"{100 * (result.curtailed_mw / step.released_mw - 1):+.2f} %",
        _percent(result.gap),
        duration(seconds),
        f"**{seconds / runpp:.0f}**",
        f"{megabytes:.0f} MB",
    ]


def sized_solve(net: Any, controls: pd.DataFrame) -> list[str]:
    _load_kernels()
    seconds, result = timed(gridstep.solve, net, controls)
    megabytes, runpp = peak_megabytes(), runpp_seconds(net)
    outcome = f"{result.status}, {result.curtailed_mw:.3f} MW", _percent(result.gap)
    return [str(len(controls)), *outcome, duration(seconds), f"{seconds / runpp:.0f}", f"{megabytes:.0f} MB"]


def _growth_rows() -> list[list[str]]:
    """The units that are no controls are held at the answer for all, so that the grid can be cleared."""
    answer, rows = gridstep.solve(*RURAL.load(), check=False).setpoints, []
    for units in _UNITS:
        net, controls = RURAL.load(units)
        held = answer[~answer["index"].isin(controls["index"])]
        net.sgen.loc[held["index"], ["p_mw", "q_mvar"]] = held[["p_mw", "q_mvar"]].to_numpy()
        rows.append(in_child(_SECONDS, sized_solve, net, controls) or [str(units), "no answer"])
    return rows


def _time_limit_rows() -> list[list[str]]:
    net, controls = RURAL.load()
    solver, rows = gridstep.Solver(net, controls), []
    for method, limit in [*((m, _TIME_LIMIT) for m in METHODS if m != "roundings"), ("auto", 0.5)]:
        seconds, result = timed(solver.solve, net, method, check=False, time_limit=limit)
        outcome = f"{result.status}, {result.curtailed_mw:.3f} MW", "yes" if result.timed_out else "no"
        rows.append([f"`{method}`", duration(limit), duration(seconds), *outcome])
    return rows


def _lower_bound() -> str:
    result = gridstep.solve(*URBAN.load(), lower_bound=True, time_limit=_BOUND_SECONDS)
    assert result.lower_bound is not None
    return (
        f"On `{URBAN.grid}` the [lower bound](bounds.md) stands at {result.lower_bound:.3f} MW after "
        f"{duration(result.seconds)}, {_percent(1 - result.lower_bound / result.cost)} below the answer."
    )


def run() -> str:
    _load_kernels()
    for step in STEPS:
        step.load()  # the first load fills the cache, and takes more memory than any solve
    whole = [in_child(_SECONDS, whole_solve, step) or [f"`{step.grid}`", "", "no answer"] for step in STEPS]
    headers = ["grid, time step", "buses, units", "result", "over the released answer", "gap", "time"]
    sizes = ["result", "gap", "time", "in `runpp` calls", "peak memory"]
    return "\n\n".join(
        [
            markdown([*headers, "in `runpp` calls", "peak memory"], whole),
            _lower_bound(),
            markdown(["units on the rural grid", *sizes], _growth_rows()),
            markdown(["method", "`time_limit`", "time", "result", "timed out"], _time_limit_rows()),
        ]
    )
