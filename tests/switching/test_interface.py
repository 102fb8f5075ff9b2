"""What a user sees of switching: the tables, the errors, and the jobs that refuse it."""

import json

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import add_line, add_trafo3w, applied, run_power_flow, table, wind, within_limits
from gridstep.cli import main
from gridstep.jobs.switching import choice
from switch_grids import (
    COLUMN,
    brute_force,
    loop_count,
    losses_mw,
    mesh,
    open_ring,
    rows,
    two_busbars,
    unsupplied,
)


def ring_controls(net, **more):
    """With a switch before and after the farms, to see that the table keeps its order."""
    return table(rows("switch", [5], **more), wind(net, "0/50/100"), rows("switch", range(5), **more))


@pytest.fixture(scope="module")
def exchanged():
    net = open_ring()
    return net, gridstep.solve(net, ring_controls(net, price=0.01), radial=True)


def test_the_set_points_follow_the_table_and_price_each_operation(exchanged):
    net, result = exchanged
    points = result.setpoints
    assert list(zip(points.element, points["index"], strict=True))[:3] == [
        ("switch", 5),
        ("sgen", 0),
        ("sgen", 1),
    ]
    switches = points[points.element == "switch"].set_index("index").sort_index()
    after = applied(net, result)
    assert after.switch.closed.dtype == bool
    assert switches.position_before.tolist() == net.switch.closed.astype(float).tolist()
    assert switches.position.tolist() == after.switch.closed.astype(float).tolist()
    assert switches.cost.sum() == pytest.approx(0.02)
    assert result.cost == pytest.approx(points.cost.sum())
    assert switches.because_of[5] == "bus 3 max_vm_pu"
    assert result.unswitched_cost == pytest.approx(gridstep.solve(net, wind(net, "0/50/100")).cost)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["switching"][0]["action"] == "close"


def test_before_is_the_grid_as_given_and_value_the_grid_as_switched():
    net = two_busbars(feed_in_mw=19.0)
    net.line.loc[2, "max_i_ka"] = 0.3
    result = gridstep.solve(net, rows("line", range(3)))
    lines, after = result.limits.query("element == 'line'").set_index("index"), applied(net, result)
    assert result.switching[["index", "action"]].to_numpy().tolist() == [[2, "close"]]
    for column, grid in (("before", net), ("value", after)):
        run_power_flow(grid)
        assert lines[column].tolist() == pytest.approx(
            grid.res_line.loading_percent.fillna(0).tolist(), abs=1e-4
        )
    assert result.losses_before_mw == pytest.approx(losses_mw(net))
    assert result.violations_before.value.tolist() == pytest.approx([net.res_trafo.loading_percent[0]])


def test_a_radial_grid_closes_before_it_opens(exchanged):
    net, result = exchanged
    net = applied(net, gridstep.solve(net, table()))
    assert result.switching.action.tolist() == ["close", "open"]
    for row in result.switching.to_dict("records"):
        net[row["element"]].at[row["index"], COLUMN[row["element"]]] = row["action"] == "close"
        assert not unsupplied(net)


@pytest.mark.long
def test_a_clear_grid_is_switched_only_to_make_it_radial():
    net = open_ring(feed_in_mw=(1.0, 1.0))
    net.switch["closed"] = True
    solver = gridstep.Solver(net, rows("switch", range(6)))
    assert (solver.solve().status, len(solver.solve().switching)) == ("uncongested", 0)
    result = solver.solve(radial=True)
    assert (result.status, result.switching.action.tolist()) == ("solved", ["open"])
    assert set(result.setpoints.because_of.dropna()) == {"radial"}
    assert solver.solve(applied(net, result), radial=True).status == "uncongested"


def test_a_solver_switches_for_the_injections_of_each_call(exchanged):
    net, expected = exchanged
    calm = applied(net, gridstep.solve(net, table()))
    calm.sgen["p_mw"] = 1.0
    calm.sgen["q_mvar"] = 0.0
    result = gridstep.Solver(calm, ring_controls(net, price=0.01), radial=True).solve(net)
    assert result.switching.equals(expected.switching)
    assert not any("anew" in note for note in result.notes)


@pytest.mark.parametrize("converted", [pytest.param(16, marks=pytest.mark.slow), 0])
def test_a_dead_reserve_busbar_may_be_energised(converted, monkeypatch):
    monkeypatch.setattr(choice, "CONVERTED", converted)
    net = two_busbars()
    reserve = pp.create_bus(net, 20.0)
    couplers = [pp.create_switch(net, bus, reserve, "b", closed=False) for bus in (1, 2)]
    result = gridstep.solve(net, table(wind(net), rows("switch", couplers)))
    assert (result.cost, result.switching["index"].tolist()) == (0, couplers)
    assert within_limits(applied(net, result))


@pytest.mark.parametrize("converted", [pytest.param(16, marks=pytest.mark.slow), 0])
def test_a_winding_and_a_coupler_with_an_impedance_are_switched(converted, monkeypatch):
    monkeypatch.setattr(choice, "CONVERTED", converted)
    net = two_busbars(feed_in_mw=9.0)
    net.switch.loc[0, "z_ohm"] = 0.5
    three = add_trafo3w(net, 0, 1, pp.create_bus(net, 10.0))
    controls = rows("switch", [0, pp.create_switch(net, 1, three, "t3", closed=False)])
    result, best = gridstep.solve(net, controls, loss_price=1.0), brute_force(net, controls, loss_price=1.0)
    assert best.operations
    assert (result.cost, len(result.switching)) == pytest.approx(tuple(best), rel=1e-6)


def test_parallel_transformers_are_a_loop_only_if_a_control_can_part_them():
    net = two_busbars(feed_in_mw=2.0, coupled=True)
    assert gridstep.solve(net, rows("line", range(3)), radial=True).status == "uncongested"
    assert loop_count(applied(net, gridstep.solve(net, rows("switch", [0]), radial=True))) == 0


def test_two_sources_are_kept_apart():
    net = open_ring(feed_in_mw=(1.0, 1.0))
    pp.create_ext_grid(net, 3, vm_pu=1.02)
    result = gridstep.solve(net, rows("switch", range(6)), radial=True)
    assert result.switching.action.tolist() == ["open"]
    assert loop_count(applied(net, result)) == 0


def test_outages_that_cut_off_more_after_the_switching_are_named():
    net = mesh()
    net.sgen["p_mw"] = 1.0
    result = gridstep.solve(net, rows("line", range(5)), radial=True, contingencies="branches")
    assert result.status == "solved"
    assert len(result.outages) == 4
    assert any("cut off more" in note and "line" in note for note in result.notes)


def test_an_infeasible_answer_says_whether_all_topologies_were_tried(monkeypatch):
    net = open_ring(feed_in_mw=(20.0, 20.0))
    result = gridstep.solve(net, rows("switch", [0, 5]))
    assert (result.status, result.topology_search) == ("infeasible", "exhaustive")
    assert "heuristic" not in json.dumps(result.to_dict())
    monkeypatch.setattr(choice, "LISTED", (0, 0))
    result = gridstep.solve(net, rows("switch", [0, 5]))
    assert (result.topology_search, "heuristic" in result.message) == ("heuristic", True)


def test_without_time_the_answer_is_still_radial_and_says_that_it_is_cut_short():
    net = open_ring(feed_in_mw=(1.0, 1.0))
    net.switch["closed"] = True
    add_line(net, 2, 5)
    controls = table(rows("switch", range(6)), rows("line", range(6)))
    result = gridstep.solve(net, controls, radial=True, loss_price=1.0, time_limit=0)
    after = applied(net, result)
    assert (result.timed_out, result.topology_search) == (True, "heuristic")
    assert (loop_count(after), unsupplied(after)) == (0, set())


def test_a_line_that_its_control_cannot_close_is_named():
    net = open_ring()
    result = gridstep.solve(net, table(wind(net), rows("line", range(5))))
    assert result.switching.empty
    assert any("stay open" in note and "line 3" in note for note in result.notes)


@pytest.mark.parametrize(
    ("controls", "options", "words"),
    [
        (rows("switch", [7]), {}, "no switch with index 7"),
        (rows("line", [0], steps="0/100"), {}, "line 0, steps: does not apply"),
        (rows("line", [0], price=-1), {}, "must not be negative"),
        (rows("line", [0]), {"radial": True}, "radial: cannot be reached.*line 2, line 3, line 4$"),
        (table(), {"radial": True}, "radial: cannot be reached.*line 0"),
        (rows("line", range(5)), {"radial": True, "max_switchings": 1}, "max_switchings = 1.*takes 2"),
        (rows("line", [0]), {"radial": "yes"}, "radial: 'yes' is neither"),
        *(
            (rows("line", [0]), {"max_switchings": bad}, "whole number")
            for bad in (-1, 1.5, True, "2", np.nan)
        ),
    ],
)
def test_bad_input_names_its_cause(controls, options, words):
    with pytest.raises(gridstep.InputError, match=words):
        gridstep.solve(mesh(), controls, **options)


def test_a_spare_line_with_broken_data_is_refused():
    net = two_busbars()
    net.line.loc[2, "r_ohm_per_km"] = np.nan
    with pytest.raises(gridstep.InputError, match=r"line 2, r_ohm_per_km.*switched in"):
        gridstep.solve(net, rows("line", [2]))


def test_jobs_that_keep_the_topology_refuse_by_name(tmp_path, capsys):
    net = open_ring()
    result = gridstep.solve(net, ring_controls(net), lower_bound=True)
    assert result.lower_bound is None
    assert any("lower bound" in note and "switching" in note for note in result.notes)
    with pytest.raises(gridstep.InputError, match="max_switchings: the controls hold no switch"):
        gridstep.solve(net, wind(net), max_switchings=2)
    pp.to_json(net, tmp_path / "grid.json")
    ring_controls(net).to_csv(tmp_path / "controls.csv", index=False)
    files = [str(tmp_path / name) for name in ("grid.json", "controls.csv", "case.json")]
    with pytest.raises(SystemExit, match="2"):
        main(["export", files[0], "--controls", files[1], "--out", files[2]])
    assert "states one topology" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("grid", "flags", "expected"),
    [(open_ring, ["--radial"], ["close", "open"]), (mesh, ["--max-switchings", "1"], ["open"])],
)
@pytest.mark.long
def test_the_command_line_selects_switches_or_else_lines(grid, flags, expected, tmp_path, capsys):
    pp.to_json(grid(), tmp_path / "grid.json")
    with pytest.raises(SystemExit, match="0"):
        main(["solve", str(tmp_path / "grid.json"), "--wind", "--switches", *flags])
    printed = capsys.readouterr().out.partition("keeps every bus supplied")[2]
    assert [word for word in printed.split() if word in ("close", "open")] == expected
    assert "Without switching" in printed
