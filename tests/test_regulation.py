"""`enforce_q_lims` and `distributed_slack`, held against `runpp` with the same options."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import gridstep
from grids import ENGINES, add_line, applied, feeder, largest_feasible, run_power_flow, table, wind
from random_nets import worst
from test_fidelity import Model, every_device

BOTH = {"enforce_q_lims": True, "distributed_slack": True}
OPTIONS = [{"enforce_q_lims": True}, {"distributed_slack": True}, BOTH]


def two_gens(**options):
    """A ring. Both gens would absorb more than they can to hold their voltages against the wind."""
    net = feeder((7.0, 9.0, 12.0))
    add_line(net, 1, 4, km=14.0)
    pp.create_gen(net, 4, 2.0, 1.035, min_q_mvar=-1.1, max_q_mvar=1.1, slack_weight=0.3)
    pp.create_gen(net, 2, 1.0, 1.03, min_q_mvar=-3.0, max_q_mvar=0.5, slack_weight=0.1)
    pp.set_user_pf_options(net, **options)
    return net


def last_farm(net, share):
    net.sgen.loc[2, ["p_mw", "q_mvar"]] *= share


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_flows_outages_and_gradients(options, engine):
    net, rng = two_gens(**options), np.random.default_rng(1)
    add_line(net, 3, spur := pp.create_bus(net, 20.0))
    pp.create_gen(net, spur, 1.0, 1.04, min_q_mvar=-0.2, max_q_mvar=0.2, slack_weight=0.5)
    net.ext_grid["min_p_mw"] = -30.0
    model = Model(net, every_device(net), engine, contingencies=[("line", 0), ("line", 4)])
    setting, contingencies = model.random_setting(rng, 0.5), model.optimiser.contingencies
    model.assert_agrees(setting)
    quantities = contingencies.quantities(model.engine, setting, [0, 1])
    for line, values in zip((0, 4), contingencies.values(quantities, [0, 1]), strict=True):
        after = model.net_at(setting)
        after.line.loc[line, "in_service"] = False
        assert run_power_flow(after)
        model.assert_values(after, values)
        assert values[-1] == pytest.approx(after.res_ext_grid.p_mw[0], abs=1e-6)
    nudges = 1e-4 * np.eye(len(setting))
    slopes = (model.engine.power_flows(setting + nudges) - model.engine.power_flows(setting - nudges)) / 2e-4
    np.testing.assert_allclose(model.engine.linearise(setting).gradient, slopes.T, atol=2e-5)


def test_a_gen_that_trips_takes_its_limits_and_its_share_along():
    net = two_gens(**BOTH)
    pp.create_gen(net, 4, 1.0, 1.035, min_q_mvar=-0.5, max_q_mvar=0.5, slack_weight=0.4)
    outages = [("gen", 0), ("gen", 1)]
    result = gridstep.solve(net, wind(net, None), contingencies=outages)
    assert (result.status, result.outages_checked) == ("solved", 2)
    assert worst(applied(net, result), outages) == pytest.approx(0, abs=1)


@pytest.mark.parametrize("name", ["case39", pytest.param("case118", marks=pytest.mark.slow)])
@pytest.mark.long
def test_many_gens_reach_their_limits_in_the_order_of_runpp(name):
    net = getattr(networks, name)()
    net.gen[["min_q_mvar", "max_q_mvar"]] *= 0.6
    net.gen["slack_weight"] = net.gen.p_mw / 500
    pp.set_user_pf_options(net, **BOTH)
    model = Model(net, table(("gen", 0), ("load", 3)))
    model.assert_agrees(model.random_setting(np.random.default_rng(0), 0.2))
    run_power_flow(net)
    assert (np.abs(net.res_gen.vm_pu - net.gen.vm_pu) > 1e-4).sum() >= 3


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("outages", "relaxation"), [([], "ipopt"), ([("line", 2)], "auto")])
@pytest.mark.long
def test_the_curtailment_is_what_bisection_needs(outages, relaxation, engine):
    net = two_gens(**BOTH)
    net.sgen.loc[[0, 1], "p_mw"] = 4.0
    net.sgen.loc[2, "p_mw"] = 25.0
    result = gridstep.solve(
        net, table(("sgen", 2)), engine=engine, contingencies=outages or None, relaxation=relaxation
    )
    share = largest_feasible(net, last_farm, outages, halvings=9)
    assert 0 < share < 1
    assert (result.status, result.setpoints.p_mw[0]) == ("solved", pytest.approx(25 * share, abs=0.03))
    assert not any("ended early" in note for note in result.notes)


@pytest.mark.parametrize("relaxation", ["auto", "ipopt"])
@pytest.mark.parametrize("slack", ["ext_grid", "gen"])
def test_a_slack_that_shares_keeps_its_exchange_limit(slack, relaxation):
    net = two_gens(distributed_slack=True)
    net.bus["max_vm_pu"], net.line["max_i_ka"], index = 1.1, 5.0, 0
    if slack == "gen":
        net.ext_grid["in_service"] = False
        index = pp.create_gen(net, 0, -4.0, 1.025, slack=True, slack_weight=1.0)
    net[slack].loc[index, "min_p_mw"] = -16.0
    net.gen.loc[0, "min_p_mw"] = 0.0
    result = gridstep.solve(net, wind(net, None), relaxation=relaxation)
    run_power_flow(after := applied(net, result))
    assert after[f"res_{slack}"].p_mw[index] == pytest.approx(-16.0, abs=1e-3)
    assert f"min_p_mw is not kept: gen 0 at {after.res_gen.p_mw[0]:.5g} MW (limit 0)." in result.notes


@pytest.mark.long
def test_the_argument_overrules_the_net_and_leaves_it_alone():
    plain, enforcing = two_gens(), two_gens(enforce_q_lims=True)
    costs = [gridstep.solve(net, wind(net, None)).cost for net in (plain, enforcing)]
    assert costs[1] > costs[0] + 1
    solver = gridstep.Solver(plain, wind(plain, None), enforce_q_lims=True)
    assert (result := solver.solve(plain)).cost == costs[1]
    assert not any("built anew" in note for note in result.notes)
    assert gridstep.solve(enforcing, wind(plain, None), enforce_q_lims=False).cost == costs[0]
    assert plain.user_pf_options == {}
    assert "cannot state enforce_q_lims" in solver.solve(lower_bound=True).notes[-1]
    with pytest.raises(gridstep.InputError, match="enforce_q_lims"):
        gridstep.solve(plain, table(), enforce_q_lims="yes")


@pytest.mark.long
def test_a_series_follows_both_options(tmp_path):
    net = two_gens(distributed_slack=True)
    profiles = pd.DataFrame({"sgen.2.p_mw": [0.0, 12.0, 30.0], "sgen.1.p_mw": [0.0, 9.0, 9.0]})
    series = gridstep.solve_series(
        net, wind(net, None), tmp_path, profiles=profiles, enforce_q_lims=True, workers=1, check="all"
    )
    assert series.steps.status.tolist() == ["uncongested", "solved", "solved"]
    step = gridstep.open_series(tmp_path).net(2)
    assert step.user_pf_options == BOTH
    step.sgen[["p_mw", "q_mvar"]] = series.setpoints.query("step == 2")[["p_mw", "q_mvar"]].to_numpy()
    assert worst(step, []) <= 1


def with_curve(net, element, index):
    rows = {
        "id_q_capability_curve": 0,
        "p_mw": [0, 4, 20],
        "q_min_mvar": [-2, -0.4, 0],
        "q_max_mvar": [2, 1, 0.1],
    }
    net["q_capability_curve_table"] = pd.DataFrame(rows)
    net[element].loc[index, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    net[element].loc[index, "reactive_capability_curve"] = True
    return net


@pytest.mark.long
def test_capability_curves_and_the_limits_of_sgens_act_as_in_runpp():
    net = with_curve(with_curve(two_gens(enforce_q_lims=True), "gen", 0), "sgen", 2)
    net.sgen.loc[2, "q_mvar"], net.sgen.loc[1, "max_q_mvar"] = 3.0, 0.1
    model = Model(net, wind(net, None))
    model.assert_agrees(model.random_setting(np.random.default_rng(0)))

    solver, later = gridstep.Solver(net, wind(net, None)), copy.deepcopy(net)
    later.gen.loc[0, "p_mw"] = 3.5
    assert worst(applied(later, solver.solve(later)), []) == pytest.approx(0, abs=1)
    with pytest.raises(gridstep.InputError, match="gen 0, reactive_capability_curve"):
        gridstep.solve(net, table(("gen", 0)))


def test_a_free_reactive_range_ends_where_runpp_would_cut_it():
    net = feeder()
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.2, 1.0
    result = gridstep.solve(net, wind(net, None).assign(min_q_mvar=-2, max_q_mvar=2), enforce_q_lims=True)
    assert (result.status, result.setpoints.q_mvar.min()) == ("solved", pytest.approx(-0.2))


def test_a_voltage_dependent_load_beside_a_limited_gen_is_refused():
    net = two_gens(enforce_q_lims=True)
    net.load.loc[2, "const_z_p_percent"] = 50.0
    with pytest.raises(gridstep.InputError, match="bus 4, enforce_q_lims"):
        gridstep.solve(net, wind(net))


def market(**options):
    net = two_gens(**options)
    net.sgen["p_mw"], net.gen["min_p_mw"], net.gen["max_p_mw"], net.gen["controllable"] = 4.0, 0.0, 12.0, True
    for element, index, price in (("ext_grid", 0, 50), ("gen", 0, 20), ("gen", 1, 60)):
        pp.create_poly_cost(net, index, element, price)
    return net


def test_a_dispatch_is_written_so_that_the_distributed_slack_gives_it():
    net = market(**BOTH)
    result = gridstep.minimize_cost(net)
    assert result.cost == pytest.approx(gridstep.minimize_cost(market()).cost)
    run_power_flow(after := applied(net, result))
    assert [*after.res_ext_grid.p_mw, *after.res_gen.p_mw] == pytest.approx(result.setpoints.p_mw, abs=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
def test_in_a_dispatch_a_fixed_voltage_gives_way(engine):
    net = market()
    net.gen.loc[0, ["controllable", "vm_pu"]] = False, 1.0
    net.gen.loc[1, "in_service"], net.sgen["p_mw"] = False, 1.0
    assert gridstep.minimize_cost(net, engine).status == "infeasible"
    result = gridstep.minimize_cost(net, engine, enforce_q_lims=True)
    run_power_flow(after := applied(net, result), enforce_q_lims=True)
    assert (result.status, after.res_gen.q_mvar[0]) == ("solved", pytest.approx(-1.1))
    assert result.setpoints.q_mvar[1] == pytest.approx(-1.1)
