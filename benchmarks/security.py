"""N-1 on the paper's grid, beside pandapower's check of the same outages."""

import copy

import pandas as pd
from pandapower.contingency import run_contingency

import gridstep
from benchmarks.common import duration, markdown, runpp_seconds, timed, urban, wind
from gridstep.grid.controls.template import select_controls

_CASES = ((33091, False), (19928, False), (33091, True), (10125, True))


def run() -> str:
    rows = []
    for time_step, with_taps in _CASES:
        net = urban(time_step)
        controls = pd.concat([wind(net), select_controls(net, taps=True)]) if with_taps else wind(net)
        gridstep.solve(net, controls)  # loads the compiled code
        seconds, result = timed(gridstep.solve, net, controls, contingencies="lines")
        after = copy.deepcopy(net)
        result.apply(after)
        runpp_seconds(after)
        theirs = timed(run_contingency, after, {"line": {"index": after.line.index.to_numpy()}})[0]
        secure = (
            (after.res_bus["max_vm_pu"] <= after.bus["max_vm_pu"] + 1e-6).all()
            and (after.res_bus["min_vm_pu"] >= after.bus["min_vm_pu"] - 1e-6).all()
            and all(
                (
                    after[f"res_{kind}"]["max_loading_percent"] <= after[kind]["max_loading_percent"] + 1e-3
                ).all()
                for kind in ("line", "trafo")
            )
        )
        outcome = f"{result.status}, {result.curtailed_mw:.2f} MW"
        binding = f"{result.outages['binding'].sum()} of {len(result.outages)}"
        times = duration(seconds), duration(theirs), f"{seconds / theirs:.2f}"
        rows.append(
            (time_step, "yes" if with_taps else "no", outcome, binding, *times, "yes" if secure else "no")
        )
    headers = ("time step", "taps", "result", "outages that bind", "`solve`", "`run_contingency`", "ratio")
    return markdown((*headers, "it finds the grid secure"), rows)
