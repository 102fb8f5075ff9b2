"""The paper's study, on a tiny feeder and on one time step of its own grid."""

import numpy as np
import pandas as pd
import pytest

from grids import brute_force, feeder
from gridstep import InputError, load_grid
from gridstep.cli import main
from gridstep.studies.paper.cases import Cases
from gridstep.studies.paper.runs import RAW_TWO_STEP, run_study
from gridstep.studies.paper.scoreboard import Scoreboard


@pytest.fixture(scope="module")
def net():
    net = feeder()
    net.sgen["type"], net.sgen["profile"] = "Wind", "wind"
    net["profiles"] = {"renewables": pd.DataFrame({"wind": [0.1, 1.0, 0.2, 0.95]})}
    return net


def test_only_congested_time_steps_are_drawn_or_accepted(net):
    cases = Cases(net)
    assert cases.draw_time_steps(2, seed=0) == [1, 3]
    with pytest.raises(InputError, match="only 2 are congested"):
        cases.draw_time_steps(3, seed=0)
    with pytest.raises(InputError, match=r"(?s)1 to 3 farms.*0 is not congested.*9 is out of range"):
        cases.check([0, 1, 9], [4])


@pytest.mark.long
def test_exact_finds_what_brute_force_does(net):
    board = Scoreboard(run_study(Cases(net), [3], [3], check=True).runs)
    assert board.cleared_mw.loc[(3, 3), "exact"] == pytest.approx(brute_force(load_grid(net, 3)).cost)


def test_a_failed_run_counts_as_the_dearest_answer_or_its_own():
    rows = [
        ("two-step", "infeasible", 5.0),
        ("deflation", "solved", 12.0),
        ("roundings", "refused", np.nan),
        ("refine", "infeasible", 15.0),
        ("auto", "solved", 10.0),
        (RAW_TWO_STEP, "solved", 40.0),
    ]
    runs = pd.DataFrame(rows, columns=["method", "status", "curtailed_mw"])
    board = Scoreboard(runs.assign(stepwise=1, time_step=0, seconds=1.0, relaxed_mw=4.0, combinations=4))
    assert board.counted_mw.iloc[0][runs["method"]].tolist() == [12, 12, 12, 15, 10, 40]
    assert board.best_mw.tolist() == [10]
    assert board.ratios("auto", "two-step").isna().all()


@pytest.mark.long
def test_command(tmp_path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["paper", "--time-steps", "27662", "--counts", "12", "--out", str(tmp_path)])
    runs = pd.read_csv(tmp_path / "runs.csv", index_col="method")
    assert runs.loc["exact", "curtailed_mw"] == pytest.approx(17.811, abs=2e-3)  # Bonmin's optimum
    assert runs.loc[RAW_TWO_STEP, "curtailed_mw"] > 2 * runs.loc["two-step", "curtailed_mw"]
    assert capsys.readouterr().out == (tmp_path / "summary.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("paper-*.png"))) == 5


def test_bad_options_are_named_together(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["paper", "--counts", "5-2,x", "--time-steps", "1", "--seed", "1"])
    error = capsys.readouterr().err
    assert all(text in error for text in ("'5-2'", "'x'", "cannot be combined"))
