"""N-1 against brute force by `runpp`, and against `pandapower.contingency`."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.contingency import run_contingency

import gridstep
from grids import (
    ENGINES,
    add_line,
    add_trafo3w,
    all_steps,
    applied,
    assert_optimal,
    brute_force,
    feeder,
    largest_feasible,
    position_options,
    run_power_flow,
    table,
    wind,
    within_limits,
)
from gridstep.physics.embedded.engine import EmbeddedEngine

LINES = [("line", 0), ("line", 1), ("line", 2)]


def ring(max_vm_pu=1.1, max_i_ka=0.3):
    """Uncongested until a line fails."""
    net = feeder((8.0, 6.0), max_vm_pu=max_vm_pu, max_i_ka=max_i_ka)
    add_line(net, 1, 3, km=5.0, max_i_ka=max_i_ka)
    return net


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_all_lines(engine):
    net = ring()
    assert gridstep.solve(net, wind(net)).status == "uncongested"
    result = gridstep.solve(net, wind(net), engine=engine, contingencies="lines")
    assert_optimal(net, result, outages=LINES)
    assert result.outages.secure.all()
    assert result.outages.binding.any()
    assert not result.outages.binding[1]
    assert set(result.violations_before.outage) == {"line 0", "line 2"}


@pytest.mark.parametrize("method", ["two-step", "deflation", "roundings", "refine", "exact"])
def test_every_method_is_secure(method):
    net = ring()
    result = gridstep.solve(net, wind(net), method, contingencies="lines")
    assert result.status == "solved"
    assert within_limits(applied(net, result), LINES)


@pytest.mark.parametrize("relaxation", ["auto", "ipopt"])
@pytest.mark.long
def test_a_continuous_unit_stops_at_the_limit_of_the_worst_outage(relaxation):
    net = ring()
    result = gridstep.solve(net, table(("sgen", 0)), contingencies=[("line", 2)], relaxation=relaxation)

    def set_share(net, share):
        net.sgen.loc[0, ["p_mw", "q_mvar"]] *= share

    assert result.setpoints.p_mw[0] == pytest.approx(
        8 * largest_feasible(net, set_share, LINES[2:]), abs=2e-3
    )
    assert result.setpoints.because_of[0] == "line 0 max_loading_percent without line 2"


@pytest.mark.long
def test_all_branches_include_transformers_and_impedances_but_no_dead_ones():
    net = ring(max_i_ka=0.6)
    net.trafo["sn_mva"] = 9.0
    add_trafo3w(net, 0, 1, pp.create_bus(net, 10.0))
    pp.create_impedance(net, 1, 2, 0.05, 0.05, 10.0)
    add_line(net, 1, 2, in_service=False)
    result = gridstep.solve(net, wind(net), contingencies="branches")
    outages = [("trafo3w", 0), ("trafo", 0), ("impedance", 0), *LINES]
    assert set(zip(result.outages.element, result.outages["index"], strict=True)) == set(outages)
    assert_optimal(net, result, outages=outages)
    assert result.outages.query("binding").element.tolist() == ["trafo3w"]


@pytest.mark.parametrize("column", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
@pytest.mark.long
def test_limits_of_their_own_after_an_outage(column):
    net = ring()
    by_option = gridstep.solve(
        net, wind(net), contingencies="lines", outage_limits={"max_loading_percent": 115}
    )
    net.line[column] = 115.0
    by_column = gridstep.solve(net, wind(net), contingencies="lines")
    net.line["max_loading_percent"] = 115.0
    assert assert_optimal(net, by_option, outages=LINES).cost == pytest.approx(by_column.cost)
    assert by_option.cost < brute_force(ring(), outages=LINES).cost


def test_the_intact_grid_keeps_its_own_limits():
    net = ring(max_vm_pu=1.033, max_i_ka=0.6)
    assert_optimal(
        net, gridstep.solve(net, wind(net), contingencies="lines", outage_limits={"max_vm_pu": 1.1})
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_one_tap_position_and_shunt_step_serve_all_outages(engine):
    net = ring(max_vm_pu=1.033, max_i_ka=0.6)
    net.trafo[["tap_min", "tap_max"]] = 0, 1
    pp.create_shunt(net, 3, 0.5, step=0, max_step=1)
    result = gridstep.solve(
        net, table(wind(net), ("trafo", 0), ("shunt", 0)), engine=engine, contingencies="lines"
    )
    positions = [position_options(net, element, [0]) for element in ("trafo", "shunt")]
    assert assert_optimal(net, result, [*all_steps(net), *positions], LINES).moves


@pytest.mark.long
def test_a_controlled_transformer_may_be_the_outage():
    net = feeder((14.0,), max_vm_pu=1.035, tap_min=0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": 0, "tap_max": 2, "tap_step_percent": 0.9}
    pp.create_transformer_from_parameters(
        net, 0, 1, 25, 110, 20, 0.5, 12, 0, 0, tap_changer_type="Ratio", **taps
    )
    outages = [("trafo", 0), ("trafo", 1)]
    result = gridstep.solve(net, table(wind(net), *outages), contingencies=outages)
    assert_optimal(
        net, result, [*all_steps(net), *(position_options(net, "trafo", [i]) for i in (0, 1))], outages
    )


def test_pandapowers_contingency_analysis_agrees():
    net = ring(max_vm_pu=1.05)
    result = gridstep.solve(net, wind(net, None), contingencies="lines")
    cases = {"line": {"index": net.line.index}}
    before, after = (run_contingency(n, cases, numba=False) for n in (net, applied(net, result)))
    for row in result.violations_before.itertuples():
        assert row.value == pytest.approx(before[row.element][f"max_{row.quantity}"][row.index])
    margins = after["line"]["max_loading_percent"].max() / 100, after["bus"]["max_vm_pu"].max() / 1.05
    assert max(margins) == pytest.approx(1.0, abs=1e-5)


def weak_backup():
    """Without line 0, all power has to pass a long line."""
    net = feeder((25.0,), max_i_ka=1.0, max_vm_pu=1.1)
    net.bus["min_vm_pu"] = 0.9
    pp.create_line_from_parameters(net, 1, 2, 40.0, 0.05, 0.4, 0.0, 1.0, max_loading_percent=100.0)
    return net


def test_an_outage_that_diverges_from_feed_in_is_cured():
    net = weak_backup()
    net.line.loc[0, "in_service"] = False
    assert not run_power_flow(net)
    net.line.loc[0, "in_service"] = True
    assert_optimal(net, gridstep.solve(net, wind(net), contingencies="lines"), outages=LINES[:2])


def test_an_outage_that_always_diverges_is_named():
    net = weak_backup()
    net.sgen["p_mw"] = 1.0
    pp.create_load(net, 2, 20.0, 3.0)
    result = gridstep.solve(net, wind(net), contingencies="lines")
    assert (result.status, result.curtailed_mw) == ("infeasible", 0)
    assert "the power flow diverges without line 0" in result.message
    assert result.outages.secure.tolist() == [False, True]


def test_an_outage_that_the_engine_alone_loses_is_a_failure_and_no_verdict(monkeypatch):
    net, flows = weak_backup(), EmbeddedEngine.outage_flows
    net.sgen["p_mw"] = 1.0
    monkeypatch.setattr(EmbeddedEngine, "outage_flows", lambda *arguments: np.nan * flows(*arguments))
    result = gridstep.solve(net, table(), contingencies=[("line", 0)])
    assert result.status == "failed"
    assert "diverges without line 0, where runpp finds no limit broken" in result.message


def test_an_outage_that_cannot_be_cleared_is_named_in_the_violations():
    net = ring()
    net.sgen["p_mw"] = 0.5
    pp.create_load(net, 3, 12.0)
    result = gridstep.solve(net, wind(net), contingencies=[("line", 2)])
    assert result.status == "infeasible"
    assert set(result.violations.outage) == {"line 2"}
    assert result.remedies.loc[0, ["element", "index"]].tolist() == ["load", 2]


def test_an_outage_may_leave_nothing_but_the_slack():
    net = feeder((9.0, 8.0))
    result = gridstep.solve(net, wind(net), contingencies=[("trafo", 0)])
    assert_optimal(net, result, outages=[("trafo", 0)])
    assert result.outages.loc[0, ["lost_load_mw", "lost_generation_mw"]].tolist() == [0.8, 17.0]


def test_contingencies_hold_for_one_call_only():
    net = ring()
    solver = gridstep.Solver(net, wind(net))
    listed = np.array([["line", 2]], object)
    assert [solver.solve(contingencies=wanted).status for wanted in (listed, listed, None, "lines", [])] == [
        *("solved", "solved", "uncongested", "solved", "uncongested")
    ]
    solver.solve(contingencies=[("line", 2)])
    net.line = net.line.drop(2)
    assert solver.solve(net).outages.empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"contingencies": "all"}, "contingencies: 'all' is not understood: give 'lines' or 'branches'"),
        ({"contingencies": ("line", 0)}, "'line' is not understood"),
        (
            {"contingencies": [("line", 9), ("ward", 1)]},
            "(?s)line 9, contingencies: is not in.*'ward' cannot be",
        ),
        ({"contingencies": [("line", True)]}, "line True, contingencies: is not in the grid"),
        ({"outage_limits": {"max_vm_pu": 1.1}}, "name the contingencies too"),
        ({"contingencies": "lines", "outage_limits": 120}, "outage_limits: must map"),
        ({"contingencies": "lines", "outage_limits": {"max_vm": 1.1}}, "'max_vm' is none of"),
        ({"contingencies": "lines", "outage_limits": {"max_vm_pu": np.nan}}, "must be a positive number"),
        ({"contingencies": "lines", "outage_limits": {"max_vm_pu": 0.92}}, "bus 1.*0.95 is above"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(gridstep.InputError, match=message):
        gridstep.Solver(ring(), table(), **arguments)
