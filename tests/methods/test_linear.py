"""The compiled simplex against SciPy's LP solver, and the tree against plain enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from gridstep.methods.linear import simplex
from gridstep.methods.linear.tree import cheapest_combinations


def random_lp(random, n, m, penalty):
    a = random.normal(size=(m, n)) * (random.random((m, n)) < 0.7) + 1e-3
    a[:, -1] = a[:, 0]  # twin devices, which make it degenerate
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    lower = np.round(random.uniform(-1, 0.3, n), 1)
    upper = lower + np.round(random.uniform(0, 1.5, n), 1)
    b = a @ random.uniform(lower, upper) + random.uniform(-0.1, 0.3, m)
    rise = random.choice([1.0, 1.0, 0.3, -0.2], n)
    fall = rise - random.choice([2.0, 0.6, 0.0], n)
    return simplex.new_lp(a, b, np.full(m, penalty), rise, fall, lower, upper)


def by_scipy(lp):
    """Over z, |z| and the slacks. None if infeasible."""
    (m, n), hard = lp.a.shape, np.isinf(lp.penalty)
    eye, zeros = np.eye(n), np.zeros((n, m))
    rows = np.block([[lp.a, zeros.T, -np.eye(m)], [eye, -eye, zeros], [-eye, -eye, zeros]])
    bounds = [*zip(lp.lower, lp.upper, strict=True), *[(0, None)] * n, *((0, 0 if h else None) for h in hard)]
    cost = np.concatenate([(lp.rise + lp.fall) / 2, (lp.rise - lp.fall) / 2, np.where(hard, 0, lp.penalty)])
    return linprog(cost, rows, np.append(lp.b, np.zeros(2 * n)), bounds=bounds).fun


@pytest.mark.parametrize("penalty", [np.inf, 2.0, 1e5])
def test_the_simplex_agrees_with_scipy_also_after_its_bounds_change(penalty):
    random, verdicts = np.random.default_rng(0), set()
    for _ in range(40):
        lp = random_lp(random, random.integers(2, 12), random.integers(1, 25), penalty)
        for _ in range(3):
            status, expected = simplex.solve(lp), by_scipy(lp)
            verdicts.add(status)
            assert status == (simplex.INFEASIBLE if expected is None else simplex.OPTIMAL)
            if expected is not None:
                assert simplex.value(lp) == pytest.approx(expected, rel=1e-6, abs=1e-7)
            k = random.integers(len(lp.z))
            lp.lower[k], lp.upper[k] = sorted(random.choice([-1.0, -0.4, 0.0, 0.5], 2))
    assert len(verdicts) == (2 if penalty == np.inf else 1)


@pytest.mark.parametrize("penalty", [np.inf, 5.0])
def test_the_tree_lists_the_cheapest_combinations(penalty):
    random, listed = np.random.default_rng(1), 0
    for _ in range(60):
        n, count = random.integers(2, 7), random.integers(2, 5)
        lp = random_lp(random, n, random.integers(1, 6), penalty)
        lp.upper[:] += 0.1
        levels = lp.lower[:, None] + np.outer(lp.upper - lp.lower, np.linspace(0, 1, count) ** 1.5)
        z = np.array(list(itertools.product(*levels)))
        over = np.maximum(z @ lp.a.T - lp.b, 0).sum(axis=1)
        costs = np.maximum(z * lp.rise, z * lp.fall).sum(axis=1)
        values = costs + penalty * np.where(over > 0, over, np.nan)
        values = np.sort(np.where(over > 0, values, costs))
        cutoff = values[0] + 0.777
        found = cheapest_combinations(lp, levels, np.full(n, count), np.ones(n, bool), cutoff, 10, 10**6)[1]
        np.testing.assert_allclose(np.sort(found), values[values < cutoff][:10], atol=1e-8)
        listed += len(found)
    assert listed > 200
