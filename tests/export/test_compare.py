"""`gridstep compare`, and the exported file in PowerModels itself."""

import json
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import feeder, wind
from gridstep.cli import main
from gridstep.jobs.export.costs import CostCase
from gridstep.jobs.export.curtailment import CurtailmentCase
from gridstep.studies.compare import compare
from gridstep_bridge import runtime
from julia_stack import needs_julia
from pglib import load_case, published


def in_julia(test):
    return needs_julia(pytest.mark.slow(test))


def rows_of(case):
    return {row.formulation: row for row in compare(case)}


def test_without_julia_it_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setattr(runtime, "missing", lambda: "it needs juliacall")
    with pytest.raises(SystemExit, match="1"):
        main(["compare", "1-HV-urban--1-no_sw"])
    assert "needs juliacall" in capsys.readouterr().err


@in_julia
def test_the_command_prints_json_and_nothing_else(tmp_path):
    pp.to_json(feeder(), tmp_path / "grid.json")
    command = [sys.executable, "-m", "gridstep", "compare", tmp_path / "grid.json", "--json"]
    rows = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["formulations"]
    assert [row["formulation"] for row in rows] == ["ACP", "ACR", "SOC", "QC", "LPAC", "DC"]
    assert rows[0]["survives"]
    assert rows[-1]["reason"].startswith("bus 4 at 1.0699 pu")  # DC sees no voltages


@in_julia
@pytest.mark.parametrize("case", ["case14_ieee", "case30_ieee", "case118_ieee"])
def test_the_objectives_and_gaps_are_those_that_pglib_publishes(case):
    rows = rows_of(CostCase(load_case(case), apparent_power=True))
    for name, column in (("ACP", "AC ("), ("ACR", "AC ("), ("DC", "DC (")):
        assert rows[name].objective == pytest.approx(published(case, column), rel=1e-4)
    for name in ("SOC", "QC"):
        gap_percent = 100 * (1 - rows[name].objective / rows["ACP"].objective)
        assert gap_percent == pytest.approx(published(case, f"{name} Gap"), abs=0.011)
    assert [name for name, row in rows.items() if row.survives] == ["ACP", "ACR"]


@in_julia
@pytest.mark.parametrize("apparent_power", [False, True])
@pytest.mark.parametrize("max_i_ka", [0.6, 0.2])
def test_the_exact_formulations_meet_the_relaxed_cost_and_the_relaxations_stay_below(
    max_i_ka, apparent_power
):
    net = feeder(max_i_ka=max_i_ka, shift_degree=150)
    net.sgen["q_mvar"] = 0.2 * net.sgen.p_mw  # a free power factor would be much cheaper
    free = pd.DataFrame({"element": ["load"], "index": [2], "min_q_mvar": -0.2, "max_q_mvar": 0.3})
    controls = pd.concat([wind(net), free], ignore_index=True)
    relaxed = gridstep.solve(net, controls, apparent_power=apparent_power).relaxed_cost
    rows = rows_of(CurtailmentCase(net, controls, apparent_power))
    for name in ("ACP", "ACR"):
        assert rows[name].objective == pytest.approx(relaxed, abs=1e-3)
        assert rows[name].survives
    assert rows["SOC"].objective - 1e-4 <= rows["QC"].objective <= relaxed + 1e-3
    assert rows["LPAC"].status == rows["DC"].status == "optimal"


@in_julia
def test_a_formulation_without_an_answer_has_a_row_with_the_reason():
    net = feeder(max_vm_pu=1.0)
    case = CurtailmentCase(net, wind(net))
    rows = rows_of(case)
    assert (rows["ACP"].status, rows["ACP"].objective) == ("infeasible", None)
    assert rows["DC"].status == "optimal"
    del case.data["branch"]["1"]["br_x"]
    assert all(row.status == "failed" and "br_x" in row.reason for row in compare(case))


@in_julia
def test_powermodels_reads_and_solves_the_file_by_itself(tmp_path):
    net = feeder(max_i_ka=0.2, shift_degree=150)
    net.sgen["q_mvar"] = 0.0
    pp.to_json(net, tmp_path / "grid.json")
    with pytest.raises(SystemExit, match="0"):
        main(["export", str(tmp_path / "grid.json"), "--out", str(tmp_path / "case.json")])

    runtime.call("kept_count")  # starts Julia in gridstep's way
    solve = sys.modules["juliacall"].Main.seval("""begin
        import PowerModels, Ipopt
        file -> PowerModels.solve_ac_opf(PowerModels.parse_file(file), Ipopt.Optimizer)["objective"]
    end""")
    relaxed = gridstep.solve(net, wind(net), apparent_power=True).relaxed_cost
    assert solve(str(tmp_path / "case.json")) == pytest.approx(relaxed, abs=1e-3)
