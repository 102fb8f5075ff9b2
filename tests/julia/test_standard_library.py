"""Julia's own tests, with the Python power flow's answers for the shared cases. Any bare Julia will do."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gridstep.physics.julia.arrays import as_batch, grid_arguments, numbered
from julia_cases import NAMES, meaningful, shared_case

JULIA = os.environ.get("GRIDSTEP_TEST_JULIA") or shutil.which("julia")
ROOT = Path(__file__).parents[2]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not JULIA, reason="no julia on the PATH, and GRIDSTEP_TEST_JULIA is not set"),
]


def write_arrays(path, *arrays):
    with path.open("wb") as file:
        for array in map(np.asarray, arrays):
            file.write(" ".join([array.dtype.name, *map(str, array.shape[::-1])]).encode() + b"\n")
            file.write(array.tobytes())


def write_case(folder, case):
    engine, settings, outages = case.engine(), case.settings(80), case.outages()
    folder.mkdir()
    write_arrays(folder / "grid", *grid_arguments(case.network, case.wiring))
    write_arrays(folder / "point", *as_batch(case.point))
    write_arrays(folder / "flows", settings, engine.power_flows(settings))
    write_arrays(folder / "gradient", settings[0], engine.linearise(settings[0]).gradient)
    lists = numbered([o.branches for o in outages]), numbered([o.dead_buses for o in outages])
    write_arrays(
        folder / "outages", settings[0], *lists, meaningful(case, engine.outage_flows(settings[0], outages))
    )
    return folder


def run_tests(*arguments):
    command = [JULIA, "--startup-file=no", "--check-bounds=yes", ROOT / "julia/test/runtests.jl", *arguments]
    environment = os.environ | {"JULIA_NUM_THREADS": "2", "JULIA_LOAD_PATH": "@stdlib"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1200)


def test_julias_tests_pass_and_agree_with_python(tmp_path):
    run = run_tests(*(write_case(tmp_path / name, shared_case(name)) for name in NAMES))
    print(run.stdout)
    assert run.returncode == 0, run.stderr
