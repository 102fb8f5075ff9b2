"""Switched shunts against brute force by `runpp`."""

import pandapower as pp
import pytest

import gridstep
from grids import ENGINES, add_step_table, all_steps, assert_optimal, feeder, position_options, table, wind


def check(net, shunts=(0,), price=0.0, engine="embedded", skipped=0):
    result = gridstep.solve(
        net, table(wind(net), *(("shunt", i, {"price": price}) for i in shunts)), engine=engine
    )
    steps = [position_options(net, "shunt", [i], price)[skipped:] for i in shunts]
    assert assert_optimal(net, result, [*all_steps(net), *steps]).moves
    return result.setpoints.position.dropna().tolist()


def two_farms():
    return feeder((9.0, 7.0), sn_mva=10.0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_reactor_with_a_rated_voltage_of_its_own(engine):
    net = two_farms()
    pp.create_shunt(net, 3, 0.9, 0.01, vn_kv=22.0, step=0, max_step=4)
    assert check(net, engine=engine) > [0]


def test_a_capacitor_is_switched_off_against_overvoltage():
    net = two_farms()
    pp.create_shunt(net, 3, -0.5, step=3, max_step=3)
    assert check(net, price=0.1) < [3]


def test_a_capacitor_is_switched_on_against_undervoltage():
    net = feeder((0.1,))
    pp.create_load(net, 2, 12.0, 13.0)
    pp.create_shunt(net, 2, -1.5, step=0, max_step=5)
    assert check(net) > [0]


@pytest.mark.long
def test_two_at_one_bus_beside_a_fixed_one_and_a_dead_one():
    net = feeder((17.0,), max_vm_pu=1.04)
    pp.create_shunt(net, 2, 1.4, step=0, max_step=2)
    pp.create_shunt(net, 2, -0.5, step=1, max_step=1)
    pp.create_shunt(net, 2, 5.0, step=1, max_step=2, in_service=False)
    pp.create_shunt(net, 2, -0.2)
    assert check(net, shunts=(0, 1, 2))[2] == 1


@pytest.mark.parametrize("steps", [{0: 0.0, 1: 0.3, 2: 2.5, 3: 0.9}, {1: 0.3, 2: 2.5, 3: 0.9}])
def test_a_step_table_need_not_rise(steps):
    net = two_farms()
    add_step_table(net, pp.create_shunt(net, 3, 9.0, step=1, max_step=3), steps)
    assert check(net) == [2]


def test_a_step_that_runpp_cannot_look_up_is_not_chosen():
    net = two_farms()
    add_step_table(net, pp.create_shunt(net, 3, 9.0, step=2, max_step=2), {1: -0.3, 2: -3.0})
    pp.create_shunt(net, 1, 0.1)
    assert check(net, skipped=1) == [1]
