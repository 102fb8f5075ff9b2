"""Bad combinations name the row or the option, and the new columns are read as people write them."""

import copy

import pandapower as pp
import pytest

import gridstep
from formulation.jobs import JOBS
from grids import feeder, table, wind
from gridstep.cli import main


@pytest.mark.parametrize(
    ("row", "field", "cause"),
    [
        (("sgen", 1, {"price_up": 2}), "max_p_mw", "needed for price_up"),
        (("sgen", 1, {"price_up": -2, "max_p_mw": 9}), "price_up", "negative"),
        (("sgen", 1, {"price_up": "dear", "max_p_mw": 9}), "price_up", "dear"),
        (("sgen", 1, {"price_up": 2, "max_p_mw": "inf"}), "max_p_mw", "inf"),
        (("sgen", 1, {"price_up": 2, "max_p_mw": -1}), "max_p_mw", "below"),
        (("sgen", 1, {"price_up": 2, "max_p_mw": 1, "min_p_mw": 2}), "max_p_mw", "below min_p_mw"),
        (("trafo", 0, {"price_up": 2}), "price_up", "trafo"),
    ],
)
def test_a_bad_row_is_named(row, field, cause):
    with pytest.raises(gridstep.InputError, match=cause) as raised:
        gridstep.solve(feeder(), table(("sgen", 0), row))
    assert [(f.row, f.element, f.field) for f in raised.value.faults] == [(1, f"{row[0]} {row[1]}", field)]


@pytest.mark.parametrize("feed_in_mw", [7.0, 0.1], ids=["congested", "uncongested"])
@pytest.mark.parametrize(
    ("option", "value"),
    [("balanced", True), ("balanced", "yes"), ("loss_price", -1), ("loss_price", float("nan"))],
)
def test_a_bad_option_is_named(option, value, feed_in_mw):
    net = feeder([feed_in_mw] * 3)
    with pytest.raises(gridstep.InputError) as raised:
        gridstep.solve(net, wind(net), **{option: value})
    assert [fault.field for fault in raised.value.faults] == [option]


def test_a_dispatch_by_costs_is_not_balanced():
    with pytest.raises(gridstep.InputError, match="balanced"):
        gridstep.minimize_cost(JOBS["costs_with_taps"](0).net, balanced=True)


def test_a_cost_that_is_not_convex_is_named():
    net = copy.deepcopy(JOBS["piecewise_linear_costs_with_a_shunt"](0).net)
    net.pwl_cost.at[0, "points"] = [[0.0, 4.0, 50.0], [4.0, 14.0, 10.0]]
    with pytest.raises(gridstep.InputError, match="pwl_cost 0, points: the cost must be convex"):
        gridstep.minimize_cost(net)


def test_a_ceiling_without_a_price_raises_nothing():
    job = JOBS["raising_in_steps"](0)
    result = gridstep.solve(job.net, job.controls.drop(columns="price_up"))
    assert (result.status, result.raised_mw) == ("infeasible", 0)


def test_too_little_to_raise_is_infeasible_and_says_so():
    job = JOBS["balanced"](0)
    result = gridstep.solve(job.net, job.controls.assign(max_p_mw=[None, None, 0.5, 0.5]), balanced=True)
    assert result.status == "infeasible"
    assert "reach is the cause" in result.message


def test_the_columns_as_a_german_spreadsheet_saves_them(tmp_path):
    job = JOBS["raising_in_steps"](0)
    controls = job.controls.rename(columns={"price_up": "Price up", "max_p_mw": "Max P (MW)"})
    controls.to_csv(tmp_path / "controls.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    assert gridstep.solve(job.net, tmp_path / "controls.csv").cost == pytest.approx(job.optimum)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve grid.json --balanced", "balanced: there is nothing to raise"),
        ("solve grid.json --loss-price -1", "loss_price"),
        ("solve grid.json --controls up.csv", "up.csv, row 2, sgen 0, max_p_mw"),
    ],
)
def test_the_command_line_says_the_same(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(feeder(), "grid.json")
    (tmp_path / "up.csv").write_text("element,index,price_up\nsgen,0,2\n")
    with pytest.raises(SystemExit) as end:
        main(line.split())
    assert end.value.code == 2
    assert cause in capsys.readouterr().err
