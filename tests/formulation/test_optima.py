"""Raising, balance, losses and generator costs, against brute force with `runpp` and SciPy."""

import json

import pandapower as pp
import pytest

import gridstep
from formulation.jobs import JOBS, losses_mw
from grids import ENGINES, applied
from gridstep.cli import main
from gridstep.optimise import auto

_EVERYDAY = {"raising_in_steps", "volt_var", "costs_with_taps"}
NAMES = [pytest.param(name, marks=[] if name in _EVERYDAY else pytest.mark.slow) for name in JOBS]
SEEDS = [0, pytest.param(1, marks=pytest.mark.slow)]
_FLAGS = {"max_loading_percent": "--outage-max-loading", "max_vm_pu": "--outage-max-vm"}


def solved(job, **more):
    """The result, once `runpp` has shown that its set points hold and that its figures are theirs."""
    if job.grid_costs:
        result = gridstep.minimize_cost(job.net, controls=job.controls, **job.options, **more)
    else:
        result = gridstep.solve(job.net, job.controls, **job.options, **more)
    assert result.status == "solved", result.message
    after = applied(job.net, result)
    cost, margins = job.cost_and_margins(after)
    assert margins.min() > -2e-5
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert result.losses_mw == pytest.approx(losses_mw(after), abs=1e-6)
    if not job.grid_costs:
        moves = job.moves(after)[[knob.column == "p_mw" for knob in job.knobs]]
        assert result.raised_mw == pytest.approx(moves[moves > 0].sum(), abs=1e-9)
        assert result.curtailed_mw == pytest.approx(-moves[moves < 0].sum(), abs=1e-9)
    if job.options.get("balanced"):
        assert job.imbalance_mw(after) == pytest.approx(0, abs=1e-5)
    return result


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["auto", "auto by search", "refine", "exact"])
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", NAMES)
def test_our_methods_find_the_optimum(name, seed, method, engine, monkeypatch):
    if method != "auto":
        monkeypatch.setattr(auto, "_FEW_COMBINATIONS", 1)
        monkeypatch.setattr(auto, "_FEW_COMBINATIONS_BESIDE_CONTINUOUS", 1)
    job = JOBS[name](seed)
    result = solved(job, method=method.split()[0], engine=engine)
    assert result.cost == pytest.approx(job.optimum, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["two-step", "deflation", "roundings"])
@pytest.mark.parametrize("name", NAMES)
def test_the_papers_methods_keep_the_limits_and_never_beat_brute_force(name, method, engine):
    job = JOBS[name](0)
    assert solved(job, method=method, engine=engine).cost >= job.optimum * (1 - 1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_command_line_finds_the_optimum_from_files(name, tmp_path, monkeypatch, capfd):
    job, options = JOBS[name](0), JOBS[name](0).options
    monkeypatch.chdir(tmp_path)
    pp.to_json(job.net, "grid.json")
    job.controls.to_csv("controls.csv", index=False)
    line = ["opf" if job.grid_costs else "solve", "grid.json", "--controls", "controls.csv"]
    line += ["--balanced"] * options.get("balanced", False)
    line += [f"--loss-price={options['loss_price']}"] if "loss_price" in options else []
    line += [f"--contingencies={element}:{index}" for element, index in options.get("contingencies", ())]
    line += [f"{_FLAGS[limit]}={value}" for limit, value in options.get("outage_limits", {}).items()]
    with pytest.raises(SystemExit) as end:
        main([*line, "--json", "--report", "report.html"])
    assert end.value.code == 0
    assert json.loads(capfd.readouterr().out)["cost"] == pytest.approx(job.optimum, rel=1e-4)
    assert "Solved" in (tmp_path / "report.html").read_text(encoding="utf-8")
