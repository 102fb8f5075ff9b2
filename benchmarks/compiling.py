"""The first solve after an installation, which compiles the kernels, beside pandapower's first `runpp`."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import duration, markdown

_SCRIPT = """
import time
import pandapower as pp, pandas as pd, gridstep

def cpu_seconds(action):
    started = time.process_time()
    action()
    print(time.process_time() - started)

def feeder(farms):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20.0))
    for bus in pp.create_buses(net, farms, 20.0):
        pp.create_line_from_parameters(net, bus - 1, bus, 1.0, 0.1, 0.1, 0.0, max_i_ka=0.2)
        pp.create_sgen(net, bus, (9 + bus) / farms, sn_mva=(9 + bus) / farms)
    return net, pd.DataFrame({"element": "sgen", "index": net.sgen.index, "steps": "0/30/60/100"})

small, larger = feeder(2), feeder(9)
cpu_seconds(lambda: gridstep.solve(*small))
cpu_seconds(lambda: gridstep.solve(*larger))
cpu_seconds(lambda: pp.runpp(small[0], lightsim2grid=False))
"""
_CALLS = (
    "the first `gridstep.solve`, on three buses",
    "then one with nine farms, which needs the tree",
    "pandapower's first `runpp`, which compiles in every process",
)


def run() -> str:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        done = subprocess.run(
            [sys.executable, "-c", _SCRIPT], env=environment, check=True, capture_output=True
        )
    times = [float(word) for word in done.stdout.split()]
    rows = [
        (call, duration(time), f"{time / times[-1]:.1f}") for call, time in zip(_CALLS, times, strict=True)
    ]
    return markdown(("call", "CPU time", "over the first `runpp`"), rows)
