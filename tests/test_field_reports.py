"""The kinds of fault that users of other OPF tools report, each on a tiny grid with a brute-force answer."""

import json

import numpy as np
import pandapower as pp
import pytest
from typer.testing import CliRunner

import gridstep
from grids import (
    ENGINES,
    add_line,
    add_trafo3w,
    all_steps,
    applied,
    assert_optimal,
    empty_net,
    feeder,
    position_options,
    run_power_flow,
    table,
    wind,
    within_limits,
)
from gridstep.cli import app
from quirks import QUIRKS, scramble_indices
from test_fidelity import Model


def two_farms(**more):
    return feeder((9.0, 8.0), **more)


def solved(net):
    result = gridstep.solve(net, wind(net))
    assert_optimal(net, result)
    return result


@pytest.fixture(scope="module")
def plain_mw():
    return solved(two_farms()).setpoints.p_mw.tolist()


def test_a_line_overloaded_by_load_alone_is_named_with_its_excess():
    net = feeder((1.0,), max_i_ka=0.2)
    pp.create_load(net, 2, 9.0)
    result = gridstep.solve(net, wind(net))
    run_power_flow(net)
    loading = net.res_line.loading_percent[0]
    assert (result.status, result.curtailed_mw) == ("infeasible", 0)
    assert result.violations.iloc[:, :5].to_numpy().tolist() == [
        ["line", 0, "loading_percent", pytest.approx(loading), 100.0]
    ]
    assert f"line 0 at {loading:.2f} %, {loading - 100:.2f} past its limit" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["rural", "semiurb", "urban", "comm"])
def test_simbench_medium_voltage_grids_solve_as_loaded(grid):
    net = gridstep.load_grid(f"1-MV-{grid}--0-sw")
    result = gridstep.solve(net, wind(net, None))
    assert result.status == ("uncongested" if within_limits(net) else "solved")
    assert within_limits(applied(net, result))


def test_a_vector_group_changes_nothing(plain_mw):
    assert solved(two_farms(shift_degree=150.0)).setpoints.p_mw.tolist() == plain_mw


@pytest.mark.parametrize("quirk", ["slack_gen", "second_slack", "island_with_slack"])
def test_any_slacks(quirk):
    net = two_farms()
    QUIRKS[quirk](net)
    assert_optimal(net, gridstep.solve(net, wind(net)[:2]), all_steps(net)[:2])


@pytest.mark.parametrize("vm_pu", [0.95, 1.05])
def test_the_limit_is_on_the_current_at_any_voltage(vm_pu):
    net = two_farms(max_i_ka=0.3, max_vm_pu=1.2)
    net.ext_grid["vm_pu"], net.bus["min_vm_pu"] = vm_pu, 0.8
    solved(net)
    after = applied(net, gridstep.solve(net, wind(net, None)))
    run_power_flow(after)
    assert after.res_line.loading_percent.max() == pytest.approx(100.0, abs=1e-3)


def test_apparent_power_is_limited_on_request():
    net = two_farms(max_i_ka=0.3, max_vm_pu=1.2)
    after = applied(net, gridstep.solve(net, wind(net, None), apparent_power=True))
    run_power_flow(after)
    line = after.res_line.loc[0]
    assert np.hypot(line.p_to_mw, line.q_to_mvar) == pytest.approx(0.3 * 20 * np.sqrt(3), abs=1e-3)


@pytest.mark.parametrize("scaling", [0.0, 0.5, 1.0])
def test_scaling_counts_once(scaling):
    net = feeder((17.0, 8.0))
    net.sgen.loc[1, ["p_mw", "q_mvar", "scaling"]] = 16.0, 0.8, scaling
    result = solved(net)
    after = applied(net, result)
    run_power_flow(after)
    np.testing.assert_allclose(after.res_sgen.p_mw, result.setpoints.p_mw)
    assert after.sgen.scaling.equals(net.sgen.scaling)


@pytest.mark.long
def test_dead_and_isolated_elements_and_sparse_indices_change_nothing(plain_mw):
    net = two_farms()
    for quirk in ("dead_elements", "island_without_slack", "open_bus_switch", "switch_to_dead_bus"):
        QUIRKS[quirk](net)
    net.sgen["sn_mva"] = net.sgen.sn_mva.fillna(3.0)
    scramble_indices(net, np.random.default_rng(1))
    result = gridstep.solve(net, wind(net))
    assert_optimal(net, result, all_steps(net)[:2])
    assert result.setpoints["index"].tolist() == net.sgen.index.tolist()
    assert result.setpoints.p_mw.tolist() == plain_mw + [0.0] * 5
    assert applied(net, result).sgen.iloc[2:].equals(net.sgen.iloc[2:])


@pytest.mark.long
def test_the_base_power_changes_nothing():
    curtailed_mw = []
    for sn_mva in (1.0, 100.0):
        net = two_farms(sn_mva=sn_mva)
        pp.create_shunt(net, 2, -0.8, 0.05)
        solved(net)
        curtailed_mw.append(gridstep.solve(net, wind(net, None)).curtailed_mw)
    assert curtailed_mw[0] == pytest.approx(curtailed_mw[1], abs=1e-6)


@pytest.mark.parametrize("tighter_first", [False, True])
def test_of_coupled_busbars_the_tighter_limit_holds(tighter_first, plain_mw):
    net = two_farms()
    coupled = pp.create_bus(net, 20.0, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_switch(net, 3, coupled, "b")
    tighter = 3 if tighter_first else coupled
    net.bus.loc[tighter, "max_vm_pu"] = 1.035
    result = solved(net)
    assert result.setpoints.p_mw.tolist() != plain_mw
    assert result.binding["index"].tolist() == [tighter]


@pytest.mark.parametrize("winding", ["hv", "mv", "lv"])
def test_each_of_three_windings_can_be_the_limit(winding):
    net = two_farms(max_vm_pu=1.1)
    net.trafo["in_service"] = False
    net.sgen.loc[1, "bus"] = lv_bus = pp.create_bus(net, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    add_trafo3w(net, 0, 1, lv_bus, **{f"sn_{winding}_mva": 6.0})
    assert solved(net).binding.element.tolist() == ["trafo3w"]


def test_missing_limits_take_the_stated_defaults():
    net = feeder((17.0, 15.0), max_i_ka=0.7)
    net.bus = net.bus.drop(columns="min_vm_pu").assign(max_vm_pu=[1.1, np.nan, np.nan, np.nan])
    net.line["max_loading_percent"] = np.nan
    assert solved(net).notes == (
        "Limits assumed: min_vm_pu = 0.9 for 4 of 4 bus rows; max_vm_pu = 1.1 for 3 of 4 bus rows; "
        "max_loading_percent = 100 for 2 of 2 line rows.",
    )


@pytest.mark.parametrize("steps", ["0/30/60/100", None])
def test_the_currency_changes_nothing(steps):
    net = feeder()
    results = [
        gridstep.solve(
            net, table(wind(net, steps).assign(price=prices[:3]), ("trafo", 0, {"price": prices[3]}))
        )
        for prices in np.outer([1, 1000, 1e-3], [1.0, 1.5, 2.5, 2.0])
    ]
    for result in results[1:]:
        np.testing.assert_allclose(
            result.setpoints[["p_mw", "position"]], results[0].setpoints[["p_mw", "position"]], atol=1e-6
        )


def test_a_negative_price_is_refused():
    net = two_farms()
    with pytest.raises(gridstep.InputError, match="sgen 1, price: must not be negative"):
        gridstep.solve(net, wind(net).assign(price=[1, -1]))


@pytest.mark.long
def test_a_tap_without_a_type_is_a_ratio_changer():
    net = two_farms(tap_changer_type=None)
    result = gridstep.solve(net, table(wind(net), ("trafo", 0)))
    assert applied(net, result).trafo.tap_changer_type[0] == "Ratio"
    assert within_limits(applied(net, result))
    assert any("trafo 0: tap_changer_type is empty" in note for note in result.notes)
    typed = two_farms()
    assert assert_optimal(typed, result, [*all_steps(typed), position_options(typed, "trafo", [0])]).moves


def test_a_missing_tap_neutral_is_named():
    net = two_farms()
    net.trafo["tap_neutral"] = np.nan
    with pytest.raises(gridstep.InputError, match="trafo 0, tap_neutral: "):
        gridstep.solve(net, table(("trafo", 0)))


@pytest.mark.long
def test_a_negative_tap_step_gives_the_mirrored_position():
    positions = []
    for step_percent in (0.6, -0.6):
        net = two_farms(tap_step_percent=step_percent)
        result = gridstep.solve(net, table(wind(net), ("trafo", 0)))
        assert_optimal(net, result, [*all_steps(net), position_options(net, "trafo", [0])])
        positions.append(result.setpoints.position[2])
    assert positions[0] == -positions[1] > 0


def test_load_that_an_outage_cuts_off_is_reported():
    net = two_farms()
    spur = pp.create_bus(net, 20.0)
    line = add_line(net, 1, spur)
    pp.create_load(net, spur, 3.0, scaling=0.5)
    pp.create_ward(net, spur, 0.25, 0, 0, 0)
    result = gridstep.solve(net, wind(net), contingencies=[("line", line), ("line", 1)])
    assert_optimal(net, result, outages=[("line", line), ("line", 1)])
    assert result.outages[["lost_load_mw", "lost_generation_mw"]].to_numpy().tolist() == [
        [1.75, 0],
        [0.4, 8.0],
    ]
    assert any("1.750 MW of load" in note for note in result.notes)


def radial(buses, km):
    net = empty_net()
    pp.create_buses(net, buses, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in range(buses - 1):
        pp.create_line(net, bus, bus + 1, km, "NA2XS2Y 1x185 RM/25 12/20 kV")
    return net


def curtailed(net, element="sgen", **options):
    result = gridstep.solve(net, table((element, 0)), **options)
    assert result.status == "solved", result.message
    return result


@pytest.mark.parametrize("slack", ["ext_grid", "gen"])
def test_an_export_limit_is_kept(slack):
    """The figures of this test and the next three come from bisection over `runpp`."""
    net = radial(4, km=1)
    pp.create_sgens(net, [3, 2], [5.5, 4])
    pp.create_load(net, 1, 1.2)
    if slack == "gen":
        net.ext_grid["in_service"] = False
        pp.create_gen(net, 0, 0.0, 1.02, slack=True)
    net[slack]["min_p_mw"] = -4.5
    result = curtailed(net)
    assert result.curtailed_mw == pytest.approx(3.7785, abs=1e-3)
    assert result.setpoints.because_of[0] == f"{slack} 0 min_p_mw"


def test_a_switch_between_buses_is_kept_at_its_rating():
    net = radial(3, km=1)
    pp.create_switch(net, 2, far := pp.create_bus(net, 20), "b", z_ohm=0.04, in_ka=0.15)
    pp.create_sgen(net, far, 8)
    assert curtailed(net).curtailed_mw == pytest.approx(2.6757, abs=1e-3)


def test_a_gen_past_its_reactive_limits_is_named_or_gives_up_its_voltage():
    net = radial(3, km=8)
    pp.create_gen(net, 2, 2, vm_pu=1.03, min_q_mvar=-1.1, max_q_mvar=1.1)
    pp.create_sgen(net, 2, 6)
    result = gridstep.solve(net, table(("sgen", 0)))
    run_power_flow(after := applied(net, result))
    assert (
        f"min_q_mvar is not kept: gen 0 at {after.res_gen.q_mvar[0]:.5g} Mvar (limit -1.1)." in result.notes
    )
    result = curtailed(net, enforce_q_lims=True)
    assert result.curtailed_mw == pytest.approx(2.4552, abs=1e-3)
    assert not any("not kept" in note for note in result.notes)


def test_a_load_that_feeds_in_is_turned_towards_0():
    net = radial(3, km=11)
    pp.create_load(net, 2, -7)
    assert curtailed(net, "load").setpoints.p_mw[0] == pytest.approx(-7 + 3.7251, abs=1e-3)


@pytest.mark.parametrize("element", ["sgen", "gen"])
def test_so_is_a_generator_that_draws(element):
    net = radial(3, km=4)
    getattr(pp, f"create_{element}")(net, 2, -15.0)
    run_power_flow(after := applied(net, curtailed(net, element)))
    assert -15 < after[element].p_mw[0] < -5
    assert after.res_line.loading_percent.max() == pytest.approx(100, abs=1e-3) or (
        after.res_bus.vm_pu.min() == pytest.approx(0.95, abs=1e-6)
    )


def test_the_tables_floor_decides_and_a_broken_must_run_floor_is_named(plain_mw):
    net = two_farms()
    net.sgen["min_p_mw"] = 0.0, 7.5
    result = gridstep.solve(net, wind(net))
    assert result.setpoints.p_mw.tolist() == plain_mw
    assert f"min_p_mw is not kept: sgen 1 at {plain_mw[1]:.5g} MW (limit 7.5)." in result.notes


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("km", "tolerance_mva"), [(1e-6, 1e-5), (1e-8, 1e-3)])
def test_a_very_short_line_is_checked_with_the_nets_own_tolerance(km, tolerance_mva, engine):
    net = radial(4, km=8)
    pp.create_sgen(net, 3, 8)
    net.line.loc[1, "length_km"] = 1e-3
    expected = curtailed(net).curtailed_mw
    net.line.loc[1, "length_km"] = km
    assert not run_power_flow(net)
    pp.set_user_pf_options(net, tolerance_mva=tolerance_mva)
    assert curtailed(net, engine=engine).curtailed_mw == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "reactances", [(2.0, -2.0), (1.0, 1.0, -2.0), (-1.0, 1.0, 1.0), (4.0, -4.0, 8.0, -8.0)]
)
def test_a_series_capacitor_that_cancels_a_reactance(reactances, engine):
    """The buses between them come first, so that they are eliminated first."""
    net = radial(1, km=0)
    *between, first, last = pp.create_buses(net, len(reactances) + 1, 20, max_vm_pu=1.05)
    chain = [first, *between, last]
    pp.create_line(net, 0, first, 16, "NA2XS2Y 1x185 RM/25 12/20 kV")
    for near, far, x_ohm in zip(chain, chain[1:], reactances, strict=False):
        pp.create_line_from_parameters(net, near, far, 1.0, 0.0, x_ohm, 0.0, 1.0)
    pp.create_line(net, 0, chain[-1], 30, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_sgen(net, chain[-1], 12)
    if len(reactances) == 4:
        pp.create_gen(net, between[0], 0.0, 1.045)
    model = Model(net, table(("sgen", 0)), engine)
    for setting in np.array([[0.0], [6.0], [12.0]]):
        model.assert_agrees(setting)
        nudged = model.engine.power_flows(setting + np.array([[1e-3], [2e-3]]))
        slopes = model.engine.linearise(setting + 1.5e-3).gradient[: len(net.bus), 0]
        np.testing.assert_allclose(slopes, np.diff(nudged, axis=0)[0, : len(net.bus)] / 1e-3, atol=1e-6)
    run_power_flow(after := applied(net, curtailed(net, engine=engine)))
    assert after.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


def test_a_line_without_reactance_is_checked_from_the_answers_voltages():
    net = two_farms(shift_degree=150.0)
    net.line.loc[0, "x_ohm_per_km"] = 1e-9
    expected = solved(net).setpoints.p_mw.tolist()
    net.line.loc[0, "x_ohm_per_km"] = 0.0
    result = gridstep.solve(net, wind(net))
    assert (result.status, result.checked, result.setpoints.p_mw.tolist()) == ("solved", True, expected)
    assert any("from the answer's voltages" in note for note in result.notes)


def test_so_is_an_answer_on_which_runpp_diverges_from_its_own_start():
    net = two_farms(shift_degree=150.0)
    pp.set_user_pf_options(net, init="flat")
    result = gridstep.solve(net, wind(net))
    assert not run_power_flow(after := applied(net, result)) or after.res_bus.vm_pu.min() < 0.5
    assert any("from the answer's voltages" in note for note in result.notes)
    net.user_pf_options.clear()
    assert_optimal(net, result)


def test_fused_buses_whose_bands_do_not_meet_are_both_named():
    net = two_farms()
    pp.create_switch(net, 2, pp.create_bus(net, 20.0, index=9, min_vm_pu=1.06, max_vm_pu=1.1), "b")
    with pytest.raises(gridstep.InputError, match=r"bus 9, min_vm_pu: 1.06 is above .*1.05.* of bus 2"):
        gridstep.solve(net, wind(net))
    net.bus.loc[9, ["min_vm_pu", "min_vm_nminus1_pu"]] = 0.95, 1.06
    with pytest.raises(gridstep.InputError, match=r"bus 9, min_vm_pu: after an outage.* of bus 2"):
        gridstep.solve(net, wind(net), contingencies="lines")


def test_a_tap_range_written_high_to_low_has_the_same_positions():
    net = two_farms()
    devices = [*all_steps(net), position_options(net, "trafo", [0])]
    net.trafo[["tap_min", "tap_max"]] = 2, -2
    assert_optimal(net, gridstep.solve(net, table(wind(net), ("trafo", 0))), devices)


@pytest.mark.long
def test_solve_without_a_table_or_wind_controls_the_static_generators(tmp_path):
    net = radial(3, km=11)
    pp.create_sgen(net, 2, 7, type="PV")
    pp.to_json(net, path := str(tmp_path / "solar.json"))
    answer = json.loads(CliRunner().invoke(app, ["solve", path, "--json", "--enforce-q-lims"]).stdout)
    assert answer["curtailed_mw"] == pytest.approx(3.7251, abs=1e-3)
    assert "no wind farms, so all its 1 static generators are the controls" in answer["notes"][0]
