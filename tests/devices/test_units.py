"""Generators, loads and storages against brute force and bisection by `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import (
    ENGINES,
    STEPS,
    add_line,
    all_steps,
    applied,
    assert_optimal,
    feeder,
    largest_feasible,
    step_options,
    table,
    wind,
    within_limits,
)


def loaded():
    """The first cable is overloaded by demand."""
    net = feeder((0.1, 0.1), max_i_ka=0.25)
    pp.create_load(net, 2, 6.0, 1.5, sn_mva=7.0)
    pp.create_load(net, 3, 8.0, 1.0, sn_mva=5.0, scaling=0.5)
    return net


def scaled(element, index):
    def set_share(net, share):
        columns = ["p_mw"] if element == "gen" else ["p_mw", "q_mvar"]
        net[element].loc[index, columns] *= share

    return set_share


@pytest.mark.parametrize("engine", ENGINES)
def test_stepwise_loads(engine):
    net = loaded()
    result = gridstep.solve(net, table(*(("load", i, {"steps": STEPS}) for i in (2, 3))), engine=engine)
    assert_optimal(net, result, [step_options(net, "load", i) for i in (2, 3)])


@pytest.mark.parametrize("const_z_percent", [0.0, 80.0])
def test_a_continuous_load_keeps_its_power_factor(const_z_percent):
    net = loaded()
    net.load["const_z_p_percent"] = const_z_percent
    result = gridstep.solve(net, table(("load", 3)))
    assert result.curtailed_mw == pytest.approx(
        4.0 * (1 - largest_feasible(net, scaled("load", 3))), abs=2e-3
    )
    load = applied(net, result).load.loc[3]
    assert load.q_mvar / load.p_mw == pytest.approx(1 / 8)


def test_a_floor_passes_the_rest_to_the_dearer_unit():
    net = loaded()
    result = gridstep.solve(net, table(("load", 2, {"min_p_mw": 5.5}), ("load", 3, {"price": 3.0})))
    assert result.setpoints.p_mw[0] == pytest.approx(5.5)
    net.load.loc[2, ["p_mw", "q_mvar"]] *= 5.5 / 6
    assert result.setpoints.p_mw[1] == pytest.approx(4.0 * largest_feasible(net, scaled("load", 3)), abs=2e-3)


def test_a_charging_storage_is_turned_down():
    net = loaded()
    net.load = net.load.drop(2)
    pp.create_storage(net, 2, 6.0, 10.0, 0.5, sn_mva=6.5)
    result = gridstep.solve(net, table(("storage", 0, {"steps": STEPS})))
    assert_optimal(net, result, [step_options(net, "storage", 0)])


def test_a_discharging_storage_is_turned_down_beside_wind():
    net = feeder((7.0, 6.0))
    pp.create_storage(net, 3, -8.0, 10.0, -0.2, sn_mva=4.5, scaling=0.5)
    result = gridstep.solve(net, table(wind(net), ("storage", 0, {"steps": STEPS, "price": 0.5})))
    assert_optimal(net, result, [*all_steps(net), step_options(net, "storage", 0, price=0.5)])
    assert -4.0 < result.setpoints.p_mw[2] <= 0


@pytest.mark.parametrize(
    ("grid", "p_mw", "direction"), [(feeder, -0.5, 1), (feeder, 0.0, 1), (loaded, 0.5, -1)]
)
def test_a_storage_reverses_only_if_allowed(grid, p_mw, direction):
    net = grid()
    pp.create_storage(net, net.bus.index[-1], p_mw, 10.0)
    assert gridstep.solve(net, table(("storage", 0))).status == "infeasible"
    result = gridstep.solve(net, table(("storage", 0, {"min_p_mw": -8.0})))

    def set_share(net, share):
        net.storage.loc[0, "p_mw"] = direction * 8.0 * (1 - share)

    expected = direction * 8.0 * (1 - largest_feasible(net, set_share))
    assert applied(net, result).storage.p_mw[0] == pytest.approx(expected, abs=3e-3)
    assert result.curtailed_mw == pytest.approx(abs(expected - p_mw), abs=3e-3)


def with_gen():
    net = feeder((4.0,), max_i_ka=0.3)
    bus = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    add_line(net, 2, bus)
    pp.create_gen(net, bus, 20.0, 1.045, scaling=0.5, max_p_mw=11.0)
    return net


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stepwise_gen_is_rated_by_max_p_mw(engine):
    net = with_gen()
    result = gridstep.solve(net, table(wind(net), ("gen", 0, {"steps": STEPS})), engine=engine)
    assert_optimal(net, result, [*all_steps(net), step_options(net, "gen", 0, rated_mw=11.0)])


def test_a_continuous_gen_holds_its_voltage():
    net = with_gen()
    result = gridstep.solve(net, table(("gen", 0)))
    after = applied(net, result)
    assert within_limits(after)
    assert after.res_line.loading_percent.max() == pytest.approx(100.0, abs=0.01)
    assert after.res_gen.vm_pu[0] == pytest.approx(1.045)
    assert result.curtailed_mw == pytest.approx(10.0 - after.res_gen.p_mw[0])


@pytest.mark.parametrize("prices", [(1.0, 1.0, 10.0), (0.1, 5.0, 5.0), (0.0, 2.0, 1.0)])
def test_prices_set_the_merit_order(prices):
    net = feeder()
    result = gridstep.solve(net, wind(net).assign(price=prices))
    assert_optimal(net, result, [step_options(net, "sgen", i, price=price) for i, price in enumerate(prices)])
    assert result.setpoints.cost.sum() == pytest.approx(result.cost)


def test_a_free_unit_is_curtailed_no_more_than_needed():
    net = feeder((7.0, 9.0))
    result = gridstep.solve(net, wind(net, None).assign(price=[1.0, 0.0]))
    assert result.cost == pytest.approx(0.0, abs=1e-6)
    assert result.setpoints.p_mw[1] == pytest.approx(9.0 * largest_feasible(net, scaled("sgen", 1)), abs=3e-3)


def test_steps_beside_a_continuous_unit():
    net = feeder((9.0, 8.0))
    result = gridstep.solve(net, wind(net, [None, STEPS]))
    costs = []
    for option in step_options(net, "sgen", 1):
        trial = copy.deepcopy(net)
        for _, index, column, value in option.cells:
            trial.sgen.at[index, column] = value
        costs.append(option.cost + 9.0 * (1 - largest_feasible(trial, scaled("sgen", 0), halvings=9)))
    assert result.cost == pytest.approx(np.nanmin(costs), abs=0.02)


@pytest.mark.parametrize("steps", [STEPS, None])
def test_of_equal_units_the_first_in_the_table_moves_on_every_run(steps):
    net = feeder((7.0, 4.5))
    pp.create_sgen(net, 3, 4.5, 0.225, sn_mva=1.15 * 4.5)
    for order in ([1, 2], [2, 1]):
        controls = table(*(("sgen", i, {"steps": steps}) for i in order))
        first, second = (gridstep.solve(net, controls).setpoints for _ in range(2))
        assert first.equals(second)
        assert first.curtailed_mw[0] >= first.curtailed_mw[1]
        assert first.curtailed_mw[0] > 0


def test_a_generator_that_draws_power_is_left_alone():
    net = feeder((9.0, 8.0, 1.0))
    net.sgen.loc[2, "p_mw"] = -0.05
    result = gridstep.solve(net, wind(net))
    assert_optimal(net, result, all_steps(net)[:2])
    assert result.setpoints.p_mw[2] == -0.05
