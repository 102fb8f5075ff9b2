"""Optima from the literature, on grids with far too many topologies to list."""

import pandapower.networks
import pytest

import gridstep
from case_files import MATPOWER
from grids import ENGINES, applied, within_limits
from pglib import load_case
from switch_grids import loop_count, losses_mw, rows, unsupplied


def least_losses_kw(net, engine="embedded"):
    result = gridstep.solve(net, rows("line", net.line.index), engine=engine, loss_price=1000.0, radial=True)
    after = applied(net, result)
    assert result.status == "solved", result.message
    assert within_limits(after)
    assert (loop_count(after), unsupplied(after)) == (0, set())
    assert result.cost == pytest.approx(1000 * losses_mw(after), rel=1e-5)
    return result.cost


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("meshed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_feeder_of_baran_and_wu(meshed, engine):
    net = pandapower.networks.case33bw()
    net.line["in_service"] |= meshed
    assert least_losses_kw(net, engine) == pytest.approx(139.55, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "best_known_kw"), [("case118zh", 869.73), ("case136ma", 280.19)])
def test_larger_feeders(case, best_known_kw):
    net = gridstep.load_grid(MATPOWER / "data" / f"{case}.m")
    assert least_losses_kw(net) == pytest.approx(best_known_kw, abs=0.005)


def test_a_feeders_placeholder_for_its_source_limit_is_named_and_not_kept():
    net = gridstep.load_grid(MATPOWER / "data" / "case118zh.m")  # 22.7 MW of load, and a Pmax of 10
    net.bus["min_vm_pu"] = 0.8
    result = gridstep.solve(net, rows("line", []))
    assert result.status == "uncongested"
    assert any("max_p_mw of gen 1 is not kept" in note for note in result.notes)
    net.gen["max_p_is_placeholder"] = False
    assert gridstep.solve(net, rows("line", [])).violations.quantity.tolist() == ["p_mw"]
    assert "max_p_is_placeholder" not in gridstep.load_grid(MATPOWER / "data" / "case33bw.m").gen


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_transmission_switching_gets_past_the_greedy_answer(engine):
    net = load_case("case39_epri")
    result = gridstep.minimize_cost(net, engine, controls=rows("line", net.line.index), apparent_power=True)
    assert (result.status, result.topology_search) == ("solved", "heuristic")
    assert result.cost == pytest.approx(137_717.35, rel=1e-5)
    assert result.unswitched_cost == pytest.approx(138_415.56, rel=1e-5)


@pytest.mark.long
def test_transmission_switching_equals_the_best_dispatch_of_each_topology():
    net = load_case("case5_pjm")
    costs = []
    for line in (None, *net.line.index):
        net.line["in_service"] = net.line.index != line
        result = gridstep.minimize_cost(net, apparent_power=True)
        costs += [result.cost] * (result.status == "solved")
    net.line["in_service"] = True
    result = gridstep.minimize_cost(
        net, controls=rows("line", net.line.index), apparent_power=True, max_switchings=1
    )
    assert result.cost == pytest.approx(min(costs), rel=1e-6)
    assert result.cost < 0.9 * costs[0]
    assert result.cost == pytest.approx(result.setpoints.cost.sum())
