"""The features of a plan together, against dynamic programming over `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from grids import ENGINES, within_limits
from gridstep import open_series, solve_series, write_report
from gridstep.optimise.plan import exhaustive
from mixed_plans import SWITCHED, Mix, grid
from switch_grids import loop_count, unsupplied


def planned(mix, folder, **more):
    return solve_series(out=folder, progress=False, **mix.arguments() | more)


def seeds(everyday, count):
    return [pytest.param(seed, marks=[] if seed < everyday else pytest.mark.slow) for seed in range(count)]


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_a_mix_of_features_has_the_least_cost(tmp_path, seed):
    mix = Mix(seed)
    found, (uncleared, cost) = planned(mix, tmp_path), mix.best()
    assert (found.counts["failed"], found.counts["infeasible"]) == (0, uncleared), mix.features
    if not uncleared:
        assert found.cost == pytest.approx(cost, abs=1e-6), mix.features


@pytest.mark.parametrize("seed", seeds(1, 30))
def test_the_searches_for_large_grids_come_near(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(exhaustive, "_MOST_FLOW_VALUES", -1)
    mix = Mix(seed)
    found, (uncleared, cost) = planned(mix, tmp_path), mix.best()
    assert found.counts["failed"] == 0
    if not uncleared:
        assert found.status != "infeasible", mix.features
        assert cost - 1e-6 <= found.cost <= 1.25 * cost + 1e-6, mix.features


def with_features(*features):
    return Mix(3, features=set(features))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("horizon", [None, 2])
def test_the_playbook_clears_each_outage_of_each_step(tmp_path, engine, horizon):
    mix = with_features("n-1", "curative", "tap")
    found = planned(
        mix,
        tmp_path,
        horizon=horizon,
        engine=engine,
        controls=mix.arguments()["controls"].drop(columns=["price_per_command", "max_moves_per_day"]),
    )
    playbook = open_series(tmp_path).playbook
    assert len(playbook)
    for (step, outage), moves in playbook.groupby(["step", "outage"]):
        found.solve_step(step).apply(net := found.net(step))
        tripped = "line", int(outage.split()[1])
        assert not within_limits(net, [tripped])
        net.line.loc[tripped[1], "in_service"] = False
        net.sgen.loc[moves["index"], "p_mw"] = moves["p_mw"].to_numpy()
        assert within_limits(net)
    write_report(found, tmp_path / "report.html")
    assert "curative moves after an outage in" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("horizon", [None, 2])
def test_the_commands_switch_without_a_break_and_end_at_the_schedule(tmp_path, horizon):
    mix = with_features("switches", "radial", "tap")
    controls = mix.arguments()["controls"].drop(columns=["price_per_command", "max_moves_per_day"])
    found = planned(
        mix, tmp_path, horizon=horizon, controls=controls, chunk_steps=5 if horizon is None else 2
    )
    net, commands, schedule = grid(), found.command_list(), found.schedule()
    operations = commands[commands["element"] == "line"]
    assert len(operations)
    for step in range(mix.steps):
        for line, closed in operations.loc[operations["step"] == step, ["index", "to"]].to_numpy():
            net.line.loc[line, "in_service"] = bool(closed)
            assert not unsupplied(net)
        assert loop_count(net) == 0
        assert [schedule.at[step, f"line {line} position"] for line in SWITCHED] == net.line.in_service[
            1:
        ].tolist()
    write_report(found, tmp_path / "report.html")
    assert "switching operation" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("rule", ["pro-rata", "last-in"])
@pytest.mark.parametrize("steps", [None, ["0/50/100", None]])
def test_continuous_units_follow_a_rule_in_a_plan_as_they_do_alone(tmp_path, rule, steps):
    controls = pd.DataFrame({"element": "sgen", "index": [0, 1], "steps": steps})
    mix, changed = with_features("n-1", "sharing", "tap"), {"controls": controls, "sharing": rule}
    alone, plan = (planned(mix, tmp_path / str(h), **changed, horizon=h) for h in (None, 5))
    assert (plan.status, plan.cost) == ("solved", pytest.approx(alone.cost, rel=1e-3))


@pytest.mark.long
@pytest.mark.parametrize("rule", ["pro-rata", "last-in"])
def test_a_storage_spares_the_units_of_a_rule(tmp_path, rule):
    net = grid()
    pp.create_storage(net, 3, 0.0, 1.0, soc_percent=0, min_e_mwh=0, min_p_mw=-2, max_p_mw=2)
    farms = pd.DataFrame({"element": "sgen", "index": [0, 1]})
    storage = pd.DataFrame({"element": ["storage"], "index": 0, "price": 0.0})
    arguments = {"net": net, "sharing": rule, "profiles": pd.DataFrame({"sgen 0": [7.0] * 3, "sgen 1": 8.0})}
    mix = with_features("commands", "sharing", "tap")
    without, found = (
        planned(mix, tmp_path / str(len(c)), **arguments, controls=c)
        for c in (farms, pd.concat([farms, storage]))
    )
    assert found.status == "solved"
    assert found.cost <= max(without.cost - 0.99, 1e-6) < without.cost  # charging counts as curtailed


@pytest.mark.long
def test_a_shunt_with_a_thousand_positions_keeps_its_moves(tmp_path):
    net, wind_mw = grid(), 7.0 + np.sin(np.arange(24))
    pp.create_shunt(net, 3, 0.004, step=0, max_step=999)
    controls = pd.DataFrame({"element": ["shunt", "sgen"], "index": [0, 1], "max_moves_per_day": [200, None]})
    profiles = pd.DataFrame({"sgen 1": wind_mw})
    found = planned(
        with_features("commands", "budgets", "tap"),
        tmp_path,
        net=net,
        controls=controls,
        profiles=profiles,
        horizon=24,
    )
    shunt = found.setpoints[found.setpoints["element"] == "shunt"]
    assert found.status == "solved"
    assert 0 < (shunt["position"] - shunt["position_before"]).abs().sum() <= 200
