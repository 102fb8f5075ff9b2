"""What a result says about its limits, above all when the grid cannot be cleared."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import (
    ENGINES,
    add_line,
    all_steps,
    applied,
    assert_optimal,
    brute_force,
    feeder,
    run_power_flow,
    table,
    wind,
    within_limits,
)
from gridstep.optimise import relaxation
from gridstep.physics.embedded.engine import EmbeddedEngine
from gridstep.physics.protocol import Optimum


def violation(net):
    """Summed, with 0.01 pu counting like 10 points of loading."""
    run_power_flow(net)
    vm = net.res_bus.vm_pu
    total = 10 * np.maximum(vm - net.bus.max_vm_pu, net.bus.min_vm_pu - vm).clip(lower=0).sum()
    return total + (net.res_line.loading_percent / 100 - 1).clip(lower=0).sum()


def least_violation(net, devices):
    net, found = copy.deepcopy(net), []
    for options in itertools.product(*devices):
        for element, index, column, value in sum((option.cells for option in options), ()):
            net[element].at[index, column] = value
        found.append(violation(net))
    return min(found)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["auto", "two-step", "deflation", "exact"])
def test_controls_that_do_not_reach_far_enough(method, engine):
    net = feeder((2.0, 12.0))
    result = gridstep.solve(net, wind(net)[:1], method, engine)
    assert (result.status, result.relaxation_feasible) == ("infeasible", False)
    assert "reach is the cause" in result.message
    after = applied(net, result)
    assert violation(after) == pytest.approx(least_violation(net, all_steps(net)[:1]))
    assert result.violations[["element", "index", "value", "limit"]].to_numpy().tolist() == [
        ["bus", 3, pytest.approx(after.res_bus.vm_pu[3]), 1.05]
    ]


def narrow_band():
    net = feeder((12.0,), max_vm_pu=1.036)
    net.bus.loc[2, "min_vm_pu"] = 1.034
    return net


@pytest.mark.parametrize("method", ["auto", "two-step", "deflation", "roundings", "refine", "exact"])
def test_steps_that_jump_over_the_band(method):
    net = narrow_band()
    assert brute_force(net, [all_steps(net)[0][::3]]) is None
    result = gridstep.solve(net, wind(net, "0"), method)
    assert (result.status, result.relaxation_feasible) == ("infeasible", True)
    assert "steps are the cause" in result.message
    assert violation(applied(net, result)) == pytest.approx(least_violation(net, [all_steps(net)[0][::3]]))


@pytest.mark.parametrize("steps", ["0/30/60/100", None])
def test_what_can_be_cleared_is_cleared_and_nothing_more_is_curtailed(steps):
    net = feeder((9.0, 8.0))
    bus = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    line = add_line(net, 0, bus, max_i_ka=0.1)
    expected = gridstep.solve(net, wind(net, steps))
    pp.create_load(net, bus, 25.0)
    result = gridstep.solve(net, wind(net, steps))
    assert result.violations[["element", "index"]].to_numpy().tolist() == [["line", line]]
    assert result.curtailed_mw == pytest.approx(expected.curtailed_mw, abs=1e-3)


def test_a_slack_outside_its_limits_is_named():
    net = feeder((1.0,))
    net.bus.loc[0, "max_vm_pu"] = 1.02
    result = gridstep.solve(net, wind(net))
    assert (result.status, result.curtailed_mw, len(result.remedies)) == ("infeasible", 0, 0)
    assert "bus 0 at 1.0250 pu, 0.0050 past its limit of 1.02" in result.message


def test_each_remedy_removes_what_it_says():
    net = feeder((2.0, 13.0))
    pp.create_shunt(net, 3, 0.4, step=0, max_step=1)
    pp.create_storage(net, 3, -0.3, 1.0)
    result = gridstep.solve(net, wind(net)[:1])
    remedies, now = result.remedies, violation(applied(net, result))
    assert sorted(remedies.element) == ["sgen", "shunt", "storage", "trafo"]
    assert remedies.violation_removed_percent.is_monotonic_decreasing
    for remedy in remedies.itertuples():
        after = applied(net, result)
        if remedy.quantity == "position":
            after[remedy.element].loc[remedy.index, "step" if remedy.element == "shunt" else "tap_pos"] = (
                remedy.value
            )
        else:
            after[remedy.element].loc[remedy.index, ["p_mw", "q_mvar"]] *= remedy.value / remedy.before
        assert remedy.violation_removed_percent == pytest.approx(100 * (1 - violation(after) / now), abs=1e-3)


def test_a_position_that_runpp_ignores_does_not_hide_the_remedies():
    net = feeder((2.0, 12.0), tap_changer_type=None, tap_pos=2)
    remedies = gridstep.solve(net, wind(net)[:1]).remedies.set_index("element")
    at_neutral = feeder((2.0, 12.0))
    assert remedies.equals(gridstep.solve(at_neutral, wind(net)[:1]).remedies.set_index("element"))
    assert remedies.before["trafo"] == 0


def overfed(p_mw):
    net = feeder((p_mw, 0.5 * p_mw), max_i_ka=2.0, max_vm_pu=1.1)
    net.line[["r_ohm_per_km", "x_ohm_per_km", "length_km"]] = 0.05, 0.4, 15.0
    net.bus["min_vm_pu"] = 0.9
    return net


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_start_that_diverges_from_feed_in_is_cured(method, engine):
    net = overfed(36.0)
    assert not run_power_flow(net)
    result = gridstep.solve(net, wind(net), method, engine)
    assert_optimal(net, result)
    assert "The power flow diverges before any control moves." in result.notes


@pytest.mark.parametrize("method", ["auto", "two-step", "deflation"])
@pytest.mark.parametrize("steps", ["0/10/30/60/100", None])
def test_so_is_one_far_beyond_the_collapse(steps, method):
    net = overfed(150.0)
    result = gridstep.solve(net, wind(net, steps), method)
    assert result.status == "solved"
    assert within_limits(applied(net, result))
    assert result.setpoints.p_mw.sum() > 15


def test_a_start_that_diverges_from_load_names_that_load():
    net = overfed(1.0)
    load = pp.create_load(net, 3, 40.0)
    result = gridstep.solve(net, wind(net))
    assert result.status == "infeasible"
    assert "diverges at every setting" in result.message
    assert result.remedies.loc[0, ["element", "index"]].tolist() == ["load", load]


@pytest.mark.parametrize("steps", ["0/30/60/100", None])
def test_each_curtailment_names_its_own_limit(steps):
    net = feeder((3.0, 12.0))
    bus = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    line = add_line(net, 0, bus, max_i_ka=0.1)
    pp.create_sgen(net, bus, 25.0, sn_mva=25.0)
    result = gridstep.solve(net, wind(net, steps)[1:])
    assert result.setpoints.because_of.tolist() == ["bus 3 max_vm_pu", f"line {line} max_loading_percent"]
    after = applied(net, result)
    run_power_flow(after)
    binding = result.binding.set_index("element").loc[["bus", "line"]]
    np.testing.assert_allclose(binding.curtailed_mw, result.setpoints.curtailed_mw)
    np.testing.assert_allclose(binding.value, [after.res_bus.vm_pu[3], after.res_line.loading_percent[line]])


def test_without_controls_the_violations_are_those_of_the_grid():
    net = feeder()
    result = gridstep.solve(net, table())
    run_power_flow(net)
    assert (result.status, len(result.setpoints)) == ("infeasible", 0)
    assert set(result.violations["index"]) == set(net.bus.index[net.res_bus.vm_pu > net.bus.max_vm_pu])


def priced(net):
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    net.sgen[["controllable", "min_p_mw", "min_q_mvar", "max_q_mvar"]] = True, 0.0, 0.0, 0.0
    net.sgen["max_p_mw"] = net.sgen.p_mw
    return net


@pytest.mark.parametrize("engine", ENGINES)
def test_an_infeasible_dispatch_names_what_remains_broken(engine):
    net = priced(feeder((1.0,), max_i_ka=0.2))
    pp.create_load(net, 2, 9.0)
    result = gridstep.minimize_cost(net, engine)
    run_power_flow(after := applied(net, result))
    assert (result.status, after.sgen.p_mw[0]) == ("infeasible", pytest.approx(1.0))
    assert result.violations.value.tolist() == pytest.approx([after.res_line.loading_percent[0]])
    assert "line 0 at" in result.message


@pytest.mark.parametrize("by_costs", [False, True])
@pytest.mark.parametrize("raises", [False, True])
def test_solvers_that_stall_or_break_down_have_failed(raises, by_costs, monkeypatch):
    def broken_ipopt(self, candidates, objective, start, *more):
        if raises:
            raise RuntimeError("Error in Function::call\nIll-posed problem detected")
        return Optimum("failed", start, np.ones(1), "Ipopt: Maximum_Iterations_Exceeded")

    monkeypatch.setattr(EmbeddedEngine, "relax", broken_ipopt)
    monkeypatch.setattr(relaxation, "best_step", lambda frame, point, *more: (point.setting, np.nan, np.nan))
    net = narrow_band()
    result = gridstep.minimize_cost(priced(net)) if by_costs else gridstep.solve(net, wind(net, None))
    assert result.status == "failed"
    assert ("Ill-posed" if raises else "stalled") in result.message
