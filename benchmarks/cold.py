"""A whole `gridstep solve` in a new process, beside a script that runs one power flow on the same grid."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandapower as pp

from benchmarks.common import URBAN, duration, markdown, median_seconds, urban

_TIME_STEP = 33091
_SCRIPT = "import sys, pandapower as pp; pp.runpp(pp.from_json(sys.argv[1]){})"


def _seconds(*arguments: str) -> float:
    command = [sys.executable, *arguments]
    return median_seconds(subprocess.run, command, check=True, capture_output=True, timeout=600, repeats=3)


def run() -> str:
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "grid.json")
        pp.to_json(urban(_TIME_STEP), file)
        script = _seconds("-c", _SCRIPT.format(""), file)
        times = {
            "script: import pandapower, read the JSON file, `runpp`": script,
            "the same with `numba=False`": _seconds("-c", _SCRIPT.format(", numba=False"), file),
            "`gridstep solve` on the JSON file": _seconds("-m", "gridstep", "solve", file),
            "`gridstep solve` on the cached SimBench code": _seconds(
                "-m", "gridstep", "solve", URBAN, "--time-step", str(_TIME_STEP), "--no-storage"
            ),
        }
    rows = [(name, duration(seconds), f"{seconds / script:.2f}") for name, seconds in times.items()]
    return markdown(("process", "time", "over the script's"), rows)
