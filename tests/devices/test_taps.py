"""Tap changers against brute force by `runpp`."""

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import (
    ENGINES,
    add_line,
    add_tap_table,
    add_trafo3w,
    all_steps,
    applied,
    assert_optimal,
    feeder,
    position_options,
    table,
    wind,
)


def two_farms(**trafo):
    """The taps alone do not clear it."""
    return feeder((11.0, 8.0), max_i_ka=0.8, max_vm_pu=1.043, **trafo)


def check(net, element, indices, engine="embedded", price=0.0, group=None, reference=None, method="auto"):
    controls = table(wind(net), *((element, i, {"price": price, "group": group}) for i in indices))
    result = gridstep.solve(net, controls, method, engine)
    net = reference or net
    taps = [indices] if group else [[i] for i in indices]
    best = assert_optimal(
        net, result, [*all_steps(net), *(position_options(net, element, i, price) for i in taps)]
    )
    assert best.moves
    return result


def doubled(net):
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo = net.trafo.astype(
        {"hv_bus": int, "lv_bus": int, "in_service": bool, "tap_dependency_table": bool}
    )
    return net


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("trafo", "direction"),
    [
        ({}, 1),
        ({"tap_side": "lv"}, -1),
        ({"tap_min": 1, "tap_neutral": 3, "tap_max": 5, "tap_pos": 2}, 1),
        ({"tap_pos": 0, "tap_changer_type": "Symmetrical", "tap_step_degree": 30.0}, 1),
    ],
    ids=["hv", "lv", "counted from 1", "symmetrical"],
)
def test_two_windings(trafo, direction, engine):
    tap = check(two_farms(**trafo), "trafo", [0], engine).setpoints.iloc[-1]
    assert np.sign(tap.position - tap.position_before) == direction


def test_a_tap_table():
    net = two_farms()
    add_tap_table(net, "trafo", [0])
    check(net, "trafo", [0])


def three_windings(**trafo):
    net = two_farms()
    net.trafo = net.trafo.iloc[:0]
    lv_bus = pp.create_bus(net, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_load(net, lv_bus, 3.0, 1.0)
    add_trafo3w(net, 0, 1, lv_bus, **trafo)
    return net


@pytest.mark.parametrize("side", ["hv", "mv"])
@pytest.mark.parametrize("at_star_point", [False, True])
def test_three_windings(side, at_star_point):
    check(three_windings(tap_side=side, tap_at_star_point=at_star_point), "trafo3w", [0])


def test_three_windings_with_a_tap_table():
    net = three_windings(tap_side="mv")
    add_tap_table(net, "trafo3w", [0])
    check(net, "trafo3w", [0])


def test_a_star_point_tap_without_an_angle_is_made_to_work():
    net = three_windings(tap_at_star_point=True, tap_step_degree=np.nan)
    result = check(net, "trafo3w", [0], reference=three_windings(tap_at_star_point=True))
    assert any("trafo3w 0: tap_step_degree is empty" in note for note in result.notes)
    assert applied(net, result).trafo3w.tap_step_degree[0] == 0


@pytest.mark.parametrize(
    "shifter",
    [
        {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 0.4},
        {"tap_changer_type": "Ideal", "tap_step_percent": 0.7, "tap_side": "lv"},
        {"tap_changer_type": "Ratio", "tap_step_percent": 0.7, "tap_step_degree": 90.0},
    ],
    ids=["ideal in degrees", "ideal in percent", "cross"],
)
def test_a_phase_shifter_moves_power_to_the_other_transformer(shifter):
    net = doubled(feeder((11.0, 8.0), max_i_ka=0.8, max_vm_pu=1.1, **shifter))
    net.trafo.loc[1, "max_loading_percent"] = 12.0
    check(net, "trafo", [0])


def test_a_group_moves_together_and_pays_for_each_member():
    net = doubled(two_farms())
    positions = check(net, "trafo", [0, 1], price=0.05, group="a").setpoints.position
    assert positions[2] == positions[3]


def test_a_group_keeps_the_distance_between_its_members():
    net = doubled(two_farms())
    net.trafo.loc[1, "tap_pos"] = 1
    result = gridstep.solve(net, table(wind(net), ("trafo", 0, {"group": "a"}), ("trafo", 1, {"group": "a"})))
    assert result.setpoints.position[2:].tolist() == [1, 2]


@pytest.mark.long
def test_transformers_that_share_a_tap_table_move_as_a_group_or_are_refused():
    net = doubled(two_farms())
    add_tap_table(net, "trafo", [0, 1])
    check(net, "trafo", [0, 1], group="a")
    with pytest.raises(
        gridstep.InputError, match=r"trafo 0, id_characteristic_table: shares .* with trafo 1"
    ):
        gridstep.solve(net, table(("trafo", 0)))
    assert "trafo" in set(gridstep.solve(net, table()).remedies.element)


def test_an_empty_position_is_neutral():
    net = two_farms(tap_pos=np.nan)
    net.trafo["tap_pos"] = np.nan
    check(net, "trafo", [0], reference=two_farms())


@pytest.mark.long
def test_a_dead_transformer_stays_put():
    net = doubled(two_farms())
    net.trafo.loc[1, ["in_service", "tap_pos"]] = False, -1
    assert check(net, "trafo", [0, 1]).setpoints.position[3] == -1


def test_a_dear_move_loses_against_curtailment():
    net = two_farms()
    result = gridstep.solve(net, table(wind(net), ("trafo", 0, {"price": 50.0})))
    assert not assert_optimal(net, result, [*all_steps(net), position_options(net, "trafo", [0], 50.0)]).moves


@pytest.mark.parametrize("method", ["auto", "exact", "refine"])
def test_free_moves_are_as_few_as_clear_the_grid(method):
    net = feeder((5.0, 4.0), max_vm_pu=1.035, tap_min=-9, tap_max=9)
    assert check(net, "trafo", [0], method=method).cost == 0


@pytest.mark.parametrize("method", ["two-step", "deflation", "roundings"])
def test_the_papers_methods_move_taps_too(method):
    net = two_farms()
    with_taps = gridstep.solve(net, table(wind(net), ("trafo", 0)), method)
    assert with_taps.status == "solved"
    assert with_taps.cost < gridstep.solve(net, wind(net), method).cost


def test_a_tap_cures_undervoltage():
    net = feeder((0.1,), max_vm_pu=1.05)
    far = pp.create_bus(net, 20.0, min_vm_pu=0.97, max_vm_pu=1.05)
    add_line(net, 2, far, km=9.0)
    pp.create_load(net, far, 7.0, 3.4)
    assert check(net, "trafo", [0]).setpoints.because_of[1] == f"bus {far} min_vm_pu"
