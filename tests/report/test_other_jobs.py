"""Raising, balance, losses, generator costs and the rarer limits, in reports and on the terminal."""

import copy

import pandapower as pp
import pandas as pd
import pytest

import gridstep
from formulation.jobs import JOBS, losses_mw
from grids import applied, feeder, run_power_flow, wind
from gridstep.cli.summary import print_summary


def solved(name):
    job = JOBS[name](0)
    solve = gridstep.minimize_cost if job.grid_costs else gridstep.solve
    return solve(job.net, controls=job.controls, **job.options), job.net


def losses_of(net):
    net = copy.deepcopy(net)
    assert run_power_flow(net)
    return losses_mw(net)


def on_the_terminal(result, capsys):
    print_summary(result, "grid")
    return capsys.readouterr().out


@pytest.mark.long
def test_balanced_redispatch(show, capsys):
    result, net = solved("balanced_in_steps")
    page, after = show(result, net=net), applied(net, result)
    rises = (after.sgen.p_mw - net.sgen.p_mw).loc[lambda mw: mw > 0]
    assert page.figures["Raised"] == page.figures["Curtailed"] == pytest.approx(rises.sum(), abs=0.05)
    assert page.figures["Losses"] == pytest.approx(losses_of(after), abs=0.005)
    assert " and raising " in page.text("h1")
    assert "The redispatch is balanced" in page.text(".answer")
    assert sorted(filter(None, (row.get("Raised, MW") for row in page.rows("#setpoints")))) == sorted(rises)
    assert page.count("#grid .map .raised") == len(rises)
    assert not page.overflows(360)
    assert f"raised: {rises.sum():.3f} MW (balanced)" in on_the_terminal(result, capsys)


@pytest.mark.long
def test_a_grid_that_is_optimised_for_losses_is_not_called_congested(show, capsys):
    result, net = solved("volt_var")
    page, before, after = show(result, net=net), losses_of(net), losses_of(applied(net, result))
    assert page.text("h1").startswith(f"Losses fall by {before - after:.4f} MW through")
    assert "cleared" not in page.text(".answer")
    assert "Losses" in {row.get("Because of") for row in page.rows("#setpoints")}
    assert f"Losses: {before:.4f} -> {after:.4f} MW" in on_the_terminal(result, capsys)


@pytest.mark.long
def test_a_dispatch_shows_its_controls_and_outages(show, capsys):
    job = JOBS["costs_with_steps_and_outages"](0)
    controls = pd.concat([job.controls, pd.DataFrame({"element": ["trafo"], "index": [0]})])
    result = gridstep.minimize_cost(job.net, controls=controls, **job.options)
    page = show(result, net=job.net)
    rows = {row.get("Unit") or row["Device"]: row for row in page.rows("#setpoints")}
    assert rows["farm sgen 0"]["Step"] == result.setpoints.step_percent[0]
    assert rows["trafo 0"]["Position"] == f"0 → {result.setpoints.position[1]:.0f}".replace("-", "−")
    assert page.figures["Outages within limits"] == 1
    assert [row["Outage of"] for row in page.rows("#outages")] == ["line 0"]
    assert {row["What"] for row in page.rows("#other-limits")} == {"Reactive power"}
    terminal = on_the_terminal(result, capsys)
    assert all(
        part in terminal for part in (f"Cost: {result.cost:.2f}", "(farm)", "trafo 0", "1 of 1 secure")
    )


def exporting():
    """It may export 9 MW, and one line has a tight limit on its angle."""
    net = feeder(max_vm_pu=1.1)
    net.ext_grid["min_p_mw"] = -9.0
    net.line["min_angle_degree"] = [-0.8, None, None]
    return net


@pytest.mark.long
def test_limits_on_power_and_angle(show, capsys):
    net = exporting()
    result = gridstep.solve(net, wind(net, None))
    page = show(result, net=net)
    assert run_power_flow(net)
    broken = {row["Where"]: (row["What"], row["Value"]) for row in page.rows("#violations-before")}
    assert broken == {
        "ext_grid 0": ("Active power too low", pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-4)),
        "line 0": ("Angle too low", f"−{net.res_bus.va_degree[2] - net.res_bus.va_degree[1]:.3f} degrees"),
    }
    assert page.count("#grid .map .device.past") == page.count("#grid .map .branch.past") == 1
    assert page.count("#grid .map .device.binding") == 1
    assert "Low active power of ext_grid 0" in page.text("#setpoints")
    assert len(page.rows("#loadings")) == len(net.line) + len(net.trafo)
    assert page.rows("#other-limits")[0]["After"] == -9
    assert "-9.0000 MW" in on_the_terminal(result, capsys)


def series_of(net, controls, folder, **options):
    """Two half hours: the net as it stands, and a calm."""
    times = pd.date_range("2025-01-01", periods=2, freq="30min")
    profiles = pd.DataFrame(
        [net.sgen.p_mw.to_numpy(), 0.1 * net.sgen.p_mw.to_numpy()], times, net.sgen["name"]
    )
    return gridstep.solve_series(
        net, controls, folder, profiles=profiles, workers=1, progress=False, **options
    )


@pytest.mark.long
def test_a_series_against_an_exchange_limit(show, tmp_path):
    net = exporting()
    page = show(series_of(net, wind(net, None), tmp_path / "day"))
    assert "is the active power of ext_grid 0" in page.text(".answer")
    assert [(row["What"], row["Limit"]) for row in page.rows("#binding")] == [("Active power", -9)]


@pytest.mark.long
def test_a_series_with_raising_and_losses(show, tmp_path):
    job = JOBS["balanced_in_steps"](0)
    series = series_of(job.net, job.controls, tmp_path / "day", balanced=True, loss_price=0.5)
    page, steps = show(series), [series.solve_step(step) for step in (0, 1)]
    losses = [losses_of(applied(series.net(number), step)) for number, step in enumerate(steps)]
    assert page.figures["Raised"] == pytest.approx(series.curtailed_mwh, abs=0.005)
    assert sum(row["Raised, MWh"] for row in page.rows("#raised")) == pytest.approx(series.curtailed_mwh)
    assert page.figures["Losses"] == pytest.approx(sum(losses) / 2, abs=0.001)
    assert page.figures["Cost"] == pytest.approx(sum(step.cost for step in steps) / 2, abs=0.05)


@pytest.mark.long
def test_a_switch_is_loaded_like_a_branch(show):
    net = feeder(max_vm_pu=1.1)
    pp.create_switch(net, 1, 0, "l", in_ka=0.3, name="breaker")
    page = show(gridstep.solve(net, wind(net, None)), net=net)
    assert run_power_flow(net)
    (broken,) = page.rows("#violations-before")
    assert (broken["Where"], broken["What"]) == ("breaker switch 0", "Overload")
    assert broken["Value"] == pytest.approx(net.res_switch.loading_percent[0], abs=0.005)
    assert page.count("#grid .map .device.over") == 1
    assert page.rows("#loadings")[0]["After"] == 100
    assert "Loading of breaker" in page.text("#setpoints")
