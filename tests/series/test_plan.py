"""A plan as a series: uncleared steps, outages, resuming, its commands, and what it refuses."""

import itertools
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import add_line, table, within_limits
from gridstep.grid.controls.template import select_controls
from gridstep.jobs.series import planner as planning
from gridstep.jobs.series.store import Store
from gridstep.jobs.series.windows import window_at
from plan_cases import (
    HOURS,
    STEPS,
    audit,
    controls,
    grid,
    holds,
    least_cost,
    most_export_mw,
    slow,
    weather,
    wide,
)
from series_cases import assert_same_results

EVERYTHING = {
    "near": STEPS | {"price": 0.2, "price_per_command": 0.1, "max_moves_per_day": 1},
    "far": {"ramp_mw_per_h": 5.0},
    "tap": {"price": 3.0},
    "storage": {"price": 0.3, "efficiency": 0.9},
}


def solve(folder, net=None, **more):
    arguments = {"controls": controls(**EVERYTHING), "profiles": weather(12), "horizon": 6, "chunk_steps": 4}
    return gridstep.solve_series(grid() if net is None else net, out=folder, **arguments | more)


@pytest.fixture(scope="module")
def rolled(tmp_path_factory):
    return solve(tmp_path_factory.mktemp("rolled"))


def test_windows_commit_each_step_once():
    for count, horizon in itertools.product(range(1, 12), range(1, 14)):
        series = range(5, 5 + count)
        windows = list(dict.fromkeys(window_at(series, horizon, step) for step in series))
        assert [step for window in windows for step in window.committed] == list(series)
        assert all(len(window.steps) == horizon for window in windows[:-1])
        assert len(windows) == 1 or count > horizon


@pytest.mark.parametrize("chunks_written", [1, slow(2)])
@pytest.mark.long
def test_a_killed_plan_resumes_and_ends_the_same(rolled, tmp_path, monkeypatch, chunks_written):
    write, count = Store.write, itertools.count()

    def dying(*arguments):
        if next(count) == chunks_written:
            raise KeyboardInterrupt
        write(*arguments)

    monkeypatch.setattr(Store, "write", dying)
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path)
    assert len(gridstep.open_series(tmp_path).steps) == 4 * chunks_written
    assert_same_results(solve(tmp_path, workers=2), rolled)


@pytest.mark.slow
def test_chunks_and_damage_do_not_change_a_plan(rolled, tmp_path):
    pd.testing.assert_frame_equal(solve(tmp_path / "whole", chunk_steps=96).setpoints, rolled.setpoints)
    damaged = shutil.copytree(rolled.folder, tmp_path / "damaged")
    (damaged / "carry/0000004.parquet").write_bytes(b"PAR1")
    assert_same_results(solve(damaged), rolled)
    with pytest.raises(gridstep.InputError, match=r"horizon \(6 there, 7 here\)"):
        solve(damaged, horizon=7)


@pytest.mark.slow
def test_a_cluster_makes_the_same_plan(rolled, tmp_path):
    from gridstep.jobs.series.local import local_workers

    with local_workers(1) as workers:
        assert_same_results(solve(tmp_path, scheduler=workers.address), rolled)


def test_an_unfinished_plan_of_version_2_resumes(tmp_path):
    """It holds the first of three chunks. Never write it anew: it stands for users' folders."""
    folder = shutil.copytree(Path(__file__).parent / "version_2", tmp_path / "old")
    begun = gridstep.open_series(folder)
    assert (begun.complete, begun.horizon, len(begun.setpoints)) == (False, 6, 16)
    resumed = solve(folder)
    pd.testing.assert_frame_equal(resumed.setpoints.head(16), begun.setpoints)
    assert resumed.status == "solved"
    assert audit(resumed, weather(12), **EVERYTHING) == pytest.approx(resumed.cost)


@pytest.mark.slow
def test_the_command_line(tmp_path):
    pp.to_json(grid(), str(tmp_path / "grid.json"))
    controls(**EVERYTHING).to_csv(tmp_path / "controls.csv", index=False)
    weather(12).to_csv(tmp_path / "profiles.csv")
    command = [sys.executable, "-m", "gridstep", "series", "grid.json", "--out", "plan", "--horizon", "6"]
    command += ["--controls", "controls.csv", "--profiles", "profiles.csv", "--commands", "plan/commands.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    stored = gridstep.open_series(tmp_path / "plan")
    assert f"The plan costs {stored.cost:,.3f} with {stored.commands} commands" in done.stdout
    assert len(pd.read_csv(tmp_path / "plan/commands.csv")) == len(stored.command_list())
    assert 'id="plan"' in (tmp_path / "plan/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_windy_day_on_the_papers_grid(tmp_path):
    """A dynamic programme over the caps that its steps choose alone costs 2,889.6."""
    net = gridstep.load_grid("1-HV-urban--1-no_sw", storage=False)
    farms = select_controls(net, wind=True).assign(price_per_command=2)
    day = gridstep.solve_series(net, farms, tmp_path, time_steps=range(33000, 33096), horizon=96, check="all")
    assert (day.counts["solved"], day.steps["checked"].sum()) == (96, 96)
    assert day.cost == pytest.approx(day.curtailed_mwh + 2 * day.commands)
    assert day.cost < 2889.6


def test_the_commands_replay_the_plan(rolled, tmp_path):
    rolled.write_commands(tmp_path / "commands.xlsx")
    commands = pd.read_excel(tmp_path / "commands.xlsx")
    assert list(commands.columns[:5]) == ["time", "device", "from", "to", "why"]
    assert commands["time"].is_monotonic_increasing
    assert commands["why"].str.contains("max_vm_pu").any()
    assert (commands["unit"] == "%").sum() == rolled.commands > 0
    free = weather(12).reset_index(drop=True).assign(**{"sgen 0": 100.0, "trafo 0": 0.0})
    for device, column in {
        "sgen 0": "step_percent",
        "trafo 0": "position",
        "sgen 1": "p_mw",
        "storage 0": "p_mw",
    }.items():
        replayed = free[device].copy()
        for command in commands[commands["device"].str.startswith(device)].itertuples():
            replayed[command.step :] = free[device][command.step :] if np.isnan(command.to) else command.to
        assert replayed.tolist() == pytest.approx(wide(rolled, column)[device].tolist(), abs=1e-5)


def test_a_stored_step_shows_the_plan(rolled):
    step = int(rolled.steps["curtailed_mw"].idxmax())
    again = rolled.solve_step(step)
    assert (again.status, again.checked) == ("solved", True)
    assert again.curtailed_mw == pytest.approx(rolled.steps["curtailed_mw"][step])
    assert rolled.net(8).trafo.tap_pos[0] == wide(rolled, "position")["trafo 0"][7]
    assert (
        rolled.schedule()["storage 0 soc_percent"].tolist()
        == wide(rolled, "soc_percent")["storage 0"].tolist()
    )
    assert json.loads(json.dumps(rolled.to_dict(), allow_nan=False))["commands"] == rolled.commands


def test_the_report_draws_the_plan(rolled, tmp_path):
    gridstep.write_report(rolled, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    assert page.count('<div class="lane">') == rolled.command_list()["device"].nunique() + 1
    assert "state of charge" in page
    assert f"Solving each step alone would cost {rolled.steps['alone_cost'].sum():.2f}" in page


@pytest.mark.long
def test_each_step_alone_is_the_series_without_a_horizon(tmp_path):
    rows = {"near": STEPS, "far": STEPS, "tap": {"price": 2.0}}
    alone = solve(tmp_path / "alone", controls=controls(**rows), horizon=None, chunk_steps=96, check="none")
    rows["far"] = STEPS | {"price_per_command": 0.5}
    steps = solve(tmp_path / "plan", controls=controls(**rows), check="none").steps
    changes = alone.schedule().filter(like="step_percent").apply(lambda s: np.diff(s, prepend=100) != 0).sum()
    assert steps["alone_commands"].sum() == alone.commands == changes.sum() > 0
    assert steps["alone_curtailed_mw"].tolist() == pytest.approx(alone.steps["curtailed_mw"].tolist())
    assert steps["alone_cost"].sum() == pytest.approx(alone.cost + 0.5 * changes.iloc[1])


@pytest.mark.long
def test_a_step_that_cannot_be_cleared_does_not_drain_the_storage_for_the_others(tmp_path):
    """The storage has room for 1.8 MWh. The last two steps need 0.5 MWh each, and the first gets the rest."""
    room_mw = most_export_mw(0.0, 0)
    profiles = weather(3).assign(
        **{"sgen 0": 0.0, "storage 0": 0.0, "sgen 1": room_mw + np.array([6.0, 1.0, 1.0])}
    )
    found = solve(tmp_path, controls=controls(storage={}), profiles=profiles)
    assert found.steps["status"].tolist() == ["infeasible", "solved", "solved"]
    assert wide(found, "p_mw")["storage 0"].tolist() == pytest.approx([0.8 / HOURS, 1.0, 1.0], abs=1e-3)
    assert set(found.violations["step"]) == {0}


@pytest.mark.parametrize("far", [STEPS | {"max_moves_per_day": 2}, slow({"ramp_mw_per_h": 20.0})])
def test_steps_that_fail_or_stay_broken_spoil_no_other(tmp_path, far):
    profiles = weather(6).assign(**{"ext_grid 0 vm_pu": [1.025, 1.05, 1.025, -1.0, 1.025, 1.025]})
    found = solve(tmp_path, controls=controls(far=far, near=STEPS), profiles=profiles, check="all")
    assert found.steps["status"][[1, 3]].tolist() == ["infeasible", "failed"]
    assert wide(found, "p_mw").loc[1].tolist() == [0.0, 0.0]
    assert set(found.steps["status"][[0, 2, 4, 5]]) <= {"solved", "uncongested"}


@pytest.mark.slow
def test_a_window_that_breaks_down_is_stored_as_failed(tmp_path, monkeypatch):
    real, count = planning.secure_plan, itertools.count()
    monkeypatch.setattr(planning, "secure_plan", lambda *more: real(*more) if next(count) != 1 else 1 / 0)
    steps = solve(tmp_path, controls=controls(far=STEPS), check="none").steps
    assert steps["step"][steps["status"] == "failed"].tolist() == [3, 4, 5]
    assert "ZeroDivisionError" in steps["message"][3]


def ring():
    net = grid()
    add_line(net, 1, 3, km=6.0)
    return net


@pytest.mark.parametrize("far", [STEPS | {"price_per_command": 1.0}, slow({"ramp_mw_per_h": 3.0})])
@pytest.mark.long
def test_a_plan_survives_outages(tmp_path, far):
    """Without the line that closes the ring, it is the radial grid whose optimum is known."""
    case, outages = {"near": STEPS | {"price_per_command": 1.0}, "far": far}, [("line", 2)]
    arguments = {"controls": controls(**case), "profiles": weather(6), "contingencies": outages}
    found = solve(tmp_path, ring(), **arguments)
    assert found.status == "solved"
    assert audit(found, weather(6), **case) == pytest.approx(least_cost(weather(6), **case), abs=1e-3)
    assert holds(found, int(found.steps["curtailed_mw"].idxmax()), outages)


@pytest.mark.parametrize("horizon", [None, slow(4)])
@pytest.mark.long
def test_planned_outages_and_scaling(tmp_path, horizon):
    profiles = pd.DataFrame({"sgen 0": 0.0, "sgen 1": 7.0, "line 2 in_service": [True, False, False, False]})
    profiles["farm 1 scaling"], profiles["sgen 1 in_service"] = [1.0, 1.0, 0.25, 1.0], [1, 1, 1, 0]
    found = solve(
        tmp_path, ring(), controls=controls(far={}), profiles=profiles, horizon=horizon, check="all"
    )
    assert found.steps["status"].tolist() == ["uncongested", "solved", "uncongested", "uncongested"]
    power_mw = found.schedule()["sgen 1 (farm 1) p_mw"].tolist()
    assert power_mw == pytest.approx([7.0, most_export_mw(0.0, 0), 1.75, 0.0], abs=1e-3)
    last = found.net(3)
    assert (last.line.in_service.tolist(), last.sgen.in_service.tolist()) == (
        [True, True, False],
        [True, False],
    )
    assert not within_limits(found.net(1))


@pytest.mark.parametrize("horizon", [None, slow(3)])
@pytest.mark.long
def test_balance_and_losses(tmp_path, horizon):
    net = grid()
    pp.create_sgen(net, 0, 0.0)
    rows = table(("sgen", 1), ("sgen", 2, {"price_up": 2.0, "max_p_mw": 9.0}))
    profiles = pd.DataFrame({"sgen 0": 0.0, "sgen 1": [7.0, 3.0, 0.1]})
    arguments = {"controls": rows, "profiles": profiles, "horizon": horizon, "step_minutes": 60}
    found = solve(tmp_path / "balanced", net, balanced=True, **arguments)
    cut_mw = 7.0 - most_export_mw(0.0, 0)
    assert (found.curtailed_mwh, found.raised_mwh, found.cost) == pytest.approx(
        (cut_mw, cut_mw, 3 * cut_mw), abs=3e-3
    )
    pp.runpp(calm := found.net(1), numba=False)
    assert found.steps["losses_mw"][1] == pytest.approx(
        calm.res_line.pl_mw.sum() + calm.res_trafo.pl_mw.sum(), abs=1e-6
    )

    dear = solve(tmp_path / "losses", net, loss_price=200.0, **arguments)
    assert dear.steps["status"][1] == "solved"
    assert dear.losses_mwh < found.losses_mwh
    singles = [gridstep.solve(dear.net(step), rows, loss_price=200.0, check=False).cost for step in range(3)]
    assert dear.cost == pytest.approx(sum(singles), rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        (
            {"far": STEPS | {"price_per_command": 0}},
            {"horizon": None},
            "price_per_command: .*needs .* horizon",
        ),
        ({"storage": {"efficiency": 1}}, {"horizon": None}, "efficiency: .*needs .* horizon"),
        ({"far": {"max_moves_per_day": 3}}, {}, "is for a unit with steps"),
        ({"far": STEPS | {"ramp_mw_per_h": 3}}, {}, "is for a continuous unit"),
        ({"tap": {"max_moves_per_day": 1.5}}, {}, "whole number"),
        ({"tap": {"price_per_command": 1}}, {}, "does not apply to a trafo"),
        ({"far": {"ramp_mw_per_h": -1}}, {}, "must not be negative"),
        ({"storage": {"efficiency": 95}}, {}, "at most 1"),
        ({"storage": {"final_soc_percent": 5}}, {}, r"outside 10\.\.100"),
        ({"far": {}}, {"horizon": 0}, "horizon: 0 is not a whole number"),
        ({"storage": {"final_soc_percent": 100}}, {"time_steps": range(1)}, r"out of reach: .* 10\.\.90 %"),
        ({"far": {}}, {"profiles": pd.DataFrame({"line 0 in_service": [1, 0.5]})}, "0.5 is neither 1 nor 0"),
        ({"far": {}}, {"profiles": pd.DataFrame({"sgen 0 scaling": [1, -1]})}, "negative scaling"),
        ({"far": {}}, {"profiles": pd.DataFrame({"line 0": [1, 0]})}, "a line takes in_service"),
    ],
)
def test_what_is_refused(tmp_path, rows, more, message):
    with pytest.raises(gridstep.InputError, match=message):
        solve(tmp_path / "out", controls=controls(**rows), **more)
    assert not (tmp_path / "out").exists()


def test_missing_storage_data_are_all_named(tmp_path):
    net = grid()
    net.storage = net.storage.drop(columns="max_p_mw").assign(soc_percent=np.nan)
    with pytest.raises(gridstep.InputError) as refusal:
        solve(tmp_path, net)
    assert [fault.field for fault in refusal.value.faults] == ["max_p_mw", "soc_percent"]
    with pytest.raises(gridstep.InputError, match=r"needs .* horizon"):
        gridstep.solve(net, controls(far={"ramp_mw_per_h": 1}))
