"""`gridstep doctor` on a sound installation, and on ones that are made to fail."""

import json
import subprocess
import sys

import pytest

from gridstep.cli import main
from gridstep.doctor import checks, versions
from gridstep.physics.embedded.engine import EmbeddedEngine
from gridstep_bridge import runtime
from julia_stack import needs_julia


@pytest.fixture
def doctor(monkeypatch, capsys):
    """Runs it as if Julia were not installed, and returns the exit status and the outcomes."""
    monkeypatch.setattr(runtime, "missing", lambda: "it needs juliacall")

    def run():
        with pytest.raises(SystemExit) as ended:
            main(["doctor", "--json"])
        report = json.loads(capsys.readouterr().out)
        assert report["versions"]["pandapower"].startswith("3.")
        return ended.value.code, [check["outcome"] for check in report["checks"]]

    return run


def test_a_missing_julia_is_no_fault(doctor):
    assert doctor() == (0, ["ok", "ok", "ok", "absent"])
    assert versions.julia_versions() == {}


@pytest.mark.long
def test_a_wrong_power_flow_is_found(doctor, monkeypatch):
    flows = EmbeddedEngine.power_flows
    monkeypatch.setattr(EmbeddedEngine, "power_flows", lambda *arguments: flows(*arguments) + 1e-6)
    status, outcomes = doctor()
    assert (status, outcomes[0]) == (1, "wrong")


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_wrong_optimum_is_found(doctor, monkeypatch, factor):
    relax = EmbeddedEngine.relax

    def wrong(*arguments):
        optimum = relax(*arguments)
        return optimum._replace(setting=optimum.setting * factor)

    monkeypatch.setattr(EmbeddedEngine, "relax", wrong)
    status, outcomes = doctor()
    assert (status, outcomes[:2]) == (1, ["ok", "wrong"])


def test_steps_that_are_not_the_best_are_found(doctor, monkeypatch):
    solve = checks.solve
    monkeypatch.setattr(
        checks, "solve", lambda net, table, *more: solve(net, table.assign(steps="0/100"), *more)
    )
    assert doctor() == (1, ["ok", "ok", "wrong", "absent"])


def test_a_library_that_does_not_load_is_a_finding(doctor, monkeypatch):
    monkeypatch.setitem(sys.modules, "gridstep.physics.embedded.nlp", None)
    status, outcomes = doctor()
    assert (status, outcomes[:2]) == (1, ["ok", "broken"])


@needs_julia
@pytest.mark.slow
def test_both_engines_pass():
    command = [sys.executable, "-m", "gridstep", "doctor", "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [check["outcome"] for check in report["checks"]] == ["ok"] * 6
    assert report["versions"]["PowerModels.jl"].startswith("0.")
    assert report["versions"]["Julia's Ipopt"].startswith("3.")
