"""A tiny congested grid, and its best steps by `runpp` alone."""

from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd

from gridstep.core.limits import VM_TOLERANCE_PU
from gridstep.grid.internals import Net, run_power_flow, working_copy

_STEPS_PERCENT = (0, 30, 60, 100)
_FEED_IN_MW = (8.0, 6.0, 3.0)
MAX_VM_PU = 1.05


def sample_grid() -> tuple[Net, pd.DataFrame]:
    """Three wind farms on a cable behind a Dyn5 transformer, with overvoltage, and their controls."""
    net = pp.create_empty_network()
    top = pp.create_bus(net, 110.0)
    buses = pp.create_buses(net, len(_FEED_IN_MW) + 1, 20.0, min_vm_pu=0.9, max_vm_pu=MAX_VM_PU)
    pp.create_ext_grid(net, top, vm_pu=1.02)
    pp.create_transformer(net, top, buses[0], "40 MVA 110/20 kV")
    for start, end, p_mw in zip(buses[:-1], buses[1:], _FEED_IN_MW, strict=True):
        pp.create_line(net, start, end, 5.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
        pp.create_load(net, end, 0.5, 0.1)
        pp.create_sgen(net, end, p_mw, sn_mva=p_mw)
    steps = "/".join(map(str, _STEPS_PERCENT))
    return net, pd.DataFrame({"element": "sgen", "index": net.sgen.index, "steps": steps})


def least_curtailment_mw(net: Net) -> float:
    """Try every combination of steps, the cheapest first."""
    net, feed_in_mw = working_copy(net), np.array(_FEED_IN_MW)
    combinations = feed_in_mw * list(product(_STEPS_PERCENT, repeat=len(feed_in_mw))) / 100
    for p_mw in sorted(combinations, key=sum, reverse=True):
        net.sgen["p_mw"] = p_mw
        if (
            run_power_flow(net)
            and net.res_bus["vm_pu"].max() <= MAX_VM_PU + VM_TOLERANCE_PU
            and net.res_line["loading_percent"].max() <= 100
        ):
            return float((feed_in_mw - p_mw).sum())
    return np.nan
