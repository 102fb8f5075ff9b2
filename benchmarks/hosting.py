"""The hosting capacity of every bus of a medium-voltage grid, beside bisection over `runpp`."""

import copy
from typing import Any

import numpy as np
import pandapower as pp

import gridstep
from benchmarks.common import duration, markdown, median_seconds, runpp_seconds, timed

_GRID, _TIME_STEP = "1-MV-rural--1-no_sw", 1000
_UP_TO_MW, _TO_WITHIN_MW = 64.0, 1e-3


def _holds(net: Any) -> bool:
    try:
        pp.runpp(net)
    except pp.LoadflowNotConverged:
        return False
    return bool(
        net.res_bus["vm_pu"].between(net.bus["min_vm_pu"] - 1e-6, net.bus["max_vm_pu"] + 1e-6).all()
        and all((net[f"res_{kind}"]["loading_percent"] <= 100.001).all() for kind in ("line", "trafo"))
    )


def _bisect(net: Any, buses: list[int]) -> list[float]:
    plant, found = pp.create_sgen(net, buses[0], 0.0), []
    for bus in buses:
        net.sgen.at[plant, "bus"], low, high = bus, 0.0, _UP_TO_MW
        while high - low > _TO_WITHIN_MW:
            net.sgen.at[plant, "p_mw"] = middle = (low + high) / 2
            low, high = (middle, high) if _holds(net) else (low, middle)
        found.append(low)
    return found


def run() -> str:
    net = gridstep.load_grid(_GRID, time_step=_TIME_STEP)
    ours, table = median_seconds(gridstep.hosting_capacity, net), gridstep.hosting_capacity(net)
    runpp_seconds(peer := copy.deepcopy(net))  # lets numba compile
    theirs, found = timed(_bisect, peer, table["bus"].tolist())
    difference_kw = 1e3 * np.abs(np.minimum(table["capacity_mw"], _UP_TO_MW) - found).max()
    row = (len(table), duration(ours), duration(theirs), f"{theirs / ours:.0f}", f"{difference_kw:.1f} kW")
    return markdown(("buses", "`hosting_capacity`", "bisection", "times faster", "largest difference"), [row])
