"""Each column of a plan, alone and with the others, against a MILP over a table made with `runpp`."""

import pytest

import gridstep
from grids import ENGINES
from gridstep.optimise.plan import exhaustive, mixed
from plan_cases import STEPS, audit, controls, grid, holds, least_cost, slow, weather

CASES = {
    "commands": {
        "near": STEPS | {"price_per_command": 1.5},
        "far": STEPS | {"price_per_command": 0.7, "price": 1.3},
    },
    "commands a day": {"near": STEPS | {"max_moves_per_day": 1}, "far": STEPS | {"max_moves_per_day": 2}},
    "tap price": {"near": STEPS, "far": STEPS, "tap": {"price": 2.5}},
    "tap moves a day": {"far": {}, "near": STEPS, "tap": {"price": 0.1, "max_moves_per_day": 0}},
    "ramp": {"near": STEPS, "far": {"ramp_mw_per_h": 3.0}},
    "ramp and tap": {"far": {"ramp_mw_per_h": 2.0}, "tap": {"price": 1.0, "max_moves_per_day": 1}},
    "storage": {"far": {}, "storage": {"price": 0.2}},
    "lossy and free": {"far": {}, "storage": {"price": 0.0, "efficiency": 0.7}},
    "final charge": {"far": STEPS, "storage": {"price": 0.1, "efficiency": 0.9, "final_soc_percent": 20}},
    "storage ramp": {"far": {}, "storage": {"price": 0.1, "ramp_mw_per_h": 2.0}},
    "all": {
        "near": STEPS | {"price_per_command": 0.5, "max_moves_per_day": 2},
        "far": {"ramp_mw_per_h": 5.0, "price": 1.2},
        "tap": {"price": 3.0},
        "storage": {"price": 0.3, "efficiency": 0.9},
    },
}


def seeded(names, everyday):
    cases = [(name, seed) for name in names for seed in range(6)]
    return [case if case[0] in everyday and case[1] == 0 else slow(*case) for case in cases]


def plan(folder, profiles, case, **more):
    arguments = {"profiles": profiles, "horizon": len(profiles), "check": "none"} | more
    return gridstep.solve_series(grid(), controls(**case), folder, **arguments)


@pytest.mark.parametrize(
    ("name", "seed"), seeded(CASES, ["commands a day", "tap price", "ramp", "lossy and free"])
)
def test_the_cost_is_the_least(tmp_path, name, seed):
    profiles = weather(10, seed)
    found, least = plan(tmp_path, profiles, CASES[name]), least_cost(profiles, **CASES[name])
    assert audit(found, profiles, **CASES[name]) == pytest.approx(found.cost)
    assert found.status == ("infeasible" if least is None else "solved")
    assert least is None or found.cost == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_runpp_confirms_every_step(tmp_path, engine):
    found = plan(tmp_path, weather(6), CASES["all"], check="all", engine=engine)
    assert found.cost == pytest.approx(least_cost(weather(6), **CASES["all"]), abs=1e-3)
    assert found.steps["checked"].all()
    assert all(holds(found, step) for step in range(6))


@pytest.mark.parametrize(
    ("name", "seed"), seeded(["commands", "commands a day", "tap price", "all"], ["commands"])
)
def test_the_searches_for_large_grids_come_near(tmp_path, monkeypatch, name, seed):
    monkeypatch.setattr(exhaustive, "_MOST_FLOW_VALUES", 0)
    monkeypatch.setattr(mixed, "_MOST_PIECES", 0)
    profiles = weather(10, seed)
    found = plan(tmp_path, profiles, CASES[name])
    assert found.status == "solved"
    assert audit(found, profiles, **CASES[name]) <= 1.02 * least_cost(profiles, **CASES[name])


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 5])
@pytest.mark.parametrize("name", ["commands a day", "final charge", "storage ramp", "all"])
def test_a_rolling_plan_keeps_every_column_across_its_windows(tmp_path, name, horizon):
    profiles = weather(10)
    found = plan(tmp_path, profiles, CASES[name], horizon=horizon, chunk_steps=4)
    assert "failed" not in set(found.steps["status"])
    assert audit(found, profiles, **CASES[name]) == pytest.approx(found.cost)
    assert [holds(found, step) for step in range(10)] == (found.steps["status"] != "infeasible").tolist()
    if found.status == "infeasible":  # a window may use up the moves or the charge that a later one needs
        assert found.steps["alone_cleared"].all()
    else:
        assert found.cost > least_cost(profiles, **CASES[name]) - 1e-3


@pytest.mark.slow
def test_a_full_lossy_storage_over_three_days_is_within_one_percent(tmp_path):
    net = grid()
    net.storage["soc_percent"] = 100.0
    arguments = {"profiles": weather(288, 3), "horizon": 288, "check": "none"}
    found = gridstep.solve_series(net, controls(**CASES["lossy and free"]), tmp_path, **arguments)
    bound = 101.83  # of the MILP in `least_cost`, begun full; its best plan costs 102.08
    assert bound <= found.cost <= 1.01 * bound
