"""The PowerModels dictionary against the admittances and the power flow of `runpp`."""

import numpy as np
import pandapower as pp
import pytest

from grids import add_line, empty_net, feeder, run_power_flow
from gridstep import InputError
from gridstep.core.powermodels import to_powermodels
from gridstep.grid.state import read_state
from gridstep.jobs.instant.gridmodel import GridModel


def convert(net, **options):
    model = GridModel(net, [])
    return to_powermodels(model.network, model.point(read_state(net)), **options)


def random_net(seed):
    rng = np.random.default_rng(seed)
    net = empty_net(rng.choice([0.1, 1.0, 100.0]))
    top, low = pp.create_bus(net, 110.0), pp.create_bus(net, 10.0)
    buses = pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, top, vm_pu=rng.uniform(1.0, 1.03))
    pp.create_transformer_from_parameters(
        net, top, buses[0], 40, rng.uniform(105, 115), rng.uniform(19.5, 21), 0.3, rng.uniform(8, 16),
        30, 0.1, shift_degree=rng.choice([0, 30, 90, 150, 180, 330]), tap_side=rng.choice(["hv", "lv"]),
        tap_pos=rng.integers(-3, 4), tap_step_percent=1.5, tap_step_degree=rng.choice([0, 20]),
        tap_neutral=0, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_transformer3w_from_parameters(
        net, top, pp.create_bus(net, 20.0), low, 110, 20, 10, 40, 25, 15, 10, rng.uniform(4, 8), 17,
        0.3, 0.3, 0.3, 30, 0.1, shift_lv_degree=rng.choice([0, 150]),
    )  # fmt: skip
    for i in (1, 2):
        add_line(net, buses[rng.integers(i)], buses[i], rng.uniform(1, 8), parallel=rng.integers(1, 3))
    pp.create_impedance(net, buses[2], buses[3], 0.01, rng.uniform(0.02, 0.05), 10, bf_pu=0.02, bt_pu=-0.01)
    pp.create_shunt(net, buses[1], rng.uniform(-1, 1), 0.01)
    pp.create_gen(net, buses[2], rng.uniform(0, 3), 1.01)
    for bus in (*buses, low):
        pp.create_load(net, bus, rng.uniform(0, 2), rng.uniform(-0.5, 0.5))
    return net


def admittance_matrix_mva(data):
    """By the branch model that PowerModels documents."""
    matrix = np.zeros((len(data["bus"]),) * 2, complex)
    for branch in data["branch"].values():
        y, ratio = 1 / complex(branch["br_r"], branch["br_x"]), branch["tap"] * np.exp(1j * branch["shift"])
        block = [
            [(y + complex(branch["g_fr"], branch["b_fr"])) / abs(ratio) ** 2, -y / ratio.conjugate()],
            [-y / ratio, y + complex(branch["g_to"], branch["b_to"])],
        ]
        if "admittance" in branch:
            block = np.array(branch["admittance"]).view(complex).reshape(2, 2)
        ends = [branch["f_bus"] - 1, branch["t_bus"] - 1]
        matrix[np.ix_(ends, ends)] += block
    for shunt in data["shunt"].values():
        matrix[shunt["shunt_bus"] - 1, shunt["shunt_bus"] - 1] += complex(shunt["gs"], shunt["bs"])
    return matrix * data["baseMVA"]


def assert_admittances_are_runpps(data, net):
    assert run_power_flow(net)
    theirs = net._ppc["internal"]["Ybus"].toarray() * net.sn_mva
    np.testing.assert_allclose(admittance_matrix_mva(data), theirs, rtol=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_the_dictionary_holds_the_admittances_and_injections_of_runpp(seed):
    net = random_net(seed)
    data = convert(net)
    assert_admittances_are_runpps(data, net)

    v = net._ppc["internal"]["V"]
    surplus = -v * (admittance_matrix_mva(data) @ v).conj() / data["baseMVA"]
    for load in data["load"].values():
        surplus[load["load_bus"] - 1] -= complex(load["pd"], load["qd"])
    for gen in data["gen"].values():
        at = gen["gen_bus"] - 1
        assert gen["vg"] == pytest.approx(abs(v[at]))
        surplus[at] = 0 if gen["pmin"] < gen["pmax"] else surplus[at].real + gen["pg"]
    assert np.abs(surplus).max() * data["baseMVA"] < 1e-5


@pytest.mark.parametrize("shift_degree", [0, 30, 150, -90])
def test_a_transformer_gets_its_true_ratio_and_a_line_none(shift_degree):
    branches = convert(feeder(tap_pos=2, shift_degree=shift_degree))["branch"].values()
    (trafo,) = [branch for branch in branches if branch["transformer"]]
    assert trafo["tap"] == pytest.approx(1.012)
    assert np.degrees(trafo["shift"]) == pytest.approx(shift_degree)
    assert all(branch["br_r"] > 0 and branch["br_x"] > 0 for branch in branches)
    assert all(branch["b_fr"] == pytest.approx(branch["b_to"]) for branch in branches)


def test_a_current_limit_is_the_power_at_one_pu():
    data = convert(feeder(max_i_ka=0.4))
    assert data["branch"]["1"]["c_rating_a"] * data["baseMVA"] == pytest.approx(np.sqrt(3) * 20 * 0.4)
    assert "rate_a" not in data["branch"]["1"]


def test_every_value_is_native():
    def leaves(value):
        if type(value) is dict:
            assert all(type(key) is str for key in value)
            value = list(value.values())
        return [leaf for item in value for leaf in leaves(item)] if type(value) is list else [value]

    network = GridModel(random_net(0), []).network
    for data in (convert(random_net(0)), to_powermodels(network)):
        assert {type(leaf) for leaf in leaves(data)} == {bool, int, float, str}


def test_what_powermodels_cannot_hold_is_refused_or_carried_in_extra_keys():
    net = feeder()
    pp.create_impedance(net, 1, 4, 0.01, 0.04, 10, rtf_pu=0.02, xtf_pu=0.05)
    net.load.loc[0, "const_z_p_percent"] = 40.0
    with pytest.raises(InputError, match=r"(?s)branch 5: .*two directions.*load 3: .*voltage"):
        convert(net)
    data = convert(net, extended=True)
    assert_admittances_are_runpps(data, net)
    assert data["load"]["3"]["zip_shares"] == pytest.approx([0, 0.4, 0, 0])
