"""Every limit that a pandapower net can state is kept, or else named in the notes."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.network_structure import get_structure_dict

import gridstep
from grids import ENGINES, add_line, applied, feeder, run_power_flow, table, wind
from gridstep.jobs.export.curtailment import CurtailmentCase
from gridstep.jobs.instant import named_limits
from quirks import with_quirks
from random_nets import worst
from test_regulation import with_curve

_POWER = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_LOADING = "max_loading_percent"
KEPT = {
    "bus": "min_vm_pu max_vm_pu",
    "line": f"max_i_ka {_LOADING}",
    "trafo": f"sn_mva {_LOADING}",
    "trafo3w": f"sn_hv_mva sn_mv_mva sn_lv_mva {_LOADING}",
    "impedance": "sn_mva",
    "switch": "in_ka",
    "ext_grid": "min_p_mw max_p_mw",
}
AFTER_AN_OUTAGE = (
    "min_vm_nminus1_pu max_vm_nminus1_pu max_loading_percent_nminus1 max_loading_nminus1_percent"
)
NAMED = {
    **dict.fromkeys(("sgen", "load", "storage"), f"{_POWER} sn_mva"),
    "gen": f"{_POWER} sn_mva min_vm_pu max_vm_pu",
    "ext_grid": "min_q_mvar max_q_mvar",
    "dcline": "min_p_mw max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
    "trafo": "tap_min tap_max tap2_min tap2_max",
    "trafo3w": "tap_min tap_max",
    "shunt": "max_step",
    "motor": "pn_mech_mw",
}
NAMED_AS_UNCHECKED = {
    "storage": "min_e_mwh max_e_mwh",
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), "sn_mva sn_a_mva sn_b_mva sn_c_mva"),
}
FOR_SHORT_CIRCUITS = {
    "ext_grid": "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max",
    "sgen": "max_ik_ka",
}
REFUSED = r"svc|tcsc|ssc|vsc.*|.*_dc"

_IS_A_LIMIT = re.compile(r"(^|_)(min|max|rated|rating|limit)(_|$)|^(sn|pn|in)_.*(mva|mw|ka)$")


def cells(*classes):
    return [(name, column) for own in classes for name, columns in own.items() for column in columns.split()]


def test_every_limit_column_of_pandapower_is_classed():
    source, found = Path(pp.__file__).parent, set()
    for name, columns in get_structure_dict().items():
        if (
            isinstance(columns, dict)
            and not name.startswith(("_", "res_"))
            and not re.fullmatch(REFUSED, name)
        ):
            found |= {(name, column) for column in columns}
            for creator in (f"create_{name}", f"create_{name}_from_parameters"):
                if create := getattr(pp, creator.replace("trafo", "transformer"), None):
                    found |= {(name, column) for column in inspect.signature(create).parameters}
            if (schema := source / "network_schema" / f"{name}.py").exists():
                text = re.split(r"\nres_\w+ =", schema.read_text(encoding="utf-8"))[0]
                found |= {(name, column) for column in re.findall(r'"(\w+)": pa\.Column', text)}
    limits = {cell for cell in found if _IS_A_LIMIT.search(cell[1])}
    assert len(limits) > 60
    assert limits - set(cells(KEPT, NAMED, NAMED_AS_UNCHECKED, FOR_SHORT_CIRCUITS)) == set()
    text = (source / "contingency" / "contingency.py").read_text(encoding="utf-8")
    assert set(re.findall(r"""["'](m.._(?!limit)\w+nminus1\w*)["']""", text)) == set(AFTER_AN_OUTAGE.split())


def everything():
    """Uncongested, with one of each element that can state a limit."""
    net = with_quirks(
        "storages", "generators", "dc_line", "motor", "shunts", "second_tap_changer", "three_windings"
    )
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_i_ka"] = 0.8, 1.2, 5.0
    net.gen, net.trafo["tap2_pos"] = net.gen.iloc[:1].copy(), 0
    run_power_flow(net)
    return net


def value_of(net, element, row, column):
    quantity = re.sub("^(min|max)_", "", column)
    if element in ("trafo", "trafo3w", "shunt"):
        return net[element].at[row, "step" if element == "shunt" else column[:-3] + "pos"]
    results = net[f"res_{element}"].loc[row]
    if element == "dcline":
        return net.dcline.p_mw[row] if quantity == "p_mw" else -results[quantity]
    return np.hypot(results.p_mw, results.q_mvar) if column == "sn_mva" else results[quantity]


@pytest.mark.parametrize("side", ["min", "max", "sn"])
def test_a_named_limit_has_a_note_just_when_it_is_broken(side, monkeypatch):
    monkeypatch.setattr(named_limits, "_SHOWN", 9)
    net = everything()
    mine = [cell for cell in cells(NAMED) if side in cell[1].split("_")]
    for margin, is_broken in ((0.01, False), (-0.01, True)):
        for element, column in mine:
            row = 1 if element == "trafo" else 0
            net[element][column] = np.nan
            net[element].at[row, column] = value_of(net, element, row, column) + margin * (-1) ** (
                side == "min"
            )
        notes = [note for note in gridstep.solve(net, table()).notes if "is not kept" in note]
        for element, column in mine if is_broken else ():
            opening = re.sub("_(from|to)_", "_", column)
            assert any(note.startswith(opening) and f" {element} " in note for note in notes), (
                element,
                column,
            )
        assert bool(notes) == is_broken


def test_what_one_balanced_instant_cannot_show_is_named():
    net = with_quirks("unbalanced_elements", "storages", "fused_buses", "motor")
    net.switch["in_ka"], net.motor["loading_percent"] = 0.001, 120.0
    notes = " ".join(gridstep.solve(net, table(wind(net), ("storage", 1))).notes)
    assert "Phases are not checked: the 2 asymmetric" in notes
    assert "in_ka is not checked for switch 0" in notes
    assert "max_e_mwh of storage 1 are kept only by a plan" in notes
    assert "pn_mech_mw is not kept: motor 0 at 0.864 MW" in notes


def test_a_capability_curve_is_a_named_limit():
    net = with_curve(with_quirks("generators"), "sgen", 0)
    net.sgen.loc[0, ["p_mw", "q_mvar"]] = 4.0, 1.5
    assert "max_q_mvar is not kept: sgen 0 at 1.5 Mvar (limit 1)." in gridstep.solve(net, table()).notes


def test_a_series_names_them_step_by_step(tmp_path):
    net = feeder()
    net.sgen["min_p_mw"], net.load["max_p_mw"] = [np.nan, np.nan, 3.0], [0.5, np.nan, np.nan]
    profiles = pd.DataFrame({"sgen.0.p_mw": [0.0, 0.0, 7.0], "load.0.p_mw": [0.4, 0.9, 0.4]})
    profiles["sgen.1.p_mw"] = [0.0, 0.0, 5.5]
    series = gridstep.solve_series(net, wind(net), tmp_path, profiles=profiles, workers=1, check="none")
    assert series.steps.status.tolist() == ["uncongested", "uncongested", "solved"]
    assert series.steps.not_kept.fillna("").tolist() == ["", "load 0 max_p_mw", "sgen 2 min_p_mw"]
    assert "load 0 max_p_mw in 1, sgen 2 min_p_mw in 1" in gridstep.open_series(tmp_path).notes[-1]


def roomy():
    return feeder(max_vm_pu=1.2, max_i_ka=2.0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("bus", "element", "et", "in_ka"),
    [(1, 0, "l", 0.3), (2, 0, "l", 0.3), (0, 0, "t", 0.05), (1, 0, "t", 0.3)],
)
def test_a_switch_at_a_branch_is_kept_at_its_rating(bus, element, et, in_ka, engine):
    net = roomy()
    net.line.loc[0, "max_i_ka"] = 99999.0 if bus == 1 else np.nan
    pp.create_switch(net, bus, element, et, in_ka=in_ka, index=7)
    result = gridstep.solve(net, wind(net, None), engine=engine)
    run_power_flow(after := applied(net, result))
    assert after.res_switch.loading_percent[7] == pytest.approx(100, abs=1e-3)
    assert result.violations_before.iloc[0, :3].tolist() == ["switch", 7, "loading_percent"]
    assert result.binding.iloc[0, :4].tolist() == [
        "switch",
        7,
        "loading_percent",
        pytest.approx(100, abs=1e-3),
    ]
    assert set(result.setpoints.because_of.dropna()) == {"switch 7 max_loading_percent"}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("relaxation", ["auto", "ipopt"])
@pytest.mark.parametrize(("bus", "in_ka"), [(0, 0.05), (1, 0.3)])
def test_a_switch_keeps_its_current_beside_a_limit_on_power(bus, in_ka, relaxation, engine):
    net = roomy()
    pp.create_switch(net, bus, 0, "t", in_ka=in_ka)
    pp.set_user_pf_options(net, trafo_loading="power")
    controls = table(wind(net, None), ("trafo", 0, {"price": 50.0}))
    result = gridstep.solve(net, controls, engine=engine, relaxation=relaxation)
    run_power_flow(after := applied(net, result))
    assert result.status == "solved"
    assert after.res_switch.loading_percent[0] == pytest.approx(100, abs=1e-3)


def test_the_export_takes_that_current_at_the_lowest_voltage():
    net = roomy()
    pp.create_switch(net, 1, 0, "t", in_ka=0.3)
    pp.set_user_pf_options(net, trafo_loading="power")
    data = CurtailmentCase(net, wind(net)).data
    (trafo,) = (branch for branch in data["branch"].values() if branch["element"] == "trafo")
    assert trafo["limit_to"] * data["baseMVA"] == pytest.approx(0.3 * 20 * np.sqrt(3) * 0.95)


def test_a_switch_limits_the_apparent_power_on_request():
    net = roomy()
    pp.create_switch(net, 1, 0, "t", in_ka=0.3)
    run_power_flow(after := applied(net, gridstep.solve(net, wind(net, None), apparent_power=True)))
    mva = np.hypot(*after.res_trafo.loc[0, ["p_lv_mw", "q_lv_mvar"]])
    assert mva == pytest.approx(0.3 * 20 * np.sqrt(3), rel=1e-4)


@pytest.mark.long
def test_switches_exchanges_and_angles_hold_after_an_outage_and_in_a_series(tmp_path):
    net = roomy()
    spare = add_line(net, 1, 2, max_i_ka=2.0)
    pp.create_switch(net, 1, spare, "l", in_ka=0.4)
    net.ext_grid["min_p_mw"] = -12.0
    net.line["min_angle_degree"], net.line["max_angle_degree"] = [np.nan, np.nan, -0.2, np.nan], np.nan
    profiles = pd.DataFrame({"sgen.0.p_mw": [20.0, 0.0], "sgen.2.p_mw": [0.0, 4.0]})
    series = gridstep.solve_series(net, wind(net, None), tmp_path, profiles=profiles, workers=1, check="all")
    assert series.binding[["step", "element", "quantity"]].to_numpy().tolist() == [
        [0, "ext_grid", "p_mw"],
        [1, "line", "angle_degree"],
    ]
    net.ext_grid["min_p_mw"], net.line["min_angle_degree"] = np.nan, np.nan
    result = gridstep.solve(net, wind(net, None), contingencies=[("line", 0)])
    assert set(result.setpoints.because_of.dropna()) == {"switch 0 max_loading_percent without line 0"}
    assert worst(applied(net, result), [("line", 0)]) == pytest.approx(0, abs=1)
    gridstep.write_report(result, tmp_path / "report.html", net=net)


@pytest.mark.parametrize(
    "columns",
    [
        {"max_loading_nminus1_percent": 15.0},
        {"max_loading_percent_nminus1": 15.0, "max_loading_nminus1_percent": 40.0},
        {"max_loading_percent_nminus1": 40.0, "max_loading_nminus1_percent": 15.0},
    ],
)
def test_both_spellings_of_the_outage_limit_hold(columns):
    net = roomy()
    spare = add_line(net, 1, 2, max_i_ka=2.0)
    net.line = net.line.assign(**columns)
    after = applied(net, gridstep.solve(net, wind(net, None), contingencies=[("line", 0)]))
    after.line.loc[0, "in_service"] = False
    run_power_flow(after)
    assert after.res_line.loading_percent[spare] == pytest.approx(15, abs=1e-3)


@pytest.mark.parametrize(
    ("shift", "lower", "upper"),
    [(0, -2, 2), (150, 148, 190), (150, -212, -170), (330, 328, 360), (330, -32, 0), (330, 328, np.nan)],
)
def test_an_angle_limit_is_counted_round_the_shift(shift, lower, upper):
    net = roomy()
    net.trafo[["shift_degree", "min_angle_degree", "max_angle_degree"]] = float(shift), lower, upper
    result = gridstep.solve(net, wind(net, None))
    run_power_flow(after := applied(net, result))
    across = after.res_bus.va_degree[0] - after.res_bus.va_degree[1]
    assert (result.status, (across - shift + 180) % 360 - 180) == ("solved", pytest.approx(-2, abs=1e-4))
