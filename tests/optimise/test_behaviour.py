"""What each method promises beyond its answer."""

from functools import cache, partial

import numpy as np
import pytest

import gridstep
from grids import applied, brute_force, feeder, wind, within_limits
from gridstep.optimise import deflation, rounding, run
from gridstep.optimise.linear import milp
from gridstep.optimise.scores import SCORES


@cache
def long_feeder(seed=0, continuous=0):
    net = feeder(np.random.default_rng(seed).uniform(0.7, 2.5, 9))
    return net, gridstep.Solver(net, wind(net, [None] * continuous + ["0/30/60/100"] * (9 - continuous)))


@cache
def short_feeder():
    net = feeder()
    return net, gridstep.Solver(net, wind(net))


def test_two_step_rounds_each_way():
    net, solver = short_feeder()
    relaxed = gridstep.solve(net, wind(net, None)).setpoints["p_mw"].to_numpy()
    levels = np.minimum(np.outer(net.sgen.sn_mva, [0, 0.3, 0.6, 1]), net.sgen.p_mw.to_numpy()[:, None])
    distance = levels - relaxed[:, None]
    expected = {
        "down": np.where(distance < 1e-4, levels, -np.inf).max(axis=1),
        "up": np.where(distance > -1e-4, levels, np.inf).min(axis=1),
        "nearest": levels[range(3), np.abs(distance).argmin(axis=1)],
    }
    results = {way: solver.solve(net, "two-step", rounding=way) for way in expected}
    for way, result in results.items():
        np.testing.assert_allclose(result.setpoints["p_mw"], expected[way])
    assert (results["down"].status, results["up"].status) == ("solved", "infeasible")
    assert results["up"].relaxation_feasible
    assert len(results["up"].violations)


def test_a_value_within_the_tolerance_counts_as_on_its_step():
    net, solver = short_feeder()
    nearest = solver.solve(net, "two-step", rounding="nearest", check=False)
    generous = solver.solve(net, "two-step", rounding_tolerance=10.0, check=False)
    assert generous.cost == nearest.cost != solver.solve(net, "two-step", check=False).cost


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize(("seed", "continuous"), [(0, 0), (1, 0), (2, 4)])
def test_skipping_changes_no_result(seed, continuous, score, monkeypatch):
    net, solver = long_feeder(seed, continuous)
    calls = []
    relax = deflation.relax
    monkeypatch.setattr(deflation, "relax", lambda *arguments: calls.append(1) or relax(*arguments))
    quick = solver.solve(net, "deflation", score=score, check=False)
    skipping = len(calls)
    monkeypatch.setattr(run, "deflate", partial(deflation.deflate, skip=False))
    full = solver.solve(net, "deflation", score=score, check=False)

    assert quick.status == "solved"
    assert skipping < len(calls) - skipping
    assert quick.trace[["event", "index", "level"]].equals(full.trace[["event", "index", "level"]])
    np.testing.assert_allclose(quick.trace["cost"], full.trace["cost"], atol=1e-6)
    np.testing.assert_allclose(quick.setpoints["p_mw"], full.setpoints["p_mw"], atol=1e-6)


def test_the_trace_drops_all_but_one_level_of_each_unit_at_a_rising_cost():
    net, solver = short_feeder()
    result = solver.solve(net, "deflation")
    dropped = result.trace[result.trace["event"] == "dropped"]
    assert dropped["index"].value_counts().to_dict() == {0: 3, 1: 3, 2: 3}
    assert (np.diff(result.trace["cost"]) > -1e-6).all()
    assert result.trace["cost"].iloc[[0, -1]].tolist() == pytest.approx([result.relaxed_cost, result.cost])


def test_deflation_backs_out_of_a_dead_end():
    net, solver = short_feeder()
    # Dropping the dearest candidate first leaves only the steps that curtail too little.
    result = solver.solve(net, "deflation", score=lambda trials: trials.cost)
    assert "backed up and kept" in result.trace["event"].tolist()
    assert result.status == "solved"
    assert result.cost >= brute_force(net).cost - 1e-9


def test_a_score_of_the_wrong_length_is_refused():
    net, solver = short_feeder()
    with pytest.raises(gridstep.InputError, match="a number for each of 12 trials"):
        solver.solve(net, "deflation", score=lambda trials: [1.0])


def test_roundings_is_refused_past_its_count(monkeypatch):
    net, solver = short_feeder()
    monkeypatch.setattr(rounding, "MAX_CONTROLS_BETWEEN_LEVELS", 0)
    with pytest.raises(gridstep.InputError, match=r"combinations.*Its limit is 1; use auto or exact"):
        solver.solve(net, "roundings")


def test_auto_stops_at_once_where_rounding_loses_nothing():
    net = feeder()
    result = gridstep.solve(net, wind(net, None))
    assert result.trace["event"].tolist() == ["relaxed", "final"]
    assert result.gap == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(("seed", "continuous"), [(0, 0), (1, 0), (2, 4)])
def test_auto_is_as_good_as_any_method(seed, continuous):
    net, solver = long_feeder(seed, continuous)
    best = solver.solve(net)
    assert within_limits(applied(net, best))
    for method in ("two-step", "deflation", "roundings", "refine", "exact"):
        assert best.cost <= solver.solve(net, method, check=False).cost + 1e-6


@pytest.mark.parametrize("method", ["auto", "refine"])
def test_the_optimum_is_found_although_the_tree_runs_out_of_nodes(method, monkeypatch):
    net, solver = long_feeder(1)
    optimum = solver.solve(net, "exact", check=False)
    monkeypatch.setattr(milp, "_TREE_WORK", 1)
    assert solver.solve(net, method, check=False).cost == pytest.approx(optimum.cost)
    assert optimum.cost < optimum.two_step_cost


@pytest.mark.parametrize("method", ["auto", "deflation", "refine", "exact"])
def test_with_no_time_the_rounded_answer_is_returned_and_marked(method):
    net, solver = long_feeder(1)
    result = solver.solve(net, method, time_limit=0)
    assert (result.status, result.timed_out) == ("solved", True)
    assert result.cost == pytest.approx(result.two_step_cost)
    assert any("time limit" in note for note in result.notes)
    assert not solver.solve(net, method, check=False).timed_out


def test_exact_stops_at_its_gap():
    net, solver = long_feeder(1)
    loose, tight = (solver.solve(net, "exact", gap=gap, check=False) for gap in (0.9, 0.0))
    assert loose.unexplored_cost == pytest.approx(loose.relaxed_cost, abs=1e-5)
    assert tight.unexplored_cost == pytest.approx(tight.cost)


def test_every_bad_option_is_named_at_once():
    net, solver = short_feeder()
    with pytest.raises(gridstep.InputError) as caught:
        solver.solve(net, "best", rounding="half", time_limit=-1, score="mine")
    assert {fault.field for fault in caught.value.faults} == {"method", "rounding", "time_limit", "score"}
