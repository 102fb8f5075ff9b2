"""A series against single steps, judged by `runpp` and brute force."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import add_line, brute_force, feeder, step_options, wind, within_limits
from gridstep.jobs.series import driver
from gridstep.jobs.series.retrofit import draw, estimate
from series_cases import FEED_IN_MW, windy

TAP = pd.DataFrame({"element": ["trafo"], "index": [0]})


def solve(net, controls, folder, profiles, **more):
    return gridstep.solve_series(net, controls, folder, profiles=profiles, workers=1, **more)


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    net.sgen["p_mw"] = profiles.iloc[step].to_numpy()
    return net


def with_setpoints(net, series, step):
    for row in series.setpoints.query("step == @step").itertuples():
        if row.element == "sgen":
            net.sgen.loc[row.index, ["p_mw", "q_mvar"]] = row.p_mw, row.q_mvar
        else:
            net[row.element].at[row.index, "step" if row.element == "shunt" else "tap_pos"] = row.position
    return net


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    net = feeder()
    return solve(net, wind(net), tmp_path_factory.mktemp("day"), windy(8), chunk_steps=3)


def test_every_step_is_the_brute_force_optimum(day):
    best = [brute_force(at_step(feeder(), windy(8), step)).cost for step in range(8)]
    assert day.steps["curtailed_mw"].tolist() == pytest.approx(best)
    assert day.steps["status"].tolist() == ["solved" if mw else "uncongested" for mw in best]
    assert 0 < day.counts["solved"] < 8
    assert day.curtailed_mwh == pytest.approx(sum(best) / 4)
    assert day.steps["time"].tolist() == windy(8).index.tolist()


@pytest.mark.long
def test_the_folder_alone_gives_back_any_step(day):
    series = gridstep.open_series(day.folder)
    for step in range(8):
        net = series.net(step)
        assert net.sgen["p_mw"].tolist() == windy(8).iloc[step].tolist()
        assert within_limits(with_setpoints(net, series, step))
    worst = series.steps["curtailed_mw"].idxmax()
    assert series.solve_step(worst).curtailed_mw == pytest.approx(series.steps["curtailed_mw"][worst])
    assert pd.read_parquet(series.folder / "steps")["step"].tolist() == list(range(8))
    with pytest.raises(gridstep.InputError, match="time step 8 is not stored"):
        series.net(8)


def test_the_schedule_has_every_step(day):
    schedule = day.schedule()
    power = schedule[[f"sgen {i} (farm {i}) p_mw" for i in range(3)]].to_numpy()
    assert (windy(8).to_numpy() - power).sum(axis=1) == pytest.approx(day.steps["curtailed_mw"].to_numpy())


def test_a_sample_is_confirmed_or_all_or_none(day, tmp_path):
    solved = day.steps.query("status == 'solved'")
    assert solved.groupby(solved["step"] // 3)["checked"].first().all()
    assert not day.steps["checked"].all()
    net = feeder()
    for check in (True, False):
        series = solve(net, wind(net), tmp_path / str(check), windy(4), check=check)
        assert series.steps["checked"].tolist() == [check] * 4


def test_taps_carry_within_a_chunk_and_start_afresh_in_the_next(tmp_path):
    net = feeder(tap_step_percent=1.5)
    profiles = windy(24) * 0 + np.outer([0.1, 0.8, *[0.8, 0.1] * 11], FEED_IN_MW)
    series = solve(net, TAP, tmp_path, profiles, chunk_steps=12)
    assert series.steps.query("status != 'uncongested'")["step"].tolist() == [1, 12]
    assert series.setpoints["position_before"].tolist() == [0, 0]
    moved = series.setpoints["position"][0]
    assert moved > 0
    assert series.schedule()["trafo 0 position"].tolist() == [0, *[moved] * 23]
    assert [series.net(step).trafo["tap_pos"][0] for step in (1, 2, 11, 12)] == [0, moved, moved, 0]
    assert all(within_limits(with_setpoints(series.net(step), series, step)) for step in (1, 2, 11, 12))
    assert net.trafo["tap_pos"][0] == 0


def test_a_carried_shunt_can_congest_a_step_that_was_screened_as_clear(tmp_path):
    net = feeder()
    net.bus["min_vm_pu"] = 1.015
    pp.create_shunt(net, 4, q_mvar=2.0, step=0, max_step=4)
    profiles = windy(2) * 0 + np.outer([0.8, 0.0], FEED_IN_MW)
    assert within_limits(at_step(net, profiles, 1))
    series = solve(net, pd.DataFrame({"element": ["shunt"], "index": [0]}), tmp_path, profiles)
    assert series.steps["status"].tolist() == ["solved", "solved"]
    first, second = series.setpoints.itertuples()
    assert second.position_before == first.position > second.position


@pytest.mark.long
def test_outages_are_screened_and_secured(tmp_path):
    net = feeder()
    add_line(net, 1, 4, km=6.0)
    profiles, outages = windy(5), [("line", 3)]
    series = solve(net, wind(net), tmp_path, profiles, contingencies=iter(outages))
    best = [brute_force(at_step(net, profiles, step), outages=outages).cost for step in range(5)]
    assert series.steps["curtailed_mw"].tolist() == pytest.approx(best)
    assert "line 3" in set(series.binding["outage"])
    assert series.solve_step(int(np.argmax(best))).curtailed_mw == pytest.approx(max(best))


@pytest.mark.parametrize("method", ["two-step", "deflation", "roundings", "refine", "exact"])
def test_each_method_gives_what_it_gives_for_a_single_step(tmp_path, method):
    net = feeder()
    controls = wind(net).assign(min_q_mvar=[None, None, -0.2], max_q_mvar=[None, None, 0.2])
    series = solve(net, controls, tmp_path, windy(1), method=method)
    single = gridstep.solve(at_step(net, windy(1), 0), controls, method)
    assert series.status == single.status == "solved"
    assert series.steps["cost"][0] == pytest.approx(single.cost)
    assert series.schedule()["sgen 2 (farm 2) q_mvar"][0] == pytest.approx(single.setpoints["q_mvar"][2])


def test_an_infeasible_step_keeps_its_violations(tmp_path):
    net = feeder()
    series = solve(net, wind(net), tmp_path, windy(3).assign(**{"load 0": [0.4, 45.0, 0.4]}))
    assert series.status == "infeasible"
    assert series.counts["infeasible"] == 1
    assert set(series.violations["step"]) == {1}
    assert "line 0" in series.steps["message"][1] or "bus" in series.steps["message"][1]


def test_a_step_that_fails_is_recorded_while_the_rest_go_on(day, tmp_path, monkeypatch):
    step, real = int(day.steps["curtailed_mw"].idxmax()), driver.decide

    def breaking(grid, state, *arguments, **more):
        if state["sgen", "p_mw"][0] == windy(8).iloc[step, 0]:
            raise ZeroDivisionError("a singular matrix")
        return real(grid, state, *arguments, **more)

    monkeypatch.setattr(driver, "decide", breaking)
    series = solve(feeder(), wind(feeder()), tmp_path, windy(8), chunk_steps=3)
    assert series.status == "failed"
    assert "ZeroDivisionError: a singular matrix" in series.steps["message"][step]
    assert series.steps["curtailed_mw"].drop(step).equals(day.steps["curtailed_mw"].drop(step))
    assert series.schedule().iloc[step, 3:].isna().all()
    assert json.loads(json.dumps(series.to_dict(), allow_nan=False))["steps"][step]["curtailed_mw"] is None


def test_the_grids_own_profiles_are_relative_and_keep_their_row_numbers(tmp_path):
    net = feeder()
    net.sgen["profile"] = "wind"
    stamps = ["27.03.2016 01:30", "27.03.2016 01:45", "27.03.2016 03:00", "27.03.2016 03:15"]
    net["profiles"] = {"renewables": pd.DataFrame({"time": stamps, "wind": [1.0, 0.1, 1.0, 0.1]})}
    series = gridstep.solve_series(net, wind(net), tmp_path, time_steps=range(1, 3))
    assert series.steps["step"].tolist() == [1, 2]
    assert series.steps["hours"].tolist() == [0.25, 0.25]
    assert series.steps["curtailed_mw"].tolist() == pytest.approx([0, brute_force(feeder()).cost])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time_steps": range(2, 9)}, "the profiles have 0:4"),
        ({"time_steps": range(2, 2)}, "is empty"),
        ({"time_steps": [1, 3]}, "consecutive rows"),
        ({"workers": 0}, "workers: 0 is not"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "one of the two"),
        ({"check": "some"}, "none of sample, all, none"),
        ({"step_minutes": 60}, "15 minutes apart"),
        ({"profiles": None}, "no profiles of its own"),
    ],
)
def test_bad_arguments_leave_no_folder(tmp_path, arguments, message):
    net = feeder()
    with pytest.raises(gridstep.InputError, match=message):
        gridstep.solve_series(net, wind(net), tmp_path / "out", **{"profiles": windy(4)} | arguments)
    assert not (tmp_path / "out").exists()


def test_the_retrofit_list_matches_bisection_with_runpp(tmp_path):
    net = feeder()
    profiles = windy(2) * 0 + np.outer([0.8, 0.1], FEED_IN_MW)
    series = solve(net, wind(net)[2:], tmp_path, profiles)
    net = at_step(net, profiles, 0)
    stepwise_mw = brute_force(net, [step_options(net, "sgen", 2)]).cost
    p_mw, q_mvar = net.sgen.loc[2, ["p_mw", "q_mvar"]]
    low, high = 0.0, 1.0
    for _ in range(14):
        share = (low + high) / 2
        net.sgen.loc[2, ["p_mw", "q_mvar"]] = share * p_mw, share * q_mvar
        low, high = (share, high) if within_limits(net) else (low, share)
    retrofit = series.retrofit()
    (row,) = retrofit.table.itertuples()
    assert (row.name, row.standard_error_mwh, retrofit.sampled_steps) == ("farm 2", 0, (0,))
    assert row.curtailed_mwh == pytest.approx(stepwise_mw / 4)
    assert row.saved_mwh == pytest.approx((stepwise_mw - (1 - low) * p_mw) / 4, abs=2e-4)
    assert row.saved_mwh > 0.01


def test_a_sampled_retrofit_list_says_so(day):
    retrofit = day.retrofit(sample=2, seed=5)
    assert len(retrofit.sampled_steps) == 2 < retrofit.eligible_steps
    assert "seed 5" in retrofit.note
    assert retrofit.table["saved_mwh"].is_monotonic_decreasing


def test_the_sample_estimates_the_total_and_its_own_error():
    rng = np.random.default_rng(1)
    sizes = rng.lognormal(0, 1.5, 2000)
    values = sizes * rng.uniform(0, 1, 2000)
    samples = [draw(sizes, 60, seed) for seed in range(400)]
    assert all(len(set(drawn)) == 60 for drawn, _ in samples)
    totals, errors = np.transpose([estimate(values[drawn], chances) for drawn, chances in samples])
    assert totals.mean() == pytest.approx(values.sum(), rel=0.01)
    assert errors.mean() == pytest.approx(totals.std(), rel=0.25)
