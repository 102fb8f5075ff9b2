"""From a case file to its least cost, held against MATPOWER's stored solutions and sums by hand."""

import json

import pytest
from scipy.io import loadmat

from case_files import MATPOWER, read
from gridstep import load_grid, minimize_cost


def lossless(second_unit, costs, extra=""):
    """A load of 60 MW, with one unit at its bus and one across a line."""
    return f"""mpc.baseMVA = 100;
    mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 .9; 2 1 60 10 0 0 1 1 0 110 1 1.1 .9];
    mpc.gen = [1 0 0 100 -100 1 100 1 200 0; 2 0 0 {second_unit}];
    mpc.branch = [1 2 0 .1 0 0 0 0 0 0 1 -360 360];
    mpc.gencost = [{costs}];
    {extra}"""


def solved(net):
    result = minimize_cost(net, apparent_power=True)
    assert result.status == "solved", result.message
    return result


@pytest.mark.parametrize(
    ("costs", "right"),
    [
        ("2 0 0 2 12 0; 2 0 0 4 0.01 0 0 0", 12 * 40 + 0.01 * 20**3),  # 0.03 p² = 12 at 20 MW
        ("2 0 0 2 32 0; 2 0 0 5 0.001 0 0 0 7", 32 * 40 + 0.001 * 20**4 + 7),
        ("2 0 0 2 12 0; 1 0 0 3 0 50 25 300 200 3800", 12 * 35 + 300),
    ],
)
def test_costs_of_every_shape(tmp_path, costs, right):
    net = read(tmp_path, lossless("100 -100 1 100 1 200 0", costs))
    assert solved(net).cost == pytest.approx(right, rel=1e-5)


def test_a_dispatchable_load_takes_q_with_its_p(tmp_path):
    """It is worth 20 - 0.4 p for each MW, which meets the price of 12 at 20 MW."""
    net = read(tmp_path, lossless("0 -15 1 100 1 0 -30", "2 0 0 3 0 12 0; 2 0 0 3 0.2 20 0"))
    result = solved(net)
    result.apply(net)
    assert result.cost == pytest.approx(12 * 80 + 0.2 * 20**2 - 20 * 20, rel=1e-5)
    assert net.load.iloc[-1][["p_mw", "q_mvar"]].tolist() == pytest.approx([20, 10], abs=1e-3)


def test_a_storage_gives_what_it_holds(tmp_path):
    storage = "mpc.storage = [2 0 0 10 100 50 50 1 0.9 80 -5 5 0 0 0 0 1];"
    net = read(tmp_path, lossless("9 -9 1 100 1 200 0", "2 0 0 2 12 0; 2 0 0 2 90 0", storage))
    assert solved(net).cost == pytest.approx(12 * (60 - 9), rel=1e-5)


def test_an_angle_limit_on_one_side(tmp_path):
    bus = {"base_kv": 110, "vmin": 0.9, "vmax": 1.1}
    case = {
        "baseMVA": 100,
        "per_unit": True,
        "bus": {"1": bus | {"bus_type": 3}, "2": bus | {"bus_type": 1}},
        "load": {"1": {"load_bus": 2, "pd": 0.4, "qd": 0.1}},
        "gen": {"1": {"gen_bus": 1, "cost": [1000, 0]}},
        "branch": {"1": {"f_bus": 2, "t_bus": 1, "br_r": 0, "br_x": 0.1, "angmin": None, "angmax": 0.4}},
    }
    assert solved(read(tmp_path, json.dumps(case), "case.json")).cost == pytest.approx(400, rel=1e-5)


def test_piecewise_linear_costs_as_in_matpower():
    right = loadmat(MATPOWER / "lib/t/soln9_opf.mat")["f_soln"].item()
    assert solved(load_grid(MATPOWER / "lib/t/t_case9_opf.m")).cost == pytest.approx(right, rel=1e-5)
