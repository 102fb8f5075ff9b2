"""Free reactive power against bisection by `runpp`, and curves against pandapower's `DERController`."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import run_control
from pandapower.control.controller import DERController as der

import gridstep
from grids import ENGINES, all_steps, applied, feeder, largest_feasible, table, wind, within_limits


def two_farms():
    return feeder((9.0, 7.0))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("element", "sign"), [("sgen", -1), ("load", 1), ("storage", 1)])
def test_free_reactive_power_is_the_least_that_clears(element, sign, engine):
    net = two_farms()
    pp.create_storage(net, 2, 0.0, 1.0)
    pp.create_storage(net, 3, 0.0, 1.0)
    net[element].loc[1, ["p_mw", "scaling"]] = net[element].p_mw[1] * 2, 0.5
    result = gridstep.solve(net, table((element, 1, {"min_q_mvar": -4, "max_q_mvar": 4})), engine=engine)

    def set_share(net, share):
        net[element].loc[1, "q_mvar"] = sign * 8.0 * (1 - share)

    assert result.curtailed_mw == pytest.approx(0.0, abs=1e-6)
    expected = sign * 4.0 * (1 - largest_feasible(net, set_share))
    assert result.setpoints.q_mvar[0] == pytest.approx(expected, abs=2e-3)
    assert within_limits(applied(net, result))


def test_a_range_that_falls_short_is_used_up_before_steps():
    net = feeder((10.0, 9.0))
    result = gridstep.solve(net, wind(net).assign(min_q_mvar=-0.4, max_q_mvar=0.4))
    costs = []
    for options in itertools.product(*all_steps(net)):
        net.sgen["p_mw"], net.sgen["q_mvar"] = [option.cells[0][-1] for option in options], -0.4
        costs += [sum(option.cost for option in options)] if within_limits(net) else []
    assert result.cost == pytest.approx(min(costs))
    assert min(costs) > 0
    assert within_limits(applied(net, result))


def test_reactive_power_stays_put_in_an_uncongested_grid():
    net = feeder((2.0, 2.0))
    result = gridstep.solve(net, wind(net).assign(min_q_mvar=-1, max_q_mvar=1))
    assert result.status == "uncongested"
    assert applied(net, result).sgen.equals(net.sgen)


def q_of_u():
    return der.QModelQVCurve(der.QVCurve([0.97, 1.0, 1.03, 1.08], [0.2, 0.0, 0.0, -0.2]))


def cos_phi_of_p():
    return der.QModelCosphiPCurve({"p_points_pu": [0.0, 0.5, 1.0], "cosphi_points": [1.0, 1.0, -0.98]})


CURVES = {"q_of_u": ("0.97:20/1:0/1.03:0/1.08:-20", q_of_u), "cos_phi_of_p": ("50:1/100:-0.98", cos_phi_of_p)}


def controlled(net, column):
    net = copy.deepcopy(net)
    der.DERController(net, net.sgen.index, q_model=CURVES[column][1](), max_q_error=1e-6, damping_coef=1.2)
    run_control(net, numba=False, max_iter=100)
    return net


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("column", CURVES)
@pytest.mark.long
def test_a_curve_gives_the_controllers_reactive_power_and_the_cheapest_steps(column, engine):
    net = feeder((11.0, 10.0), max_i_ka=0.8, max_vm_pu=1.045)
    result = gridstep.solve(net, wind(net).assign(**{column: CURVES[column][0]}), engine=engine)
    assert result.status == "solved"
    for options in sorted(
        itertools.product(*all_steps(net)), key=lambda options: sum(o.cost for o in options)
    ):
        net.sgen["p_mw"] = [option.cells[0][-1] for option in options]
        if within_limits(expected := controlled(net, column)):
            break
    np.testing.assert_allclose(result.setpoints.p_mw, expected.sgen.p_mw, atol=1e-5)
    np.testing.assert_allclose(result.setpoints.q_mvar, expected.sgen.q_mvar, atol=1e-4)
    assert expected.sgen.q_mvar.min() < -0.1


@pytest.mark.parametrize("relaxation", ["auto", "ipopt"])
@pytest.mark.parametrize("column", CURVES)
def test_continuous_units_on_a_curve_end_at_the_limit(column, relaxation):
    net = feeder((11.0, 10.0), max_i_ka=0.8, max_vm_pu=1.045)
    controls = wind(net, None).assign(**{column: CURVES[column][0]})
    result = gridstep.solve(net, controls, relaxation=relaxation)
    expected = controlled(applied(net, result), column)
    np.testing.assert_allclose(result.setpoints.q_mvar, expected.sgen.q_mvar, atol=1e-4)
    assert expected.res_bus.vm_pu.max() == pytest.approx(1.045, abs=1e-5)


@pytest.mark.parametrize("column", CURVES)
def test_a_curve_is_silent_while_its_unit_is_scaled_to_zero(column):
    net = two_farms()
    solver = gridstep.Solver(net, wind(net).assign(**{column: CURVES[column][0]}))
    net.sgen["scaling"] = 1.5, 0.0
    result = solver.solve(net)
    assert result.status != "failed"
    assert result.setpoints.q_mvar[1] == 0
    assert within_limits(applied(net, result))
