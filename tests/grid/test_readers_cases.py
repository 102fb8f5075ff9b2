"""MATPOWER and PowerModels files, held against the formulas of the MATPOWER manual."""

import json

import numpy as np
import pandapower as pp
import pytest

from case_files import CASE, assert_same_ybus, matrix, read, two_ports
from gridstep import InputError, minimize_cost
from gridstep.grid.validate import validate_grid
from gridstep.io.readers import files

SHIFTED = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 .9; 2 1 30 10 0 0 1 1 0 20 1 1.1 .9; 3 2 30 10 0 0 1 1 0 20 1 1.1 .9];
mpc.gen = [1 0 0 100 -100 1 100 1 200 0; 3 0 0 100 -100 1 100 1 200 0];
mpc.branch = [1 2 .01 .1 {charging} 50 0 0 0.98 {shift} 1 -30 30; 2 3 .01 .1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 12 0; 2 0 0 2 90 0];
"""


def test_every_kind_of_branch_has_the_flows_of_the_case(tmp_path):
    net = read(tmp_path, CASE)
    assert_same_ybus(net, CASE)
    pp.runpp(net, numba=False)
    branch = matrix(CASE, "branch")
    voltage = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    start, end = voltage[branch[:, 0]].to_numpy(), voltage[branch[:, 1]].to_numpy()
    yff, yft, ytf, ytt = two_ports(branch)
    i_from, i_to = yff * start + yft * end, ytf * start + ytt * end
    loading = np.maximum(abs(i_from), abs(i_to))[:2] * 50 / branch[:2, 5] * 100
    assert [net.res_line.loading_percent[1], net.res_trafo.loading_percent[2]] == pytest.approx(loading)
    shifter = net.res_impedance.loc[3]
    assert shifter.p_from_mw + 1j * shifter.q_from_mvar == pytest.approx(50 * start[2] * i_from[2].conj())


def test_limits_and_costs_are_kept(tmp_path):
    net = read(tmp_path, CASE)
    assert net.bus.name.to_dict() == {7: "North; 100%", 3: "O'Hara", 12: "c", 5: "d"}
    assert net.bus.loc[7, ["min_vm_pu", "max_vm_pu"]].tolist() == [0.94, 1.06]
    assert net.gen.slack.tolist() == [True, False, False]
    assert net.gen.loc[2, ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].tolist() == [5, 40, -20, 20]
    assert net.sgen.loc[4, ["p_mw", "q_mvar", "controllable"]].tolist() == [4, 1, True]
    assert net.line.max_loading_percent.to_dict() == {1: 100, 4: np.inf}
    assert net.line.loc[1, ["min_angle_degree", "max_angle_degree"]].tolist() == [-30, 20]
    assert net.trafo.min_angle_degree.isna().all()
    assert net.impedance.max_angle_degree.isna().all()
    costs = net.poly_cost[["et", "element", "cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]]
    assert costs.to_numpy().tolist() == [["gen", 1, 0.1, 20, 5], ["gen", 2, 0, 30, 1], ["sgen", 4, 0.2, 3, 4]]
    assert net.pwl_cost.points.tolist() == [[[0, 20, 25]]]


def test_reference_buses_keep_their_angles(tmp_path):
    net = read(tmp_path, CASE.replace("3 2 20 5 0 0 1 1 0", "3 3 20 5 0 0 1 1 -2"))
    pp.runpp(net, numba=False)
    assert net.res_bus.va_degree[[7, 3]].tolist() == pytest.approx([0, -2])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_encoding_line_end_and_matlab_spelling(tmp_path, encoding):
    text = CASE.replace(" 7 3 0.01 0.05 0.02 60", " 7, 3, 0.01, ... Übertrag\n 5e-2, 0.02, 60")
    text += "%{\nmpc.baseMVA = 1;\n%}\n"
    assert_same_ybus(read(tmp_path, text.replace("\n", "\r\n"), encoding=encoding), CASE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.002 0.04", "0.002 x", "row 18, branch: not a number: 'x'"),
        ("0.002 0.04", "0,002 0,04", "row 18, branch: a comma"),
        ("0.002 0.04", "0.002", "row 18, branch: has 12 columns"),
        ("0.002 0.04", "0 0", "row 18, branch 2, x: the impedance is zero"),
        (" 5 4 1 3", " 6 4 1 3", "row 14, gen 4, bus: there is no such bus"),
        (" 5 1 10", " 3 1 10", "bus 3: this number is used twice"),
        ("2 0 0 2 30", "2 0 0 9 30", "row 24, gencost"),
        ("mpc.bus_name", "mpc.dcline = [7 3 1 10];\nmpc.bus_name", "row 28, dcline: has 4 columns, not 17"),
        ("mpc.bus_name", "mpc.switch = [7 5 0 0 1 9 1];\nmpc.bus_name", "row 28, switch 1: .* base voltage"),
        ("mpc.bus_name", "mpc.busdc = [1 1];\nmpc.bus_name", "row 28: mpc.busdc is not supported"),
        ("mpc.gen =", "mpc.gens =", "no mpc.gen"),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CASE.replace(old, new))


def test_costs_of_any_degree_and_the_height_of_a_curve(tmp_path):
    text = CASE.replace("4 0 0.2 3 4 0;", "5 7 1 0.2 3 4;").replace("2 0 0 20 500", "2 5 107 20 500")
    reactive = "2 0 0 4 0.5 0 2 0 0;\n" + "2 0 0 1 0 0 0 0 0;\n" * 2 + "1 0 0 2 -3 6 3 0 0;\n"
    net = read(tmp_path, text.replace("];\nmpc.bus_name", reactive + "];\nmpc.bus_name"))
    costs = net.poly_cost.set_index("element")
    assert costs.loc[4, ["cp4_eur_per_mw4", "cp3_eur_per_mw3", "cp2_eur_per_mw2"]].tolist() == [7, 1, 0.2]
    assert costs.loc[1, ["cp4_eur_per_mw4", "cq3_eur_per_mvar3", "cq1_eur_per_mvar"]].tolist() == [0, 0.5, 2]
    assert net.pwl_cost[["element", "power_type", "points", "offset_eur"]].to_numpy().tolist() == [
        [3, "p", [[5, 20, 26.2]], 107],
        [4, "q", [[-3, 3, -1]], 6],
    ]


@pytest.mark.parametrize(("pg", "qg"), [(-6, -1.5), (0, 0)])
def test_a_dispatchable_load_keeps_its_power_factor_and_its_worth(tmp_path, pg, qg):
    text = CASE.replace(" 5 4 1 3 -3 1 100 1 8 0", f" 5 {pg} {qg} 0 -2 1 100 1 0 -8")
    net = read(tmp_path, text)
    (index,) = net.load.index[net.load.fixed_cos_phi & net.load.controllable]
    load, cost = net.load.loc[index], net.poly_cost.set_index(["et", "element"]).loc["load", index]
    assert (load.p_mw, load.q_mvar / load.p_mw) == pytest.approx((-pg, 0.25), abs=1e-8)
    assert load[["bus", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].tolist() == [5, 0, 8, 0, 2]
    assert cost[["cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]].tolist() == [0.2, -3, 4]
    net = read(tmp_path, text.replace("2 0 0 4 0 0.2 3 4 0", "1 0 0 3 -8 -500 -2 -200 0 0"))
    assert net.pwl_cost.iloc[-1][["points", "offset_eur"]].tolist() == [[[0, 2, -100], [2, 8, -50]], 0]


@pytest.mark.parametrize("tap_and_shift", ["0 0", "0.96 0", "0.96 150"])
def test_a_branch_without_reactance(tmp_path, tap_and_shift):
    text = f"""mpc.baseMVA = 100;
    mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 .9; 2 1 50 0 0 0 1 1 0 20 1 1.1 .9];
    mpc.gen = [1 0 0 100 -100 1 100 1 200 0];
    mpc.branch = [1 2 .1 0 0 0 0 0 {tap_and_shift} 1];"""
    net = read(tmp_path, text)
    assert validate_grid(net) == []
    pp.runpp(net, numba=False)
    source = 1 / (float(tap_and_shift.split()[0]) or 1)  # the load's voltage v solves v (source - v) = r p
    assert net.res_bus.vm_pu[2] == pytest.approx((source + np.sqrt(source**2 - 4 * 0.05)) / 2, abs=1e-8)


@pytest.mark.filterwarnings("ignore:angle limits that exclude")
@pytest.mark.parametrize("charging", [pytest.param(0, marks=pytest.mark.slow), 0.04])
def test_a_vector_groups_shift_changes_only_angles(tmp_path, charging):
    results = []
    for shift in (0, 150, 330):
        net = read(tmp_path, SHIFTED.format(charging=charging, shift=shift))
        pp.runpp(net, numba=False)
        angles = (net.res_bus.va_degree[[2, 3]] + shift + 180) % 360 - 180
        result = minimize_cost(net)
        assert result.status == "solved"
        results.append([*net.res_bus.vm_pu[[2, 3]], *angles, *net.res_gen.q_mvar, result.cost])
    assert results[0][-1] > 1000  # the transformer's rating binds
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("pf", [10, 0, -10])
def test_a_dc_line_draws_and_feeds_what_matpower_says(tmp_path, pf):
    loss1 = 0.02 * (pf >= 0)
    dcline = f"[12 5 1 {pf} 0 0 0 1.03 1.04 {min(pf, 0)} 30 -9 8 -Inf 6 0.5 {loss1}; 7 5 0{' 0' * 14}]"
    net = read(tmp_path, f"{CASE}mpc.dcline = {dcline};\nmpc.dclinecost = [2 0 0 2 7 0; 2 0 0 2 1 0];")
    pp.runpp(net, numba=False)
    flow = net.res_dcline.loc[1, ["p_from_mw", "p_to_mw", "vm_from_pu", "vm_to_pu"]]
    assert flow.tolist() == pytest.approx([pf, 0.5 + loss1 * pf - pf, 1.03, 1.04], abs=1e-8)
    limits = ["min_p_mw", "max_p_mw", "min_q_from_mvar", "max_q_from_mvar", "min_q_to_mvar", "max_q_to_mvar"]
    assert net.dcline.loc[1, limits].tolist() == pytest.approx(
        [min(pf, 0), 30, -9, 8, np.nan, 6], nan_ok=True
    )
    assert net.dcline.in_service.tolist() == [True, False]
    assert net.poly_cost.query("et == 'dcline'").cp1_eur_per_mw.tolist() == [7, 1]


def test_an_island_behind_a_dc_line_gets_a_slack(tmp_path):
    text = SHIFTED.format(charging=0, shift=0).replace("0 1 -30 30", "0 0 -30 30")
    with pytest.warns(UserWarning, match="island of bus 3"):
        net = read(tmp_path, text + "mpc.dcline = [1 2 1 25 0 0 0 1 1 0 30 -90 90 -90 90 0 0];")
    pp.runpp(net, numba=False)
    assert net.res_gen.p_mw.tolist() == pytest.approx([25, 35], abs=0.1)


def assert_storage_and_switches(net):
    pp.runpp(net, numba=False)
    assert net.res_storage.loc[1].tolist() == pytest.approx([2, 1])
    # In half an hour 4 MWh give 7.2 MW at 90 %, and the charge rating is reached before the store is full.
    columns = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "max_e_mwh", "soc_percent", "sn_mva"]
    assert net.storage.loc[1, columns].tolist() == pytest.approx([-7.2, 9, -3, 12, 20, 20, 12])
    assert net.switch.closed.tolist() == [True, False, False]
    assert net.switch.in_ka[1] == pytest.approx(80 / np.sqrt(3) / 220)
    assert net.res_bus.va_degree[12] == net.res_bus.va_degree[5]


def test_storages_and_switches(tmp_path):
    text = f"""{CASE}mpc.time_elapsed = 0.5;
    mpc.storage = [12 2 1 4 20 9 10 0.8 0.9 12 -3 15 0 0 0 0 1];
    mpc.switch = [12 5 0 0 1 80 1; 7 3 0 0 0 80 1; 7 3 0 0 1 80 0];"""
    assert_storage_and_switches(read(tmp_path, text))


def test_too_many_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_TABLE_ROWS", 3)
    with pytest.raises(InputError, match="bus has 4 rows; the limit is 3"):
        read(tmp_path, CASE)


def powermodels_case(per_unit=True):
    mw, degree = (50, 180 / np.pi) if per_unit else (1, 1)
    bus, gen, branch = (matrix(CASE, name).tolist() for name in ("bus", "gen", "branch"))
    tables = {
        "load": [{"load_bus": b[0], "pd": b[2] / mw, "qd": b[3] / mw} for b in bus],
        "shunt": [{"shunt_bus": b[0], "gs": b[4] / mw, "bs": b[5] / mw} for b in bus],
        "gen": [
            {"gen_bus": g[0], "pg": g[1] / mw, "vg": g[5], "pmax": g[8] / mw, "qmax": None}
            | {"model": 2, "cost": [0.1 * mw**2, 20 * mw, 5]}
            for g in gen
        ],
        "branch": [
            {"f_bus": b[0], "t_bus": b[1], "br_r": b[2], "br_x": b[3], "b_fr": b[4] / 2, "b_to": b[4] / 2}
            | {"rate_a": b[5] / mw, "tap": b[8] or 1, "shift": b[9] / degree, "angmax": b[12] / degree}
            for b in branch
        ],
    }
    return {
        "baseMVA": 50,
        "per_unit": per_unit,
        "bus": {f"{b[0]:g}": {"bus_type": b[1], "base_kv": b[9]} for b in bus},
        **{name: {str(at): row for at, row in enumerate(rows, 1)} for name, rows in tables.items()},
    }


@pytest.mark.parametrize("per_unit", [True, False])
def test_powermodels_units(tmp_path, per_unit):
    net = read(tmp_path, json.dumps(powermodels_case(per_unit)), "case.json")
    assert_same_ybus(net, CASE)
    assert net.load.p_mw.sum() == pytest.approx(60)
    assert net.trafo.sn_mva[2] == pytest.approx(45)
    assert net.line.max_angle_degree[1] == pytest.approx(20)
    assert net.poly_cost.loc[0, ["cp2_eur_per_mw2", "cp1_eur_per_mw"]].tolist() == pytest.approx([0.1, 20])


def test_powermodels_unequal_branch_ends(tmp_path):
    case = powermodels_case()
    for branch in case["branch"].values():
        branch.update(g_fr=0.01, b_fr=branch["b_fr"] - 0.03)
    assert_same_ybus(read(tmp_path, json.dumps(case), "case.json"), CASE, extra_from=0.01 - 0.03j)


def test_powermodels_faults_come_together(tmp_path):
    case = powermodels_case() | {
        "busdc": {"1": {"status": 1}, "2": {"status": 0}},
        "switch": {"4": {"f_bus": 7}},
    }
    del case["branch"]["2"]["br_x"]
    with pytest.raises(InputError) as caught:
        read(tmp_path, json.dumps(case), "case.json")
    assert [fault.element for fault in caught.value.faults] == ["busdc 1", "branch 2", "switch 4"]


@pytest.mark.parametrize(("angmin", "angmax"), [(None, 0.4), (-0.4, None), (None, 0), (0, 0.4)])
def test_powermodels_null_is_no_angle_limit(tmp_path, angmin, angmax):
    case = powermodels_case()
    case["branch"]["1"].update(angmin=angmin, angmax=angmax)
    line = read(tmp_path, json.dumps(case), "case.json").line.loc[1]
    stated = np.degrees(np.array([angmin, angmax], float))
    np.testing.assert_allclose([line.min_angle_degree, line.max_angle_degree], stated)


def test_powermodels_holds_the_voltage_of_the_bus(tmp_path):
    case = powermodels_case()
    case["bus"]["3"]["vm"], case["bus"]["5"]["vm"] = 1.04, 0.97
    with pytest.warns(UserWarning, match=r"vg differs .*: gen \[2, 3\]"):
        net = read(tmp_path, json.dumps(case), "case.json")
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[[7, 3]].tolist() == pytest.approx([1.02, 1.04])


def test_powermodels_storages_and_switches(tmp_path):
    powers = {"ps": 2, "qs": 1, "energy": 4, "energy_rating": 20, "charge_rating": 9, "discharge_rating": 10}
    powers |= {"thermal_rating": 12, "qmin": -3, "qmax": 15}
    storage = {"storage_bus": 12, "charge_efficiency": 0.8, "discharge_efficiency": 0.9}
    case = powermodels_case() | {"time_elapsed": 0.5}
    case["storage"] = {"1": storage | {name: mw / 50 for name, mw in powers.items()}}
    case["switch"] = {
        "1": {"f_bus": 12, "t_bus": 5, "state": 1, "thermal_rating": 2, "current_rating": 1.6},
        "2": {"f_bus": 7, "t_bus": 3, "state": 0},
        "3": {"f_bus": 7, "t_bus": 3, "state": 1, "status": 0},
    }
    assert_storage_and_switches(read(tmp_path, json.dumps(case), "case.json"))


def test_powermodels_dc_line(tmp_path):
    """Its limits are on what flows into each end, so the tighter end counts and Q changes its sign."""
    line = {"f_bus": 12, "t_bus": 5, "pf": 0.2, "loss0": 0.01, "vf": 1.03, "vt": 1.04, "cost": [350, 0]}
    line |= {"pminf": -1, "pmaxf": 0.6, "pmint": -0.49, "pmaxt": 0.3, "qminf": -0.1, "qmaxf": 0.2}
    net = read(tmp_path, json.dumps(powermodels_case() | {"dcline": {"4": line}}), "case.json")
    pp.runpp(net, numba=False)
    assert net.res_dcline.loc[4, ["p_from_mw", "p_to_mw"]].tolist() == pytest.approx([10, -9.5])
    limits = net.dcline.loc[4, ["min_p_mw", "max_p_mw", "min_q_from_mvar", "max_q_from_mvar"]]
    assert limits.tolist() == pytest.approx([-15, 25, -10, 5])
    assert net.poly_cost.iloc[-1][["et", "element", "cp1_eur_per_mw"]].tolist() == ["dcline", 4, 7]
