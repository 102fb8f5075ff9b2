"""Curative moves against brute force over both stages by `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import ENGINES, STEPS, add_line, all_steps, feeder, position_options, step_options, table, wind
from two_stages import assert_both_stages_hold, assert_optimal, brute_force, flow

LINES = [("line", 0), ("line", 1), ("line", 2)]
ENDS = [("line", 0), ("line", 2)]
YES = {"curative": "yes"}


def ring(feed_in_mw=(8.0, 6.0), max_vm_pu=1.1, max_i_ka=0.3):
    """Uncongested until a line fails."""
    net = feeder(feed_in_mw, max_vm_pu=max_vm_pu, max_i_ka=max_i_ka)
    add_line(net, 1, len(feed_in_mw) + 1, km=5.0, max_i_ka=max_i_ka)
    return net


def solve(net, controls, outages=ENDS, temporary=None, **more):
    limits = None if temporary is None else {"temporary_loading_percent": temporary}
    return gridstep.solve(net, controls, contingencies=outages, outage_limits=limits, **more)


@pytest.mark.parametrize("engine", ENGINES)
def test_nothing_is_curtailed_for_an_overload_that_a_line_can_stand(engine):
    net = ring()
    result = solve(net, wind(net).assign(**YES), "lines", 150, engine=engine)
    best = assert_optimal(net, result, all_steps(net), [0, 1], LINES, 150)
    assert (result.curtailed_mw, result.outages_checked) == (0, 3)
    assert result.message.startswith("Nothing has to move beforehand. 2 of 3 outages need")
    assert result.playbook.outage.unique().tolist() == ["line 0", "line 2"]
    assert result.outages.curative_mw.sum() == pytest.approx(best.curative_cost)
    assert result.outages.temporary_loading_percent[0] == pytest.approx(flow(net, LINES[0]).loading)
    assert result.outages.secure.all()
    assert (result.outages.loading_percent <= 100).all()
    assert result.violations.empty
    assert len(result.violations_before)
    assert result.to_dict()["playbook"][0]["outage"] == "line 0"


@pytest.mark.long
def test_the_temporary_limit_calls_for_a_preventive_part():
    net = ring(max_i_ka=0.22)
    result = solve(net, wind(net).assign(**YES), temporary=140)
    best = assert_optimal(net, result, all_steps(net), [0, 1], ENDS, 140)
    assert 0 < best.cost == pytest.approx(result.curtailed_mw)
    assert result.cost < solve(net, wind(net)).cost
    assert result.binding.limit.tolist() == [140]
    assert "temporary_loading_percent without line" in result.setpoints.because_of.dropna().iloc[0]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_a_preventive_unit_gives_what_the_curative_one_cannot(engine):
    net = ring((10.0, 3.0), max_i_ka=0.22)
    result = solve(net, wind(net).assign(curative=["no", "yes"]), engine=engine)
    assert assert_optimal(net, result, all_steps(net), [1], ENDS).cost > 0
    assert set(result.playbook["index"]) <= {1}
    assert "max_loading_percent without line" in result.setpoints.because_of[0]
    assert result.relaxed_cost <= result.cost <= result.two_step_cost


def test_without_a_temporary_limit_a_note_says_what_the_grid_goes_through():
    net = ring(max_vm_pu=1.04)
    result = solve(net, wind(net).assign(**YES))
    assert_both_stages_hold(net, result, ENDS)
    result.apply(net)
    worst = max(flow(net, outage).loading for outage in ENDS)
    assert any("no limit on loading_percent" in note and f"{worst:.2f} %" in note for note in result.notes)
    assert any("no limit on vm_pu" in note for note in result.notes)


def test_a_temporary_limit_on_voltage():
    net, limits = ring(max_vm_pu=1.04, max_i_ka=0.6), {"temporary_max_vm_pu": 1.042}
    result = gridstep.solve(net, wind(net, None).assign(**YES), contingencies=ENDS, outage_limits=limits)
    assert_both_stages_hold(net, result, ENDS)
    result.apply(net)
    highest = [(flow(net, outage), net.res_bus.vm_pu.max())[1] for outage in ENDS]
    assert max(highest) == pytest.approx(1.042, abs=2e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_taps_and_shunts_move_after_the_outage(engine):
    net = ring(max_vm_pu=1.047, max_i_ka=0.6)
    net.trafo[["tap_min", "tap_max"]] = 0, 2
    pp.create_shunt(net, 3, 1.5, step=0, max_step=1)
    prices = {("trafo", 0): 0.3, ("shunt", 0): 0.2}
    result = solve(
        net, table(*((*key, YES | {"price": price}) for key, price in prices.items())), engine=engine
    )
    devices = [position_options(net, element, [0], price) for (element, _), price in prices.items()]
    assert assert_optimal(net, result, devices, [0, 1], ENDS, prices=prices).curative_moves > 1


@pytest.mark.long
def test_among_equal_costs_the_curative_moves_are_the_least():
    """A tap position costs nothing, and beforehand it spares the farms their curative moves."""
    net = ring(max_vm_pu=1.044, max_i_ka=0.6)
    net.trafo[["tap_min", "tap_max"]] = 0, 1
    result = solve(net, table(wind(net).assign(**YES), ("trafo", 0)))
    best = assert_optimal(net, result, [*all_steps(net), position_options(net, "trafo", [0])], [0, 1], ENDS)
    assert best.curative_cost < solve(net, wind(net).assign(**YES)).outages.curative_mw.sum()


def test_a_curtailed_unit_may_rise_again_after_an_outage():
    """The least import holds back the farm at the load's bus, which is needed once the line is gone."""
    net = ring((0.1, 9.0), max_i_ka=0.155)
    net.load.loc[1, "p_mw"] = 10.0
    net.ext_grid["min_p_mw"] = 4.5
    pp.create_sgen(net, 1, 2.0)
    outage = [("line", 2), ("sgen", 2)]
    result = solve(net, table(("sgen", 1, YES)), [outage])
    assert_both_stages_hold(net, result, [outage])
    assert result.curtailed_mw > 0
    assert result.playbook.raised_mw[0] > 0


def test_continuous_moves_stop_at_the_limit_and_reactive_power_rests():
    net = ring()
    controls = table(
        ("sgen", 0, YES), ("sgen", 1, YES | {"min_q_mvar": 0.3, "max_q_mvar": 0.3001, "price": 5})
    )
    result = solve(net, controls, temporary=150)
    assert_both_stages_hold(net, result, ENDS, 150)
    assert (result.setpoints.q_mvar == result.setpoints.q_before_mvar).all()
    assert result.playbook.query("curtailed_mw > 0")["index"].tolist() == [0, 0]
    result.apply(net, outage="line 2")
    assert flow(net, ("line", 2)).loading == pytest.approx(100, abs=1e-2)


def test_curative_moves_keep_the_balance():
    net = ring()
    pp.create_sgen(net, 1, 1.0, max_p_mw=9.0)
    controls = table(wind(net, None)[:2].assign(**YES), ("sgen", 2, YES | {"price_up": 1}))
    result = solve(net, controls, balanced=True)
    assert_both_stages_hold(net, result, ENDS)
    moved = result.playbook.groupby("outage")[["curtailed_mw", "raised_mw"]].sum()
    assert result.cost == 0
    assert moved.raised_mw.tolist() == pytest.approx(moved.curtailed_mw.tolist(), abs=1e-4)
    assert (moved.raised_mw > 1).all()


def test_a_unit_on_a_voltage_curve_follows_it_in_every_stage():
    net = ring(max_vm_pu=1.038, max_i_ka=0.6)
    controls = wind(net, None).assign(q_of_u="1.02:0, 1.05:-30", **YES)
    result = solve(net, controls)
    assert_both_stages_hold(net, result, ENDS)
    result.apply(net, outage=ENDS[0])
    flow(net, ENDS[0])
    expected = -0.3 * (net.res_bus.vm_pu[2] - 1.02) / 0.03 * net.sgen.sn_mva[0]
    assert net.sgen.q_mvar[0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_a_dispatch_counts_on_curative_units(engine):
    net = ring()
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    net.ext_grid["controllable"] = False
    controls = wind(net).assign(price=0.0)
    arguments = {"engine": engine, "contingencies": ENDS}
    preventive = gridstep.minimize_cost(net, controls=controls, **arguments)
    result = gridstep.minimize_cost(net, controls=controls.assign(**YES), **arguments)
    assert_both_stages_hold(net, result, ENDS)
    flow(net)
    assert result.cost == pytest.approx(50 * net.res_ext_grid.p_mw[0], rel=1e-6)
    assert result.cost < preventive.cost - 50
    assert result.outages.curative_mw.sum() == pytest.approx(
        brute_force(net, all_steps(net), [0, 1], ENDS)[1]
    )


def test_a_dispatch_gives_what_the_curative_unit_cannot():
    """The cheap generator may load the line to its limit once the farm has gone to 0."""
    net = ring((3.0, 0.0), max_i_ka=0.22)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    gen = pp.create_sgen(net, 3, 1.0, controllable=True, min_p_mw=0, max_p_mw=20, min_q_mvar=0, max_q_mvar=0)
    pp.create_poly_cost(net, gen, "sgen", 10.0)
    controls = table(("sgen", 0, YES | {"steps": STEPS, "price": 0.0}))
    result = gridstep.minimize_cost(net, controls=controls, contingencies=[("line", 2)])
    assert_both_stages_hold(net, result, [("line", 2)])
    assert result.curtailed_mw == 0
    result.apply(net, outage=("line", 2))
    assert flow(net, ("line", 2)).loading == pytest.approx(100, abs=0.01)
    assert net.res_line.loading_percent[1] == pytest.approx(100, abs=0.01)
    assert result.outages.binding[0]


@pytest.mark.parametrize("method", ["deflation", "exact"])
def test_every_method_gives_a_playbook_that_holds(method):
    net = ring((10.0, 3.0), max_i_ka=0.22)
    result = solve(net, wind(net).assign(curative=[False, True]), temporary=160, method=method, check=False)
    assert_both_stages_hold(net, result, ENDS, 160)
    assert len(result.trace)


@pytest.mark.parametrize("curative", [["yes", "yes"], ["no", "yes"]])
def test_an_outage_that_no_moves_cure_is_named(curative):
    net = ring((0.5, 0.5))
    pp.create_load(net, 3, 12.0)
    result = solve(net, wind(net).assign(curative=curative), [("line", 2)], 150)
    assert (result.status, result.relaxation_feasible) == ("infeasible", False)
    assert "past its limit of 100 without line 2" in result.message
    assert result.remedies.loc[0, ["element", "index"]].tolist() == ["load", 2]


def test_a_temporary_limit_that_cannot_be_kept_is_named():
    net = ring((0.5, 0.5))
    pp.create_load(net, 3, 15.0)
    result = solve(net, wind(net).assign(**YES), [("line", 2)], 110)
    assert result.status == "infeasible"
    assert not result.outages.secure[0]
    assert result.outages.temporary_loading_percent[0] > 110


def test_runpp_would_notice_wrong_curative_moves(monkeypatch):
    from gridstep.verify import check

    net, real = ring(), check.after_cure
    monkeypatch.setattr(
        check, "after_cure", lambda o, run, cure: real(o, run, cure._replace(setting=run.after.setting))
    )
    result = solve(net, wind(net).assign(**YES))
    assert result.status == "failed"
    assert "after the curative moves" in result.message


def test_the_lower_bound_says_what_it_leaves_out():
    net = ring((10.0, 3.0), max_i_ka=0.22)
    result = solve(net, wind(net).assign(curative=["no", "yes"]), temporary=140, lower_bound=True, gap=0.5)
    assert 0 < result.lower_bound <= result.cost, result.notes
    assert any("cannot state curative moves" in note for note in result.notes)


@pytest.mark.long
def test_a_series_gives_the_verdict_and_cost_of_single_solves(tmp_path):
    net = ring(max_i_ka=0.22)
    controls, outages = wind(net).assign(**YES), [("line", 0), {"both": [("line", 2), ("sgen", 1)]}]
    profiles = pd.DataFrame({"sgen 0 p_mw": [0.5, 4.0, 8.0]})
    arguments = {"contingencies": outages, "outage_limits": {"temporary_loading_percent": 140}}
    series = {"profiles": profiles, "step_minutes": 15, "workers": 1, "progress": False, **arguments}
    gridstep.solve_series(net, controls, tmp_path / "s", **series)
    stored = gridstep.solve_series(net, controls, tmp_path / "s", **series)
    singles = [gridstep.solve(stored.net(step), controls, check=False, **arguments) for step in range(3)]
    assert stored.steps.status.tolist() == [r.status for r in singles] == ["uncongested", "solved", "solved"]
    assert stored.steps.cost.tolist() == pytest.approx([result.cost for result in singles])
    pd.testing.assert_frame_equal(
        gridstep.open_series(tmp_path / "s").solve_step(2).playbook, singles[2].playbook
    )
    with pytest.raises(gridstep.InputError, match=r"sgen 0, curative: .* no contingencies"):
        gridstep.solve_series(net, controls, tmp_path / "other", profiles=profiles, step_minutes=15)


def test_a_solver_may_be_given_its_contingencies_with_each_call():
    net = ring()
    solver = gridstep.Solver(net, wind(net).assign(**YES))
    assert len(solver.solve(contingencies=ENDS, check=False).playbook)
    with pytest.raises(gridstep.InputError, match=r"sgen 0, curative: .* no contingencies are given"):
        solver.solve()


def test_apply_refuses_an_outage_that_was_not_studied_and_writes_nothing():
    net = ring(max_i_ka=0.22)
    result, before = solve(net, wind(net).assign(**YES), temporary=140, check=False), copy.deepcopy(net)
    for outage in (("line", 1), "line 7", 3, []):
        with pytest.raises(gridstep.InputError, match=r"not among the contingencies.*line 0, line 2"):
            result.apply(net, outage=outage)
    assert net.sgen.equals(before.sgen)
    result.apply(net, outage=["line", np.int64(2)])
    assert net.line.in_service.all()


@pytest.mark.parametrize(
    ("rows", "limits", "message"),
    [
        ([("sgen", 0, {"curative": "maybe"})], {}, "sgen 0, curative: 'maybe' is neither yes nor no"),
        ([("trafo", 0, YES | {"group": "a"}), ("trafo", 1, {"group": "a"})], {}, "curative or none"),
        ([], {"temporary_loading_percent": -1}, "must be a positive number"),
        ([], {"temporary_loading_percent": 110, "max_loading_percent": 120}, r"\(110\) is tighter than"),
    ],
)
def test_bad_input_is_named(rows, limits, message):
    net = ring()
    net.trafo.loc[1] = net.trafo.loc[0]
    with pytest.raises(gridstep.InputError, match=message):
        gridstep.solve(net, table(*rows), contingencies="lines", outage_limits=limits)


def test_a_temporary_limit_without_curative_controls_changes_nothing():
    net = ring()
    result = solve(net, wind(net).assign(curative="no"), temporary=150, check=False)
    assert result.cost == solve(net, wind(net), check=False).cost
    assert result.playbook.empty
    assert any("no control is curative" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_rings_equal_brute_force(seed):
    rng = np.random.default_rng(seed)
    count = 2 + (seed > 0)
    net = ring(rng.uniform(3, 8, count).round(1), rng.uniform(1.036, 1.06), rng.uniform(0.2, 0.3))
    net.trafo[["tap_min", "tap_max"]] = 0, 1
    prices = {("sgen", i): float(rng.choice([1, 1, 2])) for i in range(count)}
    rows = [(*key, {"steps": STEPS, "price": price}) for key, price in prices.items()]
    devices = [step_options(net, *key, price=price) for key, price in prices.items()]
    if seed % 2:
        prices["trafo", 0] = float(rng.choice([0, 0.5]))
        rows.append(("trafo", 0, {"price": prices["trafo", 0]}))
        devices.append(position_options(net, "trafo", [0], prices["trafo", 0]))
    curative = rng.permutation(len(rows))[: rng.integers(1, len(rows) + 1)].tolist()
    outages, temporary = [("line", 0), ("line", count), [("line", 1), ("sgen", 0)]], rng.uniform(110, 180)
    controls = table(*rows).assign(curative=[i in curative for i in range(len(rows))])
    result = solve(net, controls, outages, temporary)
    if result.status != "uncongested":
        assert_optimal(net, result, devices, curative, outages, temporary, prices)


def test_switching_beforehand_spares_what_the_temporary_limit_would_cost():
    net = ring(max_i_ka=0.22)
    spare = add_line(net, 1, 3, km=5.0, max_i_ka=0.15, in_service=False)
    controls = table(wind(net).assign(**YES), ("line", spare, {"price": 0.1}))
    result = solve(net, controls, temporary=140)
    assert_both_stages_hold(net, result, ENDS, 140)
    assert (result.cost, result.switching["index"].tolist()) == (pytest.approx(0.1), [spare])
    assert len(result.playbook)


def test_a_sharing_rule_governs_the_preventive_part():
    net = ring(max_i_ka=0.22)
    result = solve(net, wind(net, None).assign(**YES), temporary=140, sharing="pro-rata")
    assert_both_stages_hold(net, result, ENDS, 140)
    shares = result.setpoints.p_mw / net.sgen.sn_mva
    assert shares[0] == pytest.approx(shares[1])
    assert result.outages.temporary_loading_percent.max() == pytest.approx(140, abs=0.01)
