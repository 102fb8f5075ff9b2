"""The kinds of fault that users of other OPF tools report, each on a tiny grid with a brute-force answer."""

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import (
    add_line,
    add_trafo3w,
    all_steps,
    applied,
    assert_optimal,
    feeder,
    position_options,
    run_power_flow,
    table,
    wind,
    within_limits,
)
from quirks import QUIRKS, scramble_indices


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
