"""What `grid/internals.py` assumes of pandapower's private API. A failure here means that it has changed."""

import numpy as np
import pandapower as pp
import pytest

from grids import add_step_table, add_tap_table, feeder, run_power_flow
from gridstep.grid.internals import read_internals, working_copy
from quirks import with_quirks


@pytest.fixture(scope="module")
def net():
    net = with_quirks(
        "dead_elements", "open_bus_switch", "fused_buses", "three_windings", "asymmetric_impedance"
    )
    pp.create_shunt(net, 2, 0.5, 0.1)
    net.sn_mva = 7.0
    run_power_flow(net)
    return net


@pytest.fixture(scope="module")
def internals(net):
    return read_internals(working_copy(net))


def test_the_bus_lookup_marks_dead_buses_and_joins_fused_ones(net, internals):
    nodes = internals.nodes(net.bus.index)
    assert ((nodes < 0) == net.res_bus.vm_pu.isna()).all()
    assert nodes[2] == nodes[6]
    np.testing.assert_allclose(np.abs(internals.v_start[nodes[nodes >= 0]]), net.res_bus.vm_pu.dropna())


@pytest.mark.parametrize(
    ("element", "side", "winding", "end"),
    [
        ("line", "from", 0, 0),
        ("trafo", "lv", 0, 1),
        ("impedance", "from", 0, 0),
        ("impedance", "to", 0, 1),
        ("trafo3w", "hv", 0, 0),
        ("trafo3w", "mv", 1, 1),
        ("trafo3w", "lv", 2, 1),
    ],
)
def test_the_admittances_give_runpps_flows(net, internals, element, side, winding, end):
    branches = internals.branches[element][:, winding]
    assert ((branches >= 0) == net[element].in_service).all()
    live = branches[branches >= 0]
    v = internals.v_start[np.column_stack([internals.from_bus[live], internals.to_bus[live]])]
    power = v[:, end] * (internals.admittance[live, 2 * end : 2 * end + 2] * v).sum(axis=1).conj()
    results = net[f"res_{element}"][branches >= 0]
    np.testing.assert_allclose(power, results[f"p_{side}_mw"] + 1j * results[f"q_{side}_mvar"], atol=1e-7)


def test_the_bus_table_holds_demand_and_shunts_in_mw(internals):
    node = internals.nodes([2])[0]
    assert internals.shunt[node] == pytest.approx(0.1 - 0.5j)
    assert internals.demand[node] == pytest.approx(0.4 + 0.7 - 7.0 - 1.1 + (0.1 + 0.2 - 0.35 + 0.1) * 1j)


@pytest.mark.parametrize("element", ["trafo", "trafo3w"])
def test_tap_admittances_equal_those_of_a_net_at_that_position(net, element):
    found = read_internals(working_copy(net)).tap_admittances(element, np.array([0]), np.array([2.0]))
    moved = working_copy(net)
    moved[element].loc[0, "tap_pos"] = 2
    expected = read_internals(moved)
    np.testing.assert_allclose(found[0], expected.admittance[expected.branches[element][0]])


def vm_pu(net):
    run_power_flow(net)
    return net.res_bus.vm_pu.to_numpy().copy()


def test_runpp_still_ignores_a_tap_without_a_type_or_a_star_point_tap_without_an_angle():
    net = with_quirks("tap_at_star_point")
    net.trafo["tap_changer_type"], net.trafo3w["tap_step_degree"] = None, np.nan
    before = vm_pu(net)
    net.trafo["tap_pos"] = net.trafo3w["tap_pos"] = -2
    np.testing.assert_array_equal(vm_pu(net), before)


def test_runpp_still_reads_a_shared_tap_table_at_one_position():
    net = with_quirks("low_voltage_tap")
    net.trafo["tap_side"] = "hv"
    add_tap_table(net, "trafo", [0, 1])
    before = vm_pu(net)
    net.trafo.loc[0, "tap_pos"] = -2
    np.testing.assert_array_equal(vm_pu(net), before)


def test_runpp_still_mixes_up_shunts_if_a_table_lacks_the_step():
    net = feeder()
    pp.create_shunt(net, 2, 1.0)
    pp.create_shunt(net, 3, 1.0)
    before = vm_pu(net)
    add_step_table(net, pp.create_shunt(net, 3, 1.0, step=0), {1: 0.5})
    with pytest.raises((ValueError, AssertionError)):
        np.testing.assert_allclose(vm_pu(net), before)
