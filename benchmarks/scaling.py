"""How time and memory grow with the grid and with the number of stepwise units."""

from typing import NamedTuple

import pandas as pd

import gridstep
from benchmarks.common import (
    URBAN,
    duration,
    in_child,
    markdown,
    peak_megabytes,
    runpp_seconds,
    timed,
    urban,
    wind,
)
from gridstep.grid.controls.template import select_controls

_TIME_STEP = 19928
_HVMV = "1-HVMV-urban-all-1-no_sw"
_SECONDS = 600


class Case(NamedTuple):
    grid: str
    stepwise: int
    """The largest feed-ins among the controls move in steps, and the rest continuously."""
    units: int | None = None
    """How many of the largest sgens are controls; by default the wind farms."""
    taps: str = "none"


CASES = (
    Case(URBAN, 5),
    Case(URBAN, 22),
    Case("1-HV-mixed--1-no_sw", 48),
    Case(_HVMV, 85, taps="parallel ones together"),
    Case(_HVMV, 85, taps="each alone"),
    Case(_HVMV, 5, 200, "parallel ones together"),
    Case(_HVMV, 50, 200, "parallel ones together"),
    Case(_HVMV, 200, 200, "parallel ones together"),
    Case("1-MVLV-semiurb-all-2-no_sw", 200, 200),
)


def measure(case: Case) -> tuple[object, ...]:
    small = urban(_TIME_STEP)
    gridstep.solve(small, wind(small))  # loads the compiled code
    net = gridstep.load_grid(case.grid, time_step=_TIME_STEP, storage=False)
    chosen = net.sgen["p_mw"][wind(net)["index"]] if case.units is None else net.sgen["p_mw"]
    indices = chosen.nlargest(case.units or len(chosen)).index
    steps = ["0/30/60/100"] * case.stepwise + [None] * (len(indices) - case.stepwise)
    controls = pd.DataFrame({"element": "sgen", "index": indices, "steps": steps})
    if case.taps != "none":
        taps = select_controls(net, taps=True)
        controls = pd.concat([controls, taps.drop(columns="group") if case.taps == "each alone" else taps])

    seconds, result = timed(gridstep.solve, net, controls)
    megabytes, runpp = peak_megabytes(), runpp_seconds(net)
    gap = "" if result.gap is None else f"{100 * result.gap:.1f} %"
    sizes = f"{len(net.bus):,}", f"{case.stepwise} of {len(indices)}", case.taps
    outcome = f"{result.status}, {result.curtailed_mw:.3f} MW", gap
    return (
        f"`{case.grid}`",
        *sizes,
        *outcome,
        duration(seconds),
        f"{seconds / runpp:.0f}",
        f"{megabytes:.0f} MB",
    )


def run() -> str:
    rows = [in_child(_SECONDS, measure, case) or (f"`{case.grid}`", *[""] * 3, "no answer") for case in CASES]
    headers = (
        "grid",
        "buses",
        "stepwise units",
        "taps",
        "result",
        "gap",
        "time",
        "in `runpp` calls",
        "peak memory",
    )
    return markdown(headers, rows)
