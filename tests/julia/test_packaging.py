"""What holds without Julia: the wheel, the declared versions, and the message that says what to install."""

import json
import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

import gridstep
from grids import feeder, wind
from gridstep_bridge import runtime
from gridstep_bridge.arguments import describe

ROOT = Path(__file__).parents[2]


def julia_files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.jl")}


def requested(folder):
    return json.loads((folder / "juliapkg.json").read_text())["packages"]


def requested_package(folder):
    return (folder / requested(folder)["GridStep"]["path"]).resolve()


def test_the_sources_are_found_in_an_unpacked_wheel(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    command = [sys.executable, "-c", "from gridstep_bridge import runtime; print(runtime.sources())"]
    found = Path(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(site)}, text=True).strip()
    )
    assert found.is_relative_to(site.resolve())
    assert julia_files(found.parent) == julia_files(ROOT / "julia")
    assert requested_package(site / "gridstep_bridge") == found.parent  # juliapkg looks one folder deep
    assert (found.parent / "Project.toml").is_file()


def test_the_sources_are_found_as_installed():
    assert (runtime.sources() / "GridStep.jl").is_file()


def test_juliapkg_asks_for_what_the_julia_project_allows():
    project = tomllib.loads((ROOT / "julia/Project.toml").read_text())
    bridge = ROOT / "bridge/gridstep_bridge"
    packages = requested(bridge)
    assert requested_package(bridge) == (ROOT / "julia").resolve()
    uuids = {name: package["uuid"] for name, package in packages.items()}
    assert uuids == tomllib.loads((ROOT / "Project.toml").read_text())["deps"]
    assert packages.pop("GridStep")["uuid"] == project["uuid"]
    assert packages.keys() == project["weakdeps"].keys() - {
        "MathOptInterface",
        "PrecompileTools",
        "PythonCall",
    }
    for name, package in packages.items():
        assert (package["uuid"], package["version"]) == (project["weakdeps"][name], project["compat"][name])


def test_without_juliacall_the_engine_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "juliacall", None)
    monkeypatch.setattr(runtime, "_RUNTIME", runtime._Runtime())
    net = feeder()
    with pytest.raises(gridstep.EngineError, match=r"pip install .*\[julia\]"):
        gridstep.solve(net, wind(net), engine="julia")


def test_a_failed_start_names_its_cause_and_is_not_tried_again(tmp_path):
    (tmp_path / "juliacall.py").write_text("print('resolving'); raise OSError('no libjulia here')")
    script = """
from gridstep_bridge import runtime
for _ in range(2):
    try:
        runtime.call("kept_count")
    except runtime.JuliaFailure as failure:
        print(failure)
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["Julia could not start: OSError: no libjulia here"] * 2
    assert done.stderr.count("resolving") == 1


def test_arrays_are_lent_and_never_copied():
    values = np.zeros((2, 3))
    assert list(describe([values])[0][2:]) == [values.ctypes.data, 2, 3, 2]
    for unfit in (values.T, values.astype(np.float32)):
        with pytest.raises(TypeError, match="C-contiguous"):
            describe([unfit])
