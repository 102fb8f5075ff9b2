"""Sharing rules on tiny grids, against walking each rule's path with `runpp`."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import ENGINES, applied, brute_force, feeder, largest_feasible, table, wind, within_limits
from gridstep.cli import main


def uneven():
    net = feeder((7.0, 5.5, 4.0), max_vm_pu=1.045)
    net.sgen["sn_mva"] = [7.5, 9.0, 4.2]
    return net


def capped(net, caps_mw):
    shares = np.minimum(caps_mw, net.sgen.p_mw) / net.sgen.p_mw
    net.sgen[["p_mw", "q_mvar"]] = net.sgen[["p_mw", "q_mvar"]].mul(shares, axis=0)
    return net


def last_in_caps(net, kept_share):
    """The table's first rows keep their power longest."""
    p_mw = net.sgen.p_mw.to_numpy()
    return np.clip(kept_share * p_mw.sum() - (np.cumsum(p_mw) - p_mw), 0, p_mw)


CAPS = {"pro-rata": lambda net, share: share * net.sgen.sn_mva.to_numpy(), "last-in": last_in_caps}


def first_that_clears(net, path):
    return next(trial for caps in path if within_limits(trial := capped(copy.deepcopy(net), np.array(caps))))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rule", CAPS)
def test_continuous_units_stop_where_bisection_does(rule, engine):
    net = uneven()
    share = largest_feasible(net, lambda trial, share: capped(trial, CAPS[rule](net, share)), halvings=14)
    result = gridstep.solve(net, wind(net, None), engine=engine, sharing=rule)
    assert result.status == "solved"
    assert within_limits(applied(net, result))
    np.testing.assert_allclose(
        result.setpoints.p_mw, np.minimum(CAPS[rule](net, share), net.sgen.p_mw), atol=2e-3
    )
    optimum = gridstep.solve(net, wind(net, None)).cost
    assert result.sharing_cost == pytest.approx(result.cost - optimum, abs=1e-6)


def test_pro_rata_gives_all_units_one_step():
    net = uneven()
    expected = first_that_clears(net, (share * net.sgen.sn_mva for share in (1, 0.6, 0.3, 0)))
    result = gridstep.solve(net, wind(net), sharing="pro-rata")
    np.testing.assert_allclose(result.setpoints.p_mw, expected.sgen.p_mw)
    assert result.sharing_cost == pytest.approx(result.cost - brute_force(net).cost)
    assert result.sharing_cost > 1
    assert "more than the optimum" in result.message


def test_last_in_takes_steps_from_the_last_row_upwards():
    net, order = uneven(), [2, 1, 0]
    shares, path = np.ones(3), []
    for unit in reversed(order):
        for shares[unit] in (0.6, 0.3, 0.0):
            path.append(shares * net.sgen.sn_mva)
    result = gridstep.solve(net, wind(net).iloc[order], sharing="last-in")
    np.testing.assert_allclose(result.setpoints.p_mw, first_that_clears(net, path).sgen.p_mw[order])


@pytest.mark.long
def test_a_tap_makes_room_before_the_rule_applies():
    net = uneven()
    net.trafo["tap_step_percent"] = 0.3
    result = gridstep.solve(net, table(wind(net, None), ("trafo", 0)), sharing="pro-rata")
    net.trafo["tap_pos"] = 2
    share = largest_feasible(net, lambda trial, share: capped(trial, share * net.sgen.sn_mva), halvings=14)
    assert result.setpoints.position[3] == 2
    assert result.setpoints.p_mw[0] == pytest.approx(share * 7.5, abs=2e-3)


def test_a_rule_that_cannot_clear_the_grid_is_named_as_the_cause():
    net = feeder((0.5, 9.0), max_vm_pu=1.1)
    net.sgen["sn_mva"] = 9.0
    net.line.loc[1, "max_i_ka"] = 0.1
    net.ext_grid["max_p_mw"] = 0.5  # which the first farm must help with
    result = gridstep.solve(net, wind(net, "0/100"), sharing="pro-rata")
    assert (result.status, result.sharing_cost) == ("infeasible", None)
    assert "sharing rule is the cause" in result.message
    assert "Without the rule, set points that cost 9 clear" in result.message


def test_bad_input_is_named():
    net = uneven()
    with pytest.raises(gridstep.InputError, match="sharing: 'fair' is none of pro-rata, last-in"):
        gridstep.solve(net, wind(net), sharing="fair")
    with pytest.raises(gridstep.InputError, match="sharing: the controls hold no unit"):
        gridstep.solve(net, table(("trafo", 0)), sharing="last-in")
    with pytest.raises(gridstep.InputError, match="load 0, rated_mw: needed for pro-rata"):
        gridstep.solve(net, table(wind(net), ("load", 0)), sharing="pro-rata")


@pytest.mark.long
def test_a_series_sums_what_the_rule_costs_and_the_reports_say_it(tmp_path):
    net = uneven()
    profiles = pd.DataFrame({"sgen 0": [7.0, 0.0], "sgen 1": [5.5, 0.0]})
    series = gridstep.solve_series(net, wind(net), tmp_path / "day", profiles=profiles, sharing="pro-rata")
    result = gridstep.solve(net, wind(net), sharing="pro-rata")
    assert series.steps.cost.tolist() == pytest.approx([result.cost, 0])
    assert series.sharing_cost == pytest.approx(result.sharing_cost / 4)
    for solved in (series, result):
        gridstep.write_report(solved, tmp_path / "page.html")
        assert "more than the optimum" in (tmp_path / "page.html").read_text()


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    net = uneven()
    pp.to_json(net, tmp_path / "grid.json")
    with pytest.raises(SystemExit, match="0"):
        main(["solve", str(tmp_path / "grid.json"), "--sharing", "pro-rata", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert printed["sharing_cost"] == pytest.approx(printed["cost"] - brute_force(net).cost)


@pytest.mark.parametrize("rule", ["pro-rata", "last-in"])
def test_a_narrow_window_between_two_stops_is_found(rule):
    """The plant must stay within what the weak line carries of its neighbour's load, either way."""
    net = feeder((20.0,), max_i_ka=0.006)
    net.line["c_nf_per_km"], net.sgen["q_mvar"], net.load[["p_mw", "q_mvar"]] = 0.0, 0.0, (12.1, 0.0)
    result = gridstep.solve(net, wind(net, None), sharing=rule)
    assert result.status == "solved"
    assert result.curtailed_mw == pytest.approx(20 - 12.1 - 3**0.5 * 20 * 1.025 * 0.006, abs=2e-3)
