"""One command list for many forecasts, against dynamic programming and plain loops over `runpp`."""

import itertools
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq
from typer.testing import CliRunner

import gridstep
from grids import ENGINES, table, within_limits
from gridstep.cli import app
from gridstep.optimise.plan import exhaustive
from mixed_plans import CAPS_MW, HOURS, RATED_MW, Mix, grid
from regulated_grids import STEPS, regulated, settles_within_limits

FARMS = pd.DataFrame({"element": "sgen", "index": [0, 1], "steps": "0/50/100", "price_per_command": 0.5})


def profiles(wind_mw):
    return pd.DataFrame(wind_mw, columns=["sgen 0", "sgen 1"], dtype=float)


def planned(folder, net, controls, central, members=None, **more):
    more |= {"profiles": profiles(central), "step_minutes": 60 * HOURS, "progress": False}
    ensemble = None if members is None else [profiles(member) for member in members]
    return gridstep.solve_series(net, controls, folder, ensemble=ensemble, **more)


def drawn(seed):
    """A mix of a plan's features, five members of it, and how many of them may break a limit."""
    rng, mix = np.random.default_rng([seed, 1]), Mix(seed, 4)
    mix.features, mix.sharing, mix.heavy_load = (
        mix.features & {"tap", "n-1", "curative", "commands"},
        None,
        False,
    )
    mix.budget = mix.max_switchings = None
    members = rng.choice([3.0, 5.0, 7.0], (5, 4, 2))
    mix.wind_mw = members.min(axis=0)
    return mix, members, int(rng.integers(3))


def least_cost(mix, members, may_break):
    values, taps = {(0, RATED_MW, RATED_MW): 0.0}, (0, 1) if "tap" in mix.features else (0,)
    prices, clears = [mix.tap_price, mix.command_price, mix.command_price], cache(mix.clears)
    for winds in members.swapaxes(0, 1):
        values = {
            (tap, *caps): HOURS * (winds - np.minimum(caps, winds)).mean(axis=0) @ mix.prices
            + min(total + np.not_equal(before, (tap, *caps)) @ prices for before, total in values.items())
            for tap, *caps in itertools.product(taps, CAPS_MW, CAPS_MW)
            if sum(not clears((True, True, False), tap, (*caps,), (*wind,)) for wind in winds) <= may_break
        }
    return min(values.values())


def solved(folder, seed, **more):
    mix, members, may_break = drawn(seed)
    more |= {"ensemble": [*map(profiles, members)], "risk": may_break / 5, "progress": False}
    plan = gridstep.solve_series(out=folder, **mix.arguments() | more)
    assert plan.status in ("solved", "uncongested"), plan.steps["message"].tolist()
    broken = 1 - plan.replay(more["ensemble"]).groupby("step")["clear"].mean()
    assert plan.steps["broken_share"].tolist() == pytest.approx(broken.tolist())
    return plan.cost, least_cost(mix, members, may_break)


def seeds(everyday, count):
    return [pytest.param(seed, marks=[] if seed < everyday else pytest.mark.slow) for seed in range(count)]


@pytest.mark.parametrize("seed", seeds(2, 30))
def test_the_mean_cost_is_the_least(tmp_path, seed):
    found, cost = solved(tmp_path, seed)
    assert found == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize("seed", seeds(1, 15))
def test_the_search_for_large_grids_comes_near(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(exhaustive, "_MOST_FLOW_VALUES", -1)
    found, cost = solved(tmp_path, seed)
    assert cost - 1e-6 <= found <= 1.25 * cost + 1e-6


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
def test_on_each_engine(tmp_path, engine):
    found, cost = solved(tmp_path, 2, engine=engine)
    assert found == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize("may_break", [0, 1])
def test_a_continuous_unit_gets_the_cap_that_its_worst_member_needs(tmp_path, may_break):
    net, members = grid(), [[[2.0, 8.0]], [[4.0, 7.5]], [[6.0, 8.0]], [[3.0, 2.0]]]
    net.line["max_i_ka"] = 1.0

    def headroom(far_mw, near_mw):
        net.sgen["p_mw"] = near_mw, far_mw
        pp.runpp(net)
        return 1.05 - net.res_bus.vm_pu[1:].max()

    cap_mw = sorted(brentq(headroom, 0.0, 8.0, near_mw) for near_mw in (2.0, 4.0, 6.0))[may_break]
    plan = planned(tmp_path, net, table(("sgen", 1)), [[3.0, 3.0]], members, risk=may_break / 4)
    assert plan.command_list()["to"].tolist() == pytest.approx([cap_mw], abs=1e-3)
    assert plan.cost == pytest.approx(
        HOURS * np.maximum(np.array(members)[:, 0, 1] - cap_mw, 0).mean(), abs=1e-3
    )
    assert plan.curtailed_mwh == 0


def test_a_replay_is_a_plain_loop_with_the_caps_in_force_and_the_regulators_acting(tmp_path):
    net, rng = regulated(["stepped tap", "neighbour"], 1), np.random.default_rng(0)
    plan = planned(tmp_path, net, FARMS.assign(steps=STEPS), rng.uniform(3, 9, (5, 2)), horizon=5)
    members = rng.uniform(0, 9, (2, 5, 2))
    found = plan.replay([*map(profiles, members)])
    caps_mw = plan.setpoints["cap_mw"].fillna(np.inf).to_numpy().reshape(-1, 2)
    for member, rows in found.groupby("member"):
        own = regulated(["stepped tap", "neighbour"], 1)
        for row, wind, caps in zip(rows.to_dict("records"), members[member], caps_mw, strict=True):
            own.sgen.loc[[0, 1], "p_mw"] = np.minimum(wind, caps)
            assert row["clear"] == settles_within_limits(own)
            assert row["curtailed_mw"] == pytest.approx(np.maximum(wind - caps, 0).sum())
            assert row["value"] == pytest.approx(
                own[f"res_{row['element']}"].at[row["index"], row["quantity"]], 1e-5
            )
    assert 0 < found["clear"].sum() < len(found)


def test_in_a_replay_a_storage_stops_when_it_is_empty_and_a_line_may_be_out(tmp_path):
    net = grid()
    pp.create_storage(net, 3, 0.0, 8.0, soc_percent=25.0, min_e_mwh=0.0, min_p_mw=-4.0, max_p_mw=4.0)
    plan = planned(tmp_path, net, table(("storage", 0)), [[1.0, 4.0]] * 3, horizon=3)
    true = profiles([[1.0, 4.0], [1.0, 4.0], [7.0, 4.0]]).assign(
        **{"storage 0": -4.0, "line 0 in_service": [1, 1, 0]}
    )
    found = plan.replay(true)
    assert found["clear"].tolist() == [False, True, False]
    assert found.loc[2, ["element", "index", "limit"]].tolist() == ["line", 1, 100]


def test_drawn_members_have_the_stated_errors(tmp_path):
    errors = {"sgen": 5, "members": 1000, "time_correlation": 0.8, "unit_correlation": 0.5}
    planned(tmp_path, grid(), FARMS, [[3.0, 3.0]] * 2, forecast_error=errors)
    values = pd.read_parquet(tmp_path / "inputs/ensemble.parquet").iloc[:, 2:].to_numpy().reshape(2, 1000, 2)
    assert values.std() == pytest.approx(0.05 * RATED_MW, 0.05)
    assert np.corrcoef(values[:, :, 0])[0, 1] == pytest.approx(0.8, abs=0.04)
    assert np.corrcoef(values[0].T)[0, 1] == pytest.approx(0.5, abs=0.06)


def test_a_storage_charges_for_the_worst_member_and_a_later_plan_starts_from_there(tmp_path):
    net = grid()
    pp.create_storage(net, 3, 0.0, 8.0, soc_percent=25.0, min_e_mwh=0.0, min_p_mw=-4.0, max_p_mw=4.0)
    controls, members = table(FARMS, ("storage", 0, {"price": 0.01})), [[[1.0, 7.5]] * 2, [[1.0, 2.0]] * 2]
    plan = planned(tmp_path / "a", net, controls, [[1.0, 4.0]] * 2, members)
    net.sgen["p_mw"], net.storage["p_mw"] = [1.0, 7.5], plan.setpoints["p_mw"].iloc[-1]
    assert within_limits(net)
    assert plan.commands == 0
    later = planned(
        tmp_path / "b", net, controls, [[1.0, 4.0]] * 2, members, after=plan, time_steps=range(1, 2)
    )
    assert later.replay([*map(profiles, members)])["clear"].all()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            {"ensemble": [profiles([[1, 1]]), profiles([[1, 1]] * 2)]},
            "member 1 does not match: it has 2 time steps",
        ),
        ({"ensemble": [profiles([[1, 1]])[["sgen 0"]]]}, "member 0 does not match: it lacks sgen 1 p_mw"),
        ({"ensemble": profiles([[1, 1]])}, "must be a list"),
        ({"risk": 0.1}, "needs an ensemble"),
        ({"forecast_error": {"sgen": 10}, "risk": 1}, "not a share"),
        ({"forecast_error": {"wind": 10}}, "percentage for sgen"),
        ({"forecast_error": {"load": 3}}, "no load has a profile"),
        ({"forecast_error": {"sgen": 10, "members": 1e9}}, "exceed 100,000,000 values"),
        ({"forecast_error": {"sgen": 10}, "sharing": "pro-rata"}, "sharing"),
    ],
)
def test_bad_members_are_named(tmp_path, more, message):
    with pytest.raises(gridstep.InputError, match=message):
        gridstep.solve_series(grid(), FARMS, tmp_path, profiles=profiles([[1, 1]]), **more)


def test_the_command_line_plans_replays_and_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(grid(), "grid.json")
    FARMS.to_csv("farms.csv", index=False)
    for name, wind_mw in (("central", 4.0), ("m1", 3.0), ("m2", 7.5)):
        profiles([[wind_mw, wind_mw]] * 2).to_csv(f"{name}.csv", index=False)
    common = [
        "series",
        "grid.json",
        "--controls",
        "farms.csv",
        "--profiles",
        "central.csv",
        "--horizon",
        "2",
        "--out",
    ]
    for more, exit_code in (
        (["plain"], 1),
        (["given", "--ensemble", "m*.csv"], 0),
        (["drawn", "--forecast-error", "sgen=20,members=20"], 0),
    ):
        ran = CliRunner().invoke(app, [*common, *more])
        assert ran.exit_code == 0, ran.output
        ran = CliRunner().invoke(app, ["replay", more[0], "--profiles", "m1.csv,m2.csv"])
        assert (ran.exit_code, f"{2 * exit_code} of 4 steps" in ran.output) == (exit_code, True), ran.output
    page = (tmp_path / "drawn/report.html").read_text()
    assert all(text in page for text in ("in fresh members", "<polygon points", "central forecast alone"))


def test_members_are_matched_by_their_instants(tmp_path):
    day = profiles([[1.0, 1.0]] * 2 + [[7.0, 7.5]] * 2 + [[1.0, 1.0]] * 2)
    day.index = pd.date_range("2025-06-01", periods=6, freq="h", tz="Europe/Berlin")
    plan = gridstep.solve_series(grid(), FARMS, tmp_path, profiles=day[:4], horizon=4, progress=False)
    curtailed_mw = plan.replay(day.tz_convert("UTC"))["curtailed_mw"]
    assert curtailed_mw.tolist() == pytest.approx(plan.steps["curtailed_mw"].tolist())
    assert curtailed_mw.sum() > 0


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_each_member_carries_its_own_regulators(tmp_path, seed):
    kinds, rng = ["stepped tap", "neighbour"], np.random.default_rng(seed)
    members = rng.uniform(0, 9, (3, 4, 2))
    plan = planned(tmp_path, regulated(kinds, seed), FARMS.assign(steps=STEPS), members.mean(axis=0), members)
    caps_mw, broken = plan.setpoints["cap_mw"].fillna(np.inf).to_numpy().reshape(-1, 2), np.zeros(4)
    for member in members:
        own = regulated(kinds, seed)
        for step, wind in enumerate(np.minimum(member, caps_mw)):
            own.sgen.loc[[0, 1], "p_mw"] = wind
            broken[step] += not settles_within_limits(own)
    assert plan.steps["broken_share"].tolist() == pytest.approx(broken / 3)


@pytest.mark.parametrize("steps", ["0/50/100", None])
@pytest.mark.parametrize(
    ("members", "risk"), [([[1.0, 1.0], [7.0, 3.0]], 0), ([[1.0, 1.0], [7.0, 8.0]], 0.5)]
)
def test_the_limits_hold_in_the_central_forecast_too(tmp_path, steps, members, risk):
    controls, net = FARMS[["element", "index"]].assign(steps=steps), grid()
    plan = planned(tmp_path, net, controls, [[7.0, 7.5]], [[member] for member in members], risk=risk)
    net.sgen["p_mw"] = np.fmin([7.0, 7.5], plan.setpoints["cap_mw"])
    assert plan.status == "solved"
    assert plan.setpoints["p_mw"].tolist() == pytest.approx(net.sgen["p_mw"].tolist())
    assert within_limits(net)


def test_a_replay_shows_a_tap_that_did_not_follow(tmp_path):
    plan = planned(tmp_path, grid(), table(("trafo", 0)), [[3.0, 7.0]], horizon=1)
    assert plan.replay(profiles([[3.0, 7.0]]))["clear"].all()
    assert not plan.replay(pd.DataFrame({"trafo 0 tap_pos": [0]}))["clear"].any()


def test_a_plan_that_begins_within_an_earlier_step_has_the_charge_of_that_moment(tmp_path):
    net, arguments = grid(), {"controls": table(("storage", 0)), "horizon": 2, "progress": False}
    pp.create_storage(net, 3, 1.0, 8.0, soc_percent=25.0, min_e_mwh=0.0, min_p_mw=-4.0, max_p_mw=4.0)

    def calm(start, spacing):
        return profiles([[1.0, 1.0]] * 2).set_axis(pd.date_range(start, periods=2, freq=spacing))

    plan = gridstep.solve_series(net, out=tmp_path / "a", profiles=calm("2025-06-01 10:00", "h"), **arguments)
    later = gridstep.solve_series(
        net, out=tmp_path / "b", profiles=calm("2025-06-01 11:15", "15min"), after=plan, **arguments
    )
    assert later.setpoints["soc_percent"][0] == pytest.approx(25 + 100 * 1.5 / 8)
