"""Compiling the numba kernels once, so that the workers find them in the cache."""

from functools import cache

import pandapower as pp
import pandas as pd

from gridstep.jobs.solver import solve


@cache
def compile_kernels() -> None:
    """Solve a congested grid of two buses. The kernels are the same for every grid."""
    net = pp.create_empty_network()
    station, farm = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, station)
    pp.create_line_from_parameters(net, station, farm, 1.0, 0.1, 0.1, 0.0, max_i_ka=0.1)
    pp.create_sgen(net, farm, 5.0, sn_mva=5.0)
    solve(
        net, pd.DataFrame({"element": ["sgen"], "index": [0], "steps": ["0/50/100"]}), "refine", check=False
    )
