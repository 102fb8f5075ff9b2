"""The compiled simplex against SciPy's LP solver, and the searches against plain enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from gridstep.optimise.linear import simplex
from gridstep.optimise.linear.highs import solve_milp
from gridstep.optimise.linear.milp import Milp
from gridstep.optimise.linear.neighbourhoods import NeighbourhoodSearch


def random_lp(random, n, m, penalty):
    a = random.normal(size=(m, n)) * (random.random((m, n)) < 0.7) + 1e-3
    a[:, -1] = a[:, 0]  # twin devices, which make it degenerate
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    lower = np.round(random.uniform(-1, 0.3, n), 1)
    upper = lower + np.round(random.uniform(0, 1.5, n), 1)
    b = a @ random.uniform(lower, upper) + random.uniform(-0.1, 0.3, m)
    rise = random.choice([1.0, 1.0, 0.3, -0.2], n)
    fall = rise - random.choice([2.0, 0.6, 0.0], n)
    fall = random.choice([-1.0, -1.0, -0.3, 0.0, 0.5], n)
    return simplex.new_lp(a, b, np.full(m, penalty), fall, fall + random.choice([0, 1, 2], n), lower, upper)


def by_scipy(lp):
    """Over z, the costs and the slacks. None if infeasible."""
    (m, n), hard = lp.a.shape, np.isinf(lp.penalty)
    eye, zeros = np.eye(n), np.zeros((n, m))
    rows = np.block([[lp.a, zeros.T, -np.eye(m)], [eye * lp.rise, -eye, zeros], [eye * lp.fall, -eye, zeros]])
    bounds = [*zip(lp.lower, lp.upper, strict=True), *[(None, None)] * n]
    bounds += [(0, 0 if h else None) for h in hard]
    cost = np.concatenate([np.zeros(n), np.ones(n), np.where(hard, 0, lp.penalty)])
    return linprog(cost, rows, np.append(lp.b, np.zeros(2 * n)), bounds=bounds).fun


def values_of(model, z):
    over = z @ model.a.T - model.b
    penalties = np.where(over > 1e-9, model.penalty * np.maximum(over, 1e-9), 0.0)
    return np.maximum(z * model.fall, z * model.rise).sum(axis=-1) + penalties.sum(axis=-1)


@pytest.mark.parametrize("penalty", [np.inf, 2.0, 1e5])
def test_the_simplex_agrees_with_scipy_also_after_its_bounds_change(penalty):
    random, infeasible = np.random.default_rng(0), 0
    for _ in range(40):
        lp = random_lp(random, random.integers(2, 20), random.integers(1, 30), penalty)
        for _ in range(3):
            z, expected = simplex.optimum(lp), by_scipy(lp)
            assert np.isnan(z).any() == (expected is None)
            if expected is None:
                infeasible += 1
            else:
                assert values_of(lp, z) == pytest.approx(expected, rel=1e-6, abs=1e-7)
                assert ((lp.lower - 1e-9 <= z) & (z <= lp.upper + 1e-9)).all()
            k = random.integers(len(lp.z))
            lp.lower[k], lp.upper[k] = sorted(random.choice([-1.0, -0.4, 0.0, 0.5], 2))
            lp.b[random.integers(len(lp.b))] += random.uniform(-0.1, 0.1)
    assert (infeasible > 0) == (penalty == np.inf)


def random_milp(random, penalty):
    """With the values of all its combinations, ascending."""
    n, count = random.integers(2, 7), random.integers(2, 5)
    lp = random_lp(random, n, random.integers(1, 6), penalty)
    lp.upper[:] += 0.1
    levels = lp.lower[:, None] + np.outer(lp.upper - lp.lower, np.linspace(0, 1, count) ** 1.5)
    steps = levels, np.full(n, count), np.ones(n, bool)
    milp = Milp(lp.a, lp.b, lp.penalty, lp.fall, lp.rise, lp.lower, lp.upper, *steps)
    return milp, np.sort(values_of(milp, np.array(list(itertools.product(*levels)))))


@pytest.mark.parametrize("penalty", [np.inf, 5.0])
def test_the_tree_lists_the_cheapest_combinations(penalty):
    random, listed = np.random.default_rng(1), 0
    for _ in range(60):
        milp, values = random_milp(random, penalty)
        cutoff = values[0] + 0.777
        found, exhausted, _ = milp.cheapest(cutoff, 10, 10**6)
        assert exhausted
        np.testing.assert_allclose(values_of(milp, found), values[values < cutoff][:10], atol=1e-8)
        listed += len(found)
    assert listed > 200


def test_highs_finds_the_cheapest_combination():
    random, solved = np.random.default_rng(2), 0
    for _ in range(15):
        milp, values = random_milp(random, np.inf)
        found = solve_milp(milp, np.inf, np.inf)[:1]
        np.testing.assert_allclose(values_of(milp, found), values[np.isfinite(values)][:1], atol=2e-4)
        solved += len(found)
    assert solved > 5


def test_neighbourhoods_solve_independent_parts_that_are_too_many_for_one_tree():
    random, parts, size = np.random.default_rng(3), 40, 5
    mw = random.uniform(0.5, 2.0, (parts, size))
    effect, needed = mw * random.uniform(0.8, 1.0, mw.shape), random.uniform(0.5, 2.0, parts)
    shares = np.array([-1.0, -0.7, -0.4, 0.0])
    combinations = np.array(list(itertools.product(shares, repeat=size)))
    optimum = np.where(combinations @ effect.T <= -needed, -combinations @ mw.T, np.inf).min(axis=0).sum()

    n, a = parts * size, np.kron(np.eye(parts), np.ones(size)) * effect.ravel()
    steps = np.tile(shares, (n, 1)), np.full(n, 4), np.ones(n, bool)
    milp = Milp(a, -needed, np.full(parts, 1e5), -mw.ravel(), mw.ravel(), -np.ones(n), np.zeros(n), *steps)
    assert not milp.cheapest(np.inf, 1, 20_000).exhausted
    search = NeighbourhoodSearch(milp, np.zeros(n), 0, lambda: False)
    search.repair()
    assert (a @ search.z <= 1e-9 - needed).all()
    search.improve(1e-6, 10**6)
    assert values_of(milp, search.z) == pytest.approx(optimum)
