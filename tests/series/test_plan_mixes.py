"""The features of a plan together, against dynamic programming over `runpp`."""

import pytest

from gridstep import solve_series
from gridstep.optimise.plan import exhaustive
from mixed_plans import Mix


def planned(mix, folder, **more):
    return solve_series(out=folder, progress=False, **mix.arguments() | more)


def seeds(everyday, count):
    return [pytest.param(seed, marks=[] if seed < everyday else pytest.mark.slow) for seed in range(count)]


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_a_mix_of_features_has_the_least_cost(tmp_path, seed):
    mix = Mix(seed)
    found, (uncleared, cost) = planned(mix, tmp_path), mix.best()
    assert (found.counts["failed"], found.counts["infeasible"]) == (0, uncleared), mix.features
    if not uncleared:
        assert found.cost == pytest.approx(cost, abs=1e-6), mix.features


@pytest.mark.parametrize("seed", seeds(1, 30))
def test_the_searches_for_large_grids_come_near(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(exhaustive, "_MOST_FLOW_VALUES", -1)
    mix = Mix(seed)
    found, (uncleared, cost) = planned(mix, tmp_path), mix.best()
    assert found.counts["failed"] == 0
    if not uncleared:
        assert found.status != "infeasible", mix.features
        assert cost - 1e-6 <= found.cost <= 1.25 * cost + 1e-6, mix.features
