"""A plan starts from what is in force, and all that changes in a day is a profile."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from typer.testing import CliRunner

import gridstep
from grids import add_line, feeder, table, within_limits
from gridstep.cli import app

RATED_MW, CAPS = 8.0, (0, 50, 100)
PRICES, COMMAND_PRICE = np.array([1.0, 1.4]), 0.6
FARMS = pd.DataFrame({"element": "sgen", "index": [0, 1], "steps": "0/50/100", "price": PRICES}).assign(
    price_per_command=COMMAND_PRICE
)


def grid():
    net = feeder((6.0, 6.0))
    net.sgen[["q_mvar", "sn_mva"]] = 0.0, RATED_MW
    net.bus["name"] = ["HV", "Station", "Mill", "Cape"]
    add_line(net, 1, 3, 9.0)
    pp.create_switch(net, 3, 2, "l", closed=False)
    net.name = "Coast"
    return net


def forecast(count, seed, start="2024-06-01", freq="30min"):
    wind = np.random.default_rng(seed).choice([1.0, 5.0, 7.5], (count, 2), p=[0.2, 0.3, 0.5])
    return pd.DataFrame(
        wind, pd.date_range(start, periods=count, freq=freq, name="time"), ["sgen 0", "sgen 1"]
    )


def planned(folder, profiles, controls=FARMS, net=None, **more):
    more = {"profiles": profiles, "horizon": 96, "progress": False} | more
    return gridstep.solve_series(grid() if net is None else net, controls, folder, **more)


def least_cost(profiles, first=(100, 100), left=(99, 99), hours=None):
    """By dynamic programming over `runpp`."""
    net, values = grid(), {(first, left): 0.0}
    for at, row in enumerate(profiles.to_dict("records")):
        wind, prices = np.array([row.pop("sgen 0"), row.pop("sgen 1")]), PRICES.copy()
        prices[0] = row.pop("sgen 0 price", prices[0])
        for heading, value in row.items():
            element, index, column = heading.split()
            net[element].at[int(index), column] = value
        reached = {}
        for caps in itertools.product(CAPS, repeat=2):
            net.sgen["p_mw"] = np.minimum(wind, np.array(caps) / 100 * RATED_MW)
            for (before, budget), total in values.items() if within_limits(net) else ():
                moves = np.not_equal(before, caps)
                total += (hours or [0.5] * 99)[at] * prices @ (
                    wind - net.sgen.p_mw
                ) + COMMAND_PRICE * moves.sum()
                if min(key := tuple(budget - moves)) >= 0:
                    reached[caps, key] = min(total, reached.get((caps, key), np.inf))
        values = reached
    return min(values.values(), default=None)


def assert_costs(plan, cost):
    assert plan.status == "infeasible" if cost is None else plan.cost == pytest.approx(cost, abs=1e-6)


def seeds(count):
    return [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, count))]


@pytest.mark.parametrize("seed", seeds(10))
def test_a_plan_starts_from_the_steps_and_moves_in_the_table(tmp_path, seed):
    rng, profiles = np.random.default_rng(seed), forecast(4, seed)
    first, used = rng.choice(CAPS, 2), rng.integers(0, 3, 2)
    plan = planned(
        tmp_path, profiles, FARMS.assign(present_step=first, moves_today=used, max_moves_per_day=3)
    )
    assert_costs(plan, least_cost(profiles, tuple(first), tuple(3 - used)))


@pytest.mark.parametrize("seed", seeds(10))
def test_a_plan_starts_from_what_the_earlier_one_has_in_force(tmp_path, seed):
    controls = FARMS.assign(max_moves_per_day=2)
    earlier = planned(tmp_path / "a", forecast(6, seed), controls)
    sent = earlier.command_list().query("step < 3")
    first = tuple([100, *sent["to"][sent["index"] == farm]][-1] for farm in (0, 1))
    left = tuple(2 - (sent["index"] == farm).sum() for farm in (0, 1))
    profiles = forecast(4, seed + 50, "2024-06-01 01:30")
    assert_costs(
        planned(tmp_path / "b", profiles, controls, after=earlier), least_cost(profiles, first, left)
    )


CHANGING = {
    "line 0 max_i_ka": [0.15, 0.25, 0.6],
    "line 1 max_loading_percent": [25.0, 100.0],
    "bus 3 max_vm_pu": [1.04, 1.05, 1.08],
    "switch 0 closed": [True, False],
    "trafo 0 tap_pos": [-1.0, 0.0, 2.0],
    "sgen 0 price": [0.2, 1.0, 4.0],
}


@pytest.mark.parametrize("seed", seeds(20))
def test_limits_switches_taps_and_prices_follow_profiles(tmp_path, seed):
    rng, profiles = np.random.default_rng(seed), forecast(4, seed)
    for heading in rng.choice(list(CHANGING), 4, replace=False).tolist():
        profiles[heading] = rng.choice(CHANGING[heading], 4)
    assert_costs(planned(tmp_path, profiles), least_cost(profiles))


def test_the_limit_of_an_ext_grid_follows_a_profile(tmp_path):
    profiles = forecast(2, 0).assign(**{"sgen 0": 5.0, "sgen 1": 1.0, "ext_grid 0 min_p_mw": [-50.0, -4.5]})
    assert planned(tmp_path, profiles).setpoints["p_mw"].tolist() == [5.0, 1.0, 4.0, 1.0]


def test_steps_of_unequal_length_count_for_their_length(tmp_path):
    profiles = forecast(6, 3)
    profiles.index = pd.Timestamp("2024-06-01") + pd.to_timedelta([0, 15, 30, 45, 105, 165], "min")
    plan = planned(tmp_path, profiles)
    assert plan.steps["hours"].tolist() == [0.25, 0.25, 0.25, 1, 1, 1]
    assert_costs(plan, least_cost(profiles, hours=plan.steps["hours"].tolist()))


def test_profiles_are_read_from_const_controls(tmp_path):
    net, profiles = grid(), forecast(3, 1).reset_index(drop=True)
    ConstControl(net, "sgen", "p_mw", [0, 1], profile_name=list(profiles), data_source=DFData(profiles))
    assert_costs(planned(tmp_path, None, net=net, step_minutes=30), least_cost(profiles))


@pytest.mark.long
def test_the_joined_commands_of_hourly_plans_leave_each_farm_where_the_plans_say(tmp_path):
    net, caps, plan, releases = grid(), {0: 100, 1: 100}, None, 0
    for hour in range(24):
        profiles = forecast(24 - hour, hour, f"2024-06-01 {hour}:00", "1h")
        plan = planned(tmp_path / str(hour), profiles, after=plan and plan.folder, step_minutes=60)
        for command in plan.command_list().query("step == 0").to_dict("records"):
            assert command["from"] == caps[command["index"]]
            caps[command["index"]], releases = command["to"], releases + (command["to"] == 100)
        net.sgen["p_mw"] = np.minimum(
            profiles.iloc[0].to_numpy(), np.array([*caps.values()]) / 100 * RATED_MW
        )
        assert within_limits(net)
        assert net.res_sgen.p_mw.tolist() == pytest.approx(plan.setpoints["p_mw"][:2].tolist())
    assert releases > 1


def test_measured_values_overrule_the_earlier_plan_and_a_capped_farm_must_stay_listed(tmp_path):
    earlier = planned(tmp_path / "a", forecast(2, 0).clip(7.5))
    calm = forecast(9, 0, "2024-06-01 00:30").clip(upper=1.0)
    later = planned(tmp_path / "b", calm, FARMS.assign(present_step=[0, 0]), after=earlier)
    assert later.command_list()["from"].tolist() == [0, 0]
    gridstep.write_report(later, tmp_path / "r.html")
    assert all(text in (tmp_path / "r.html").read_text() for text in ("earlier plan", "Coast"))
    with pytest.raises(gridstep.InputError, match=r"sgen 1.*still capped"):
        planned(tmp_path / "c", calm, FARMS[:1], after=earlier)
    with pytest.raises(gridstep.InputError, match="begins later"):
        planned(tmp_path / "d", forecast(2, 0, "2024-05-31"), after=earlier)


def with_storage(**more):
    net = grid()
    pp.create_storage(net, 3, 0.0, 8.0, soc_percent=50.0, min_e_mwh=0.0, min_p_mw=-2.0, max_p_mw=2.0, **more)
    return net


def test_a_storage_loses_charge_while_it_stands_and_hands_it_on(tmp_path):
    net, controls = with_storage(self_discharge_percent_per_hour=10.0), table(("storage", 0))
    earlier = planned(tmp_path / "a", forecast(4, 0).clip(upper=1.0), controls, net)
    assert earlier.setpoints["soc_percent"].tolist() == pytest.approx(50 * 0.9 ** np.array([0.5, 1, 1.5, 2]))
    later = planned(
        tmp_path / "b", forecast(2, 0, "2024-06-01 01:00").clip(upper=1.0), controls, net, after=earlier
    )
    assert later.setpoints["soc_percent"].tolist() == pytest.approx(
        earlier.setpoints["soc_percent"][2:].tolist()
    )


def test_a_final_charge_is_reached_around_an_outage_or_said_to_be_out_of_reach(tmp_path):
    controls = table(("storage", 0, {"final_soc_percent": 75}))
    calm = forecast(6, 0).clip(upper=1.0)
    profiles = calm.assign(**{"line 1 in_service": [1, 1, 1, 0, 0, 0]})
    plan = planned(tmp_path / "a", profiles, controls, with_storage(), horizon=2)
    assert plan.setpoints["soc_percent"].iloc[-1] == pytest.approx(75)
    with pytest.raises(gridstep.InputError, match=r"out of reach.*62\.5"):
        planned(tmp_path / "b", calm.assign(**{"line 1 in_service": [1] + [0] * 5}), controls, with_storage())


def test_a_rolling_plan_keeps_a_ramp_and_a_final_charge(tmp_path):
    controls = table(("storage", 0, {"final_soc_percent": 95, "ramp_mw_per_h": 0.8}))
    plan = planned(tmp_path, forecast(12, 0).clip(upper=1.0), controls, with_storage(), horizon=3)
    assert plan.status == "solved"
    assert plan.setpoints["soc_percent"].iloc[-1] == pytest.approx(95)
    assert plan.setpoints["p_mw"].diff().abs().max() <= 0.4 + 1e-6


def test_a_ramp_counts_the_time_of_a_gap(tmp_path):
    profiles = forecast(8, 0).assign(**{"sgen 0": [0.0] * 5 + [3.0] * 3, "sgen 1": 0.0}).iloc[[0, 1, 2, 6, 7]]
    with pytest.warns(UserWarning, match="missing"):
        plan = planned(tmp_path, profiles, table(("sgen", 0, {"ramp_mw_per_h": 1.0})))
    assert plan.setpoints["p_mw"].tolist() == pytest.approx([0, 0, 0, 2.0, 2.5], abs=1e-6)


def test_an_empty_storage_is_not_curtailment(tmp_path):
    profiles = forecast(6, 0).clip(upper=1.0).assign(**{"storage 0": -2.0})
    plan = planned(tmp_path, profiles, table(("storage", 0)), with_storage())
    assert plan.curtailed_mwh == pytest.approx(0, abs=1e-6)
    assert plan.setpoints["shortfall_mw"].sum() * 0.5 == pytest.approx(2.0)


def test_what_is_sent_is_confirmed_named_and_accounted_for(tmp_path):
    plan = planned(tmp_path / "a", forecast(8, 2, "2024-06-01 22:00"))
    assert plan.steps["checked"].all()
    assert plan.commands == len(plan.command_list())
    assert plan.command_list()["why"].str.contains("bus 3 (Cape)", regex=False).any()
    statement = plan.statement(tmp_path / "statement.xlsx")
    assert statement[["curtailed_mwh", "cost"]].sum().tolist() == pytest.approx(
        [plan.curtailed_mwh, plan.cost]
    )
    assert statement["day"].nunique() == 2
    assert len(pd.read_excel(tmp_path / "statement.xlsx")) == len(statement)


def test_the_command_line_goes_on_from_a_time_stamp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(grid(), "grid.json")
    FARMS.to_csv("farms.csv", index=False)
    forecast(6, 0).clip(7.5).to_csv("wind.csv")
    common = ["series", "grid.json", "--controls", "farms.csv", "--profiles", "wind.csv", "--horizon", "6"]
    for more in (["a"], ["b", "--after", "a", "--time-steps", "2024-06-01 01:00..2024-06-01 02:30"]):
        ran = CliRunner().invoke(app, [*common, "--no-report", "--out", *more])
        assert ran.exit_code == 0, ran.output
    assert gridstep.open_series("a").commands > 0
    assert (gridstep.open_series("b").time_steps, gridstep.open_series("b").commands) == (range(2, 5), 0)
