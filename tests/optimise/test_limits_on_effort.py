"""Time limits, gaps and budgets. The clock is a counter, so nothing here depends on the machine's speed."""

import itertools
import time
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import add_line, applied, feeder, wind, within_limits
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise import problem, relaxation


@cache
def villages(count=12, size=5):
    """Feeders that hardly interact, each overloaded."""
    random, net = np.random.default_rng(0), pp.create_empty_network()
    station = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, station)
    for _ in range(count):
        bus = pp.create_bus(net, 20.0)
        add_line(net, station, bus, km=2.0, max_i_ka=0.1)
        for mw in random.uniform(0.7, 1.3, size):
            pp.create_sgen(net, bus, mw, sn_mva=mw)
    return net, gridstep.Solver(net, wind(net))


def run_out_after(monkeypatch, looks):
    """The time is up once the methods have looked at the clock this often."""
    count = itertools.count()
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 1e6 * (next(count) >= looks))
    monkeypatch.setattr(problem, "time", clock)
    return count


def test_many_units_in_separate_feeders_get_the_optimum_of_each():
    net, solver = villages()
    result, shares = solver.solve(net), np.array(list(itertools.product([0, 0.3, 0.6, 1], repeat=5)))
    assert within_limits(applied(net, result))
    # What the line can carry, by runpp: the loading is all but proportional to the feed-in.
    after = applied(net, result)
    pp.runpp(after)
    most_mw = (after.sgen.groupby("bus").p_mw.sum().to_numpy() * 100 / after.res_line.loading_percent).mean()
    fed = shares @ net.sgen.p_mw.to_numpy().reshape(-1, 5).T
    optimum = net.sgen.p_mw.sum() - np.where(fed <= most_mw, fed, 0).max(axis=0).sum()
    assert result.cost == pytest.approx(optimum, rel=1e-3)
    assert any("local search" in note for note in result.notes)


def test_auto_stops_at_its_gap():
    net, solver = villages()
    loose, tight = (solver.solve(net, gap=gap, check=False) for gap in (0.2, 1e-4))
    assert tight.gap < loose.gap <= 0.2
    assert len(loose.trace) < len(tight.trace)


@pytest.mark.parametrize("method", ["auto", "deflation", "roundings", "refine", "exact"])
@pytest.mark.parametrize("looks", [0, 12])
def test_whenever_the_time_ends_the_grid_is_cleared_and_little_more_is_done(method, looks, monkeypatch):
    net, solver = villages()
    count = run_out_after(monkeypatch, looks)
    result = solver.solve(net, method, time_limit=1000, check=False)
    assert result.status == "solved"
    assert result.timed_out or method == "roundings"
    assert next(count) < looks + 30


def test_a_relaxation_that_is_cut_short_does_not_blame_the_grid(monkeypatch):
    net = feeder()
    controls = wind(net, None).assign(min_p_mw=0.5)
    assert gridstep.solve(net, controls, check=False).status == "solved"
    monkeypatch.setattr(relaxation, "_LEAST_STEPS", 0)
    monkeypatch.setattr(gridstep.core.variables.Variables, "fallback_starts", lambda _: [])
    result = gridstep.solve(net, controls, time_limit=0, check=False)
    assert (result.status, result.timed_out) == ("failed", True)
    assert result.message.startswith("The time ran out")
    assert (result.relaxed_cost, result.relaxation_feasible) == (None, None)


@pytest.mark.long
def test_with_outages_the_grid_is_secured_before_the_cost_is_lowered(monkeypatch):
    net = feeder([1.5] * 8, 1.1, 0.25)
    add_line(net, 1, 9, km=10.0, max_i_ka=0.25)
    solver = gridstep.Solver(net, wind(net), contingencies="lines")
    assert solver.solve(net, check=False).status == "solved"
    monkeypatch.setattr(gridstep.optimise.run, "relax_thoroughly", relax_too_slowly)
    result = solver.solve(net, time_limit=1000)
    assert (result.status, result.timed_out, result.relaxed_cost) == ("solved", True, None)


def relax_too_slowly(posed, start):
    posed.timed_out = posed.relaxation_cut_short = True
    return posed.check(start.setting)


def test_ipopt_stops_at_its_time():
    net = feeder()
    optimiser = build_optimiser(net, wind(net, None))
    posed = optimiser.pose(optimiser.model.formulation(read_state(net)))
    arguments = posed.variables.candidates, posed.objective, posed.variables.present, None
    assert [posed.engine.relax(*arguments, seconds).status for seconds in (-1, 1e3)] == ["failed", "optimal"]


def test_a_search_that_its_budget_ends_says_so(monkeypatch):
    net, solver = villages()
    assert not any("budget" in note for note in solver.solve(net, "two-step", check=False).notes)
    monkeypatch.setattr(problem, "_VALUES_PER_SEARCH", 0)
    monkeypatch.setattr(problem, "_LEAST_FLOWS", 16)
    assert any("budget" in note for note in solver.solve(net, "two-step", check=False).notes)
