"""`gridstep export`, read back without Julia."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import add_line, feeder, run_power_flow, wind
from gridstep.cli import main
from gridstep.jobs.export.case import Solution
from gridstep.jobs.export.costs import CostCase
from gridstep.jobs.export.curtailment import CurtailmentCase
from pglib import load_case, published


def read_back(data, tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(data, allow_nan=False))
    return gridstep.load_grid(tmp_path / "case.json")


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code


def awkward():
    """Two slacks at different angles, a vector group, a PV bus, and a line between coupled busbars."""
    net = feeder(shift_degree=150, tap_pos=1)
    net.ext_grid["va_degree"] = 20.0
    far, coupled = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, far, 1.03, va_degree=-129.0)
    add_line(net, 4, far)
    pp.create_switch(net, 2, coupled, "b")
    add_line(net, 2, coupled)
    pp.create_gen(net, 3, 1.0, 1.04)
    pp.create_sgen(net, 3, 2.0, sn_mva=2.0, in_service=False)
    return net


def test_the_file_has_the_power_flow_of_the_net(tmp_path):
    net = awkward()
    data = CurtailmentCase(net, wind(net)).data
    back = read_back(data, tmp_path)
    assert run_power_flow(net)
    assert run_power_flow(back)
    for bus in data["bus"].values():
        vm, va = back.res_bus.loc[bus["index"], ["vm_pu", "va_degree"]]
        theirs = net.res_bus.loc[bus["net_buses"]]
        np.testing.assert_allclose(
            theirs.vm_pu * np.exp(1j * np.radians(theirs.va_degree)),
            vm * np.exp(1j * (np.radians(va) + bus["va_offset"])),
            atol=1e-7,
        )
    assert all(branch["f_bus"] != branch["t_bus"] for branch in data["branch"].values())
    assert all(abs(branch["shift"]) < 0.1 for branch in data["branch"].values())


@pytest.mark.parametrize("max_i_ka", [0.6, 0.2])
def test_the_cheapest_dispatch_of_the_file_is_the_relaxed_curtailment(tmp_path, max_i_ka):
    net = feeder(max_i_ka=max_i_ka, shift_degree=150)
    net.sgen["q_mvar"] = 0.0
    controls = wind(net).assign(price=[3.0, 2.0, 1.5])
    result = gridstep.minimize_cost(read_back(CurtailmentCase(net, controls).data, tmp_path))
    assert result.status == "solved"
    assert result.cost == pytest.approx(gridstep.solve(net, controls).relaxed_cost, rel=1e-3)
    assert result.cost > 1


def test_a_control_is_a_generator_with_its_steps_and_name():
    net = feeder()
    controls = pd.DataFrame({"element": ["sgen", "load", "trafo"], "index": 0, "steps": ["0/50", None, None]})
    data = CurtailmentCase(net, controls).data
    _, farm, load = data["gen"].values()
    assert (farm["name"], farm["element"], farm["element_index"]) == ("farm 0", "sgen", 0)
    assert np.array(farm["pg_levels"]) * data["baseMVA"] == pytest.approx([0, 0.5 * 1.15 * 7, 7])
    assert (farm["q_per_p"], load["q_per_p"]) == pytest.approx((0.05, 0.25))
    assert (load["pmin"] * data["baseMVA"], load["pmax"]) == pytest.approx((-0.4, 0))
    assert np.polyval(load["cost"], [load["pmin"], 0]) == pytest.approx([0, 0.4])
    assert "Taps and shunts stay where they are: trafo 0." in data["gridstep_notes"]


def test_the_check_tells_set_points_that_clear_the_grid_from_those_that_do_not():
    net = feeder()
    case = CurtailmentCase(net, wind(net))
    present, unknown = np.array([gen["pg"] for gen in case.data["gen"].values()]), np.full(5, np.nan)
    assert case.check(Solution(present, unknown[:4], unknown))[0][:3] == ("bus", 4, "vm_pu")
    assert case.check(Solution(present * 0.1, unknown[:4], unknown)) == []


def test_the_cost_problem_keeps_its_published_optimum(tmp_path):
    back = read_back(CostCase(load_case("case14_ieee__sad"), apparent_power=True).data, tmp_path)
    cost = gridstep.minimize_cost(back, apparent_power=True).cost
    assert cost == pytest.approx(published("case14_ieee__sad", "AC ("), rel=1e-4)


@pytest.mark.long
def test_a_consumers_cost_survives_its_change_of_sign(tmp_path):
    net = feeder(feed_in_mw=(1.0,))
    limits = {"min_p_mw": 0.0, "max_p_mw": 5.0, "min_q_mvar": 0.1, "max_q_mvar": 0.2}
    load = pp.create_load(net, 2, 1.0, controllable=True, **limits)
    pp.create_poly_cost(net, load, "load", -70.0, cp0_eur=3.0, cp2_eur_per_mw2=4.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    back = read_back(CostCase(net).data, tmp_path)
    assert gridstep.minimize_cost(back).cost == pytest.approx(gridstep.minimize_cost(net).cost)
    net.poly_cost.loc[0, "cq1_eur_per_mvar"] = 1.0
    with pytest.raises(gridstep.InputError, match="load 1: PowerModels has no costs of reactive power"):
        CostCase(net)


def test_what_powermodels_cannot_hold_is_refused_under_the_users_names():
    net = feeder()
    pp.create_impedance(net, 1, 4, 0.01, 0.04, 10, rtf_pu=0.02, xtf_pu=0.05, index=12)
    net.load.loc[0, "const_z_p_percent"] = 40.0
    with pytest.raises(gridstep.InputError, match=r"(?s)impedance 12: .*the load at bus 2: "):
        CurtailmentCase(net, wind(net))
    with pytest.raises(gridstep.InputError, match="PowerModels moves nothing else"):
        CurtailmentCase(net, pd.DataFrame({"element": ["trafo"], "index": [0]}))


@pytest.mark.long
def test_the_command(tmp_path, capsys):
    grid, out = tmp_path / "grid.json", tmp_path / "case.json"
    pp.to_json(feeder(), grid)
    assert run("export", grid, "--out", out) == 0
    assert "does not read q_per_p" in capsys.readouterr().out
    assert len(gridstep.load_grid(out).sgen) == 3
    assert run("export", grid, "--out", grid) == 2
    assert run("export", grid, "--out", out, "--costs", "--wind") == 2
    assert "cannot be combined" in capsys.readouterr().err
