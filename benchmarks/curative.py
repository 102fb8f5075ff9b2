"""N-1 on the paper's grid with curative farms, beside the preventive solve of the same outages."""

import time
from typing import Any

import pandas as pd

import gridstep
from benchmarks.common import duration, markdown, urban, wind
from gridstep.grid.controls.template import select_controls

_CASES = ((33091, False, 1), (10125, True, 1), (19928, False, 2))
"""The time step, whether taps move (beforehand only), and every how many farms one is curative."""
_LIMITS = {"temporary_loading_percent": 150}


def _solve(net: Any, controls: pd.DataFrame, check: bool) -> tuple[float, gridstep.Result]:
    started = time.process_time()
    result = gridstep.solve(net, controls, contingencies="lines", outage_limits=_LIMITS, check=check)
    if result.status != "solved":
        raise SystemExit(result.message)
    return time.process_time() - started, result


def run() -> str:
    rows = []
    for time_step, with_taps, every in _CASES:
        net = urban(time_step)
        farms, taps = wind(net), select_controls(net, taps=True)[: None if with_taps else 0]
        chosen = farms.index % every == 0
        tables = [pd.concat([farms.assign(curative=curative), taps]) for curative in (False, chosen)]
        _solve(net, tables[0], False)  # loads the compiled code
        (before, preventive), (after, result) = (_solve(net, table, True) for table in tables)
        unchecked = [_solve(net, table, False)[0] for table in tables]
        powers = preventive.curtailed_mw, result.curtailed_mw, preventive.curtailed_mw - result.curtailed_mw
        rows.append(
            (
                *(time_step, "yes" if with_taps else "no", chosen.sum()),
                *(f"{mw:.2f} MW" for mw in powers),
                f"{result.playbook['outage'].nunique()}, up to {result.outages['curative_mw'].max():.1f} MW",
                *(duration(after), f"{after / before:.2f}", f"{unchecked[1] / unchecked[0]:.2f}"),
            )
        )
    headers = ("time step", "taps", "curative farms", "preventive only", "with curative", "saved")
    return markdown((*headers, "outages with moves", "time", "ratio", "ratio without the check"), rows)
