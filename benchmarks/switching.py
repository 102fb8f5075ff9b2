"""Switching before curtailing on a medium-voltage grid, beside `runpp` on the same net."""

import statistics
import time
import timeit
from functools import partial

import pandapower as pp

import gridstep
from benchmarks.common import duration, markdown
from gridstep.grid.controls.template import select_controls

_GRID, _STEPS = "1-MV-rural--2-sw", "0/30/60/100"
_TIME_STEPS = (9524, 19047, 19886)


def run() -> str:
    rows = []
    for time_step in _TIME_STEPS:
        net = gridstep.load_grid(_GRID, time_step=time_step)
        peer = statistics.median(
            timeit.repeat(partial(pp.runpp, net), timer=time.process_time, number=1, repeat=9)
        )
        for units, radial in (("wind", False), ("wind", True), ("sgens", True)):
            controls = select_controls(net, steps=_STEPS, switches=True, **{units: True})
            if not rows:
                gridstep.solve(net, controls)  # loads the compiled code
            started = time.process_time()
            result = gridstep.solve(net, controls, radial=radial)
            seconds = time.process_time() - started
            case = time_step, (controls["element"] == "sgen").sum(), "yes" if radial else "no"
            before = "not cleared" if result.unswitched_cost is None else f"{result.unswitched_cost:.3f}"
            after = f"{result.curtailed_mw:.3f}" if result.status == "solved" else result.status
            found = before, after, len(result.switching), result.topology_search
            rows.append((*case, *found, duration(seconds), f"{seconds / peer:.0f}"))
    headers = ("time step", "stepwise units", "radial", "MW without switching", "MW with it", "operations")
    return markdown((*headers, "search", "`solve`", "in `runpp` calls"), rows)
