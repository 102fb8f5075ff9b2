"""Generator costs on tiny grids, against `runpp` and economic dispatch by hand."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize_scalar

import gridstep
from grids import add_line, applied, empty_net, run_power_flow, within_limits
from gridstep.cli import main
from gridstep.jobs.instant.gridmodel import GridModel


def market(max_i_ka=0.6, scaling=1.0, sn_mva=1.0):
    """The grid sells at 50, and a unit beside the load at 20 + 8 P at the margin."""
    net = empty_net(sn_mva)
    pp.create_buses(net, 2, 20.0, index=[7, 3], min_vm_pu=0.95, max_vm_pu=1.05)
    add_line(net, 7, 3, max_i_ka=max_i_ka)
    pp.create_ext_grid(net, 7, vm_pu=1.02)
    pp.create_load(net, 3, 10.0, 2.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 9.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 3, 1.0, index=5, scaling=scaling, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_poly_cost(net, 5, "sgen", 20.0, cp0_eur=7.0, cp2_eur_per_mw2=4.0)
    return net


def with_gen(**columns):
    net = market()
    limits = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -3.0, "max_q_mvar": 3.0}
    pp.create_gen(net, 3, 0.5, 1.01, **limits | columns)
    pp.create_poly_cost(net, 0, "gen", 10.0)
    return net


def cost_by_runpp(net):
    assert run_power_flow(net)
    total = 0.0
    for row in net.poly_cost.itertuples():
        p, q = net[f"res_{row.et}"].loc[row.element, ["p_mw", "q_mvar"]]
        total += row.cp0_eur + row.cp1_eur_per_mw * p + row.cp2_eur_per_mw2 * p**2
        total += row.cq0_eur + row.cq1_eur_per_mvar * q + row.cq2_eur_per_mvar2 * q**2
    return total


def confirmed(net, **options):
    """The result, and the net with it applied and solved."""
    untouched = copy.deepcopy(net)
    result = gridstep.minimize_cost(net, **options)
    assert result.status == "solved", result.message
    assert all(
        net[table].equals(untouched[table]) for table in ("ext_grid", "gen", "sgen", "load", "storage")
    )
    after = applied(net, result)
    assert within_limits(after)
    assert result.cost == pytest.approx(cost_by_runpp(after), rel=1e-6)
    assert result.cost == pytest.approx(result.setpoints.cost.sum())
    return result, after


@pytest.mark.parametrize(("scaling", "sn_mva"), [(1.0, 1.0), (0.5, 100.0)])
def test_the_optimum_is_that_of_a_search_with_runpp(scaling, sn_mva):
    result, after = confirmed(market(scaling=scaling, sn_mva=sn_mva))
    trial = market()

    def cost(p_mw):
        trial.sgen["p_mw"] = p_mw
        return cost_by_runpp(trial)

    best = minimize_scalar(cost, bounds=(0, 9), method="bounded")
    assert result.cost == pytest.approx(best.fun, rel=1e-7)
    assert after.res_sgen.p_mw[5] == pytest.approx(best.x, abs=1e-3)
    assert after.ext_grid.vm_pu[0] == pytest.approx(1.02)


def test_the_dispatch_is_the_same_in_any_currency():
    net = market()
    net.poly_cost[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]] *= 1e6
    np.testing.assert_allclose(confirmed(net)[0].setpoints.p_mw, confirmed(market())[0].setpoints.p_mw)


def test_a_full_line_forces_the_dearer_unit_up():
    result, after = confirmed(market(max_i_ka=0.1))
    assert after.res_line.loading_percent[0] == pytest.approx(100.0, abs=1e-3)
    assert result.binding[["element", "index"]].to_numpy().tolist() == [["line", 0]]
    assert result.violations_before.element.tolist() == ["line"]


def test_an_angle_limit_binds():
    net = market()
    net.line["max_angle_degree"] = 0.1
    _, after = confirmed(net)
    assert after.res_bus.va_degree[7] - after.res_bus.va_degree[3] == pytest.approx(0.1, abs=1e-5)


def test_a_controllable_slack_raises_its_voltage_to_cut_the_losses():
    net = market()
    net.ext_grid["controllable"] = True
    result, after = confirmed(net)
    assert after.ext_grid.vm_pu[0] == result.setpoints.vm_pu[0] == pytest.approx(1.05, abs=1e-5)


def test_a_gen_moves_only_if_it_is_controllable():
    assert confirmed(with_gen(controllable=True))[1].res_gen.p_mw[0] == pytest.approx(2.0, abs=1e-5)
    kept = confirmed(with_gen(controllable=False))[1].res_gen.loc[0]
    assert (kept.p_mw, kept.vm_pu) == pytest.approx((0.5, 1.01))


def test_a_gens_own_limits_hold():
    assert confirmed(with_gen(max_q_mvar=0.5))[1].res_gen.q_mvar[0] == pytest.approx(0.5, abs=1e-4)
    assert confirmed(with_gen(max_vm_pu=1.01))[1].res_gen.vm_pu[0] == pytest.approx(1.01, abs=1e-5)


@pytest.mark.parametrize(
    ("element", "price", "p_mw"), [("load", -60, 1), ("load", -40, 0), ("storage", -40, -1)]
)
def test_demand_is_served_where_it_is_worth_more_than_it_costs(element, price, p_mw):
    net = market()
    limits = {"min_p_mw": -float(element == "storage"), "max_p_mw": 1.0, "min_q_mvar": 0.1, "max_q_mvar": 0.3}
    more = {"max_e_mwh": 1.0} if element == "storage" else {}
    index = getattr(pp, f"create_{element}")(net, 3, 0.5, controllable=True, **limits, **more)
    pp.create_poly_cost(net, index, element, price)
    unit = confirmed(net)[1][f"res_{element}"].loc[index]
    assert (unit.p_mw, unit.q_mvar) == pytest.approx((p_mw, 0.1), abs=1e-3)


def test_reactive_power_has_its_cost():
    net = market()
    net.sgen["max_q_mvar"] = 5.0
    net.poly_cost["cq2_eur_per_mvar2"] = 1000.0
    _, after = confirmed(net)
    assert after.res_sgen.q_mvar[5] == pytest.approx(after.res_ext_grid.q_mvar[0], abs=0.02)


def test_two_unlimited_sources_of_reactive_power_may_share_a_bus():
    net = market()
    pp.create_gen(net, 7, 1.0, 1.02, min_p_mw=0.0, max_p_mw=2.0)
    pp.create_poly_cost(net, 0, "gen", 5.0)
    assert confirmed(net)[0].cost == pytest.approx(confirmed(market())[0].cost - 2 * (50 - 5))


def test_a_load_at_the_slack_costs_what_it_draws_at_that_voltage():
    net = market()
    pp.create_load(net, 7, 3.0, 1.0, const_z_p_percent=100.0)
    result = gridstep.minimize_cost(net)
    assert result.status == "solved"
    assert result.cost == pytest.approx(confirmed(market())[0].cost + 50 * 3.0 * 1.02**2)


def test_dead_units_and_their_costs_change_nothing():
    net = with_gen(in_service=False)
    pp.create_pwl_cost(net, pp.create_gen(net, pp.create_bus(net, 20.0), 1.0), "gen", [[0, 1, 1]])
    assert gridstep.minimize_cost(net).cost == pytest.approx(confirmed(market())[0].cost)


def test_too_little_generation_is_infeasible_and_names_the_limit():
    net = market()
    net.ext_grid["max_p_mw"] = 0.5
    result = gridstep.minimize_cost(net)
    assert result.status == "infeasible"
    assert result.violations[["element", "quantity", "limit"]].to_numpy().tolist() == [
        ["ext_grid", "p_mw", 0.5]
    ]


def test_a_cost_without_a_floor_fails_and_writes_nothing():
    net = market()
    pp.create_poly_cost(net, pp.create_sgen(net, 7, 0.0, controllable=True), "sgen", 1.0)
    result = gridstep.minimize_cost(net)
    assert result.status == "failed"
    assert applied(net, result).sgen.equals(net.sgen)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("max_i_ka", "reason"), [(0.1, "rejects the set points"), (0.6, "not confirm the cost")]
)
def test_an_optimum_that_runpp_does_not_confirm_is_not_called_solved(monkeypatch, max_i_ka, reason):
    formulation = GridModel.formulation

    def with_less_demand(*arguments, **options):
        wrong = formulation(*arguments, **options)
        wrong.scenarios[0].point.demand[:] *= 0.9
        return wrong

    monkeypatch.setattr(GridModel, "formulation", with_less_demand)
    result = gridstep.minimize_cost(market(max_i_ka))
    assert result.status == "failed"
    assert reason in result.message


def test_all_faults_of_the_costs_are_named_at_once():
    net = with_gen(min_p_mw=3.0)
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = np.nan
    net.poly_cost.loc[2, "element"] = 9
    pp.create_pwl_cost(net, 0, "gen", [[0, 1, 10], [1, 2, 5]])
    pp.create_poly_cost(net, 5, "sgen", 1.0, check=False)
    with pytest.raises(gridstep.InputError) as raised:
        gridstep.minimize_cost(net)
    for text in (
        "pwl_cost 0, points: the cost must be convex",
        "poly_cost 0, cp1_eur_per_mw: a finite number",
        "poly_cost 2: there is no gen 9",
        "poly_cost 3: sgen 5 has a cost already",
        "gen 0, min_p_mw: 3 is above max_p_mw",
    ):
        assert text in str(raised.value)


def test_a_net_without_costs_or_with_an_impossible_voltage_is_refused():
    net = market()
    net.ext_grid["vm_pu"] = 1.06
    with pytest.raises(gridstep.InputError, match="ext_grid 0: the voltage that it must hold is outside"):
        gridstep.minimize_cost(net)
    net.poly_cost = net.poly_cost.iloc[:0]
    with pytest.raises(gridstep.InputError, match="poly_cost: no ext_grid"):
        gridstep.minimize_cost(net)


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    grid, out = tmp_path / "market.json", tmp_path / "dispatch.csv"
    pp.to_json(market(), grid)
    cost = confirmed(market())[0].cost
    for options in (["--json"], ["--out", str(out)]):
        with pytest.raises(SystemExit, match="0"):
            main(["opf", str(grid), *options])
    printed, summary = capsys.readouterr().out.split("\n", 1)
    assert json.loads(printed)["cost"] == pytest.approx(cost)
    assert f"Cost: {cost:.2f}" in summary
    assert "vm_pu" in out.read_text()
