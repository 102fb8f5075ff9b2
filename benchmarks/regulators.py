"""Solves with a regulator on every transformer, each answer carried out by `runpp(run_control=True)`."""

import copy
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import DiscreteTapControl

import gridstep
from benchmarks.common import keeps_limits, markdown, timed
from gridstep.grid.controls.template import select_controls
from gridstep.grid.profiles import profiles_of

_STEPS = 200
_BANDS_PU = {"1-MV-rural--2-sw": (1.025, 1.045), "1-HVMV-mixed-1.105-2-sw": (1.02, 1.045)}


def _regulated(net: Any, band: tuple[float, float]) -> Any:
    net = copy.deepcopy(net)
    net.trafo["tap_changer_type"] = "Ratio"  # SimBench leaves it empty, and then a tap changes nothing
    for index in net.trafo.index:
        DiscreteTapControl(net, index, *band)
    return net


def _congested(code: str, band: tuple[float, float]) -> Iterator[tuple[Any, Any]]:
    """A seeded draw from the tenth of the year with most generation, with regulators and held without."""
    base, profiles = (
        _regulated(gridstep.load_grid(code, time_step=0), band),
        profiles_of(gridstep.load_grid(code)),
    )
    drawn = np.random.default_rng(0).permutation(len(profiles))
    generation = profiles.absolute(drawn)["sgen", "p_mw"].sum(axis=1)
    for step in drawn[generation > np.quantile(generation, 0.9)].tolist():
        net = copy.deepcopy(base)
        for (element, column), values in profiles.absolute([step]).items():
            net[element][column] = values[0]
        pp.runpp(held := copy.deepcopy(net), run_control=True)
        if not keeps_limits(held):
            yield net, held


def run(steps: int = _STEPS) -> str:
    rows = []
    for code, band in _BANDS_PU.items():
        statuses, rejected, ratios = Counter[str](), 0, []
        for net, held in islice(_congested(code, band), steps):
            controls = select_controls(net, wind=True)
            plain_s = timed(gridstep.solve, held, controls, run_control=False)[0]
            seconds, result = timed(gridstep.solve, net, controls)
            statuses[result.status] += 1
            ratios.append(seconds / plain_s)
            if result.status == "solved":
                net.sgen.loc[result.setpoints["index"], "p_mw"] = result.setpoints["p_mw"].to_numpy()
                pp.runpp(net, run_control=True)
                rejected += not keeps_limits(net)
        counts = len(ratios), statuses["solved"], rejected
        rows.append((f"`{code}`", *counts, *(f"{r:.1f}" for r in np.quantile(ratios[1:], [0.5, 0.9]))))
    ratio = ("time over that without regulators: median", "90th percentile")
    return markdown(("grid", "congested steps", "solved", "rejected by `run_control`", *ratio), rows)
