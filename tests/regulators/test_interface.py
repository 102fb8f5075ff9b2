"""What a user sees of the regulators: options, tables, `apply`, a series' folder and the report."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower.control.basic_controller import Controller
from typer.testing import CliRunner

import gridstep
from grids import applied, table, within_limits
from gridstep.cli import app
from regulated_grids import STEPS, capped, regulated, settles_within_limits

FARMS = pd.DataFrame({"element": "sgen", "index": [0, 1], "steps": STEPS})
WIND = pd.DataFrame({"sgen 0": [8.0, 0.0, 8.0, 3.0, 8.0], "sgen 1": [8.0, 0.0, 6.0, 3.0, 8.0]})


def test_the_table_says_where_run_control_settles():
    net = regulated(["stepped tap", "shunt", "Q(U)"], 1)
    result = gridstep.solve(net, FARMS)
    reference = capped(net, result.setpoints["p_mw"].to_numpy())
    assert settles_within_limits(reference)
    rows = result.regulators.set_index(["element", "index"])
    assert rows.loc[("trafo", 0), ["position_before", "position"]].tolist() == [
        net.trafo.tap_pos[0],
        reference.trafo.tap_pos[0],
    ]
    assert rows.at[("shunt", 0), "position"] == reference.shunt.step[0]
    assert rows.at[("shunt", 0), "at_stop"] == (reference.shunt.step[0] in (0, 4))
    assert rows.loc["sgen", "q_mvar"].tolist() == pytest.approx(reference.sgen.q_mvar[:2].tolist(), abs=1e-4)


def test_regulate_adds_what_a_user_would_have_built():
    bare, built = regulated([]), regulated([])
    DiscreteTapControl(built, 0, 1.03, 1.05)
    result = gridstep.solve(bare, FARMS, regulate={"trafo": (1.03, 1.05)})
    assert result.cost == gridstep.solve(built, FARMS).cost != gridstep.solve(bare, FARMS).cost
    assert bare.controller.empty
    after = pp.from_json_string(pp.to_json(applied(bare, result)))
    assert len(after.controller) == 1
    assert settles_within_limits(after)


@pytest.mark.parametrize("band", [{"trafo": (1.05, 1.03)}, {"line": (1, 2)}, (1.0, 1.02), {"trafo": "1:2"}])
def test_a_bad_band_is_named(band):
    with pytest.raises(gridstep.InputError, match="regulate"):
        gridstep.solve(regulated([]), FARMS, regulate=band)


def test_a_tap_that_is_a_control_is_taken_to_manual():
    net = regulated(["stepped tap"], 1)
    result = gridstep.solve(net, table(FARMS, ("trafo", 0)))
    assert any("Taken to manual" in note for note in result.notes)
    assert net.controller.in_service[0]
    assert not applied(net, result).controller.in_service[0]
    assert settles_within_limits(applied(net, result))


def test_a_controller_of_the_users_own_is_named_beside_the_verdict(tmp_path):
    class Droop(Controller):
        def is_converged(self, net):
            return False

    Droop(net := regulated([]))
    result = gridstep.solve(net, FARMS)
    assert any("Controller 0" in caveat and "Droop" in caveat for caveat in result.caveats)
    gridstep.write_report(result, tmp_path / "r.html", net=net)
    assert "Droop" in (tmp_path / "r.html").read_text()


def test_a_q_model_that_pandapowers_file_has_lost_is_named():
    net = pp.from_json_string(pp.to_json(regulated(["Q(U)"])))
    assert "keeps only the name of its q_model" in gridstep.solve(net, FARMS).caveats[0]


@pytest.mark.parametrize("kind", ["Q(U)", "cos phi(P)", "area"])
def test_a_series_folder_keeps_the_inverters_whole(tmp_path, kind):
    net = regulated([kind], 1)
    gridstep.solve_series(net, FARMS, tmp_path, profiles=WIND[:1], step_minutes=15, progress=False)
    stored, built = gridstep.open_series(tmp_path).net(0), capped(net, (8.0, 8.0))
    for each in (stored, built):
        pp.runpp(each, run_control=True)
    assert built.sgen.q_mvar[1] < 0
    assert stored.sgen.q_mvar.tolist() == pytest.approx(built.sgen.q_mvar.tolist())


def test_a_band_too_narrow_for_one_position_is_said_not_to_settle():
    DiscreteTapControl(net := regulated([]), 0, 1.0300, 1.0301)
    with pytest.raises(pp.ControllerNotConverged):
        pp.runpp(copy.deepcopy(net), run_control=True)
    assert any("does not settle" in caveat for caveat in gridstep.solve(net, FARMS).caveats)


@pytest.mark.parametrize("horizon", [None, 2])
def test_in_a_series_a_regulator_starts_where_the_step_before_left_it(tmp_path, horizon):
    net = regulated(["stepped tap", "shunt", "neighbour"], 2)
    net.bus.loc[3, "max_vm_pu"] = 1.045
    gridstep.solve_series(
        net, FARMS, tmp_path, profiles=WIND, step_minutes=15, horizon=horizon, chunk_steps=2, progress=False
    )
    series = gridstep.open_series(tmp_path)
    assert series.status == "solved"
    assert len(series.net(3).controller) == 3
    ends = series.regulators.query("element != 'sgen'").pivot(
        index="step", columns="element", values="position"
    )
    for step, row in series.schedule().iterrows():
        net.sgen.loc[[0, 1], "p_mw"] = row[["sgen 0 p_mw", "sgen 1 p_mw"]].to_numpy(float)
        assert settles_within_limits(net)
        assert ends.loc[step].tolist() == [net.shunt.step[0], net.trafo.tap_pos[0]]
    assert np.ptp(ends.to_numpy(), axis=0).any()
    gridstep.write_report(series, tmp_path / "r.html")
    assert "egulators" in (tmp_path / "r.html").read_text()


def test_a_set_point_is_a_command_in_a_plan(tmp_path):
    net = regulated(["stepped tap"], 1)
    controls = table(FARMS, ("controller", 0, {"vm_set_pu": "0.99/1.01", "price": 0.01}))
    plan = gridstep.solve_series(
        net, controls, tmp_path, profiles=WIND, step_minutes=15, horizon=5, progress=False
    )
    (command,) = plan.command_list().query("element == 'controller'").to_dict("records")
    assert (command["step"], command["unit"]) == (0, "pu")
    assert command["to"] in (0.99, 1.01)


def test_the_command_line_takes_both_options(tmp_path):
    pp.to_json(net := regulated(["shunt"]), str(tmp_path / "grid.json"))
    FARMS.to_csv(tmp_path / "controls.csv", index=False)
    for flags, options in (
        (["--no-run-control"], {"run_control": False}),
        (["--regulate", "1.03:1.05"], {"regulate": {"trafo": (1.03, 1.05)}}),
    ):
        files = [str(tmp_path / "grid.json"), "--controls", str(tmp_path / "controls.csv")]
        ran = CliRunner().invoke(app, ["solve", *files, *flags, "--out", str(tmp_path / "out.csv")])
        assert ran.exit_code == 0, ran.output
        result = gridstep.solve(net, FARMS, **options)
        assert pd.read_csv(tmp_path / "out.csv")["p_mw"].tolist() == pytest.approx(
            result.setpoints["p_mw"].tolist()
        )
        assert within_limits(applied(net, result))


@pytest.mark.long
def test_added_regulators_and_resupply_after_many_outages():
    net = pp.networks.create_cigre_network_mv()
    net.load["scaling"] = 0.5
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_neutral", "tap_pos", "tap_min", "tap_max", "tap_step_percent"]] = 0, 0, -9, 9, 1.5
    switches = pd.DataFrame({"element": "switch", "index": net.switch.index, "curative": True})
    arguments = {"contingencies": "lines", "resupply": True, "regulate": {"trafo": (1.01, 1.03)}}
    result = gridstep.solve(net, switches, **arguments)
    assert result.status == "solved"
    assert result.playbook["outage"].nunique() > 8  # then their checks stand side by side in one net
