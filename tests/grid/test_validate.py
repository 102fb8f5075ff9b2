import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from gridstep.grid.validate import validate_grid


@pytest.fixture(scope="module")
def example():
    return pandapower.networks.example_simple()


@pytest.fixture
def net(example):
    return copy.deepcopy(example)


def places(net):
    return {(fault.element, fault.field) for fault in validate_grid(net)}


@pytest.mark.parametrize(
    "name", ["example_multivoltage", "create_cigre_network_hv", "case300", "case145", "case11_iwamoto"]
)
@pytest.mark.long
def test_sound_nets_pass(name):
    assert validate_grid(getattr(pandapower.networks, name)()) == []


def test_all_faults_come_at_once(net):
    net.ext_grid["in_service"] = False
    net.load.loc[0, "bus"] = 99
    net.sgen["p_mw"] = "2,0"
    net.line.loc[0, "length_km"] = 0
    net.line.loc[1, "r_ohm_per_km"] = np.inf
    net.line.loc[2, "max_i_ka"] = -1
    net.trafo.loc[0, "vkr_percent"] = 50
    net.bus.loc[3, ["min_vm_pu", "max_vm_pu"]] = 1.1, 0.9
    net.bus.loc[4, "vn_kv"] = 0
    net.shunt = pd.concat([net.shunt, net.shunt])
    net.switch.loc[0, "element"] = 99
    net.gen = net.gen.drop(columns="vm_pu")
    net.sn_mva = 0
    assert places(net) == {
        (None, None),
        (None, "sn_mva"),
        ("load 0", "bus"),
        ("sgen 0", "p_mw"),
        ("line 0", "length_km"),
        ("line 1", "r_ohm_per_km"),
        ("line 2", "max_i_ka"),
        ("trafo 0", "vkr_percent"),
        ("bus 3", "min_vm_pu"),
        ("bus 4", "vn_kv"),
        ("shunt 0", None),
        ("switch 0", "element"),
        ("gen", "vm_pu"),
    }
    assert {fault.file for fault in validate_grid(net, "grid.json")} == {"grid.json"}


def test_an_empty_net_has_no_slack():
    (fault,) = validate_grid(pp.create_empty_network())
    assert "no slack" in fault.message


def test_what_runpp_tolerates_passes(net):
    net.line["max_i_ka"] = np.nan
    net.bus["min_vm_pu"] = None
    net.line.loc[2, ["in_service", "length_km"]] = False, np.nan
    pp.create_load(net, pp.create_bus(net, 20), np.nan)  # in service, but cut off
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, np.nan, vm_pu=1.02, slack=True)
    assert validate_grid(net) == []
    pp.runpp(net, numba=False)
    assert net.converged


def test_a_dead_element_that_breaks_runpp_is_named(net):
    index = pp.create_load(net, 6, np.nan, in_service=False)
    assert places(net) == {(f"load {index}", "p_mw")}
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False)


def test_unsupported_devices_count_only_in_service(net):
    pp.create_svc(net, 6, 1, -10, 1.0, 145, in_service=False)
    pp.create_bus_dc(net, 100, in_service=False)
    pp.create_dcline(net, 4, 6, 1, 1, 0, 1, 1)
    pp.set_user_pf_options(net, enforce_q_lims=False)
    assert places(net) == set()
    net.svc["in_service"] = net.bus_dc["in_service"] = True
    pp.set_user_pf_options(net, enforce_q_lims=True, enforce_p_lims=True)
    assert places(net) == {("svc 0", None), ("bus_dc 0", None), ("user_pf_options", "enforce_p_lims")}
