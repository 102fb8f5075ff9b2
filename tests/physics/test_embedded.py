"""The embedded engine's operations, one by one."""

import copy

import numba
import numpy as np
import pytest

from grids import add_line, feeder, run_power_flow, wind
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.problem import Dispatch
from gridstep.optimise.relaxation import relax
from gridstep.physics.embedded import sparse
from gridstep.physics.embedded.lanes import LANES


def problem_of(net, controls):
    optimiser, state = build_optimiser(net, controls), read_state(net)
    return optimiser.pose(optimiser.model.formulation(state))


def test_the_block_lu_solves_as_numpy_does():
    random, n = np.random.default_rng(0), 30
    pattern, _ = sparse.analyse(n, *random.integers(n, size=(2, 60)))
    blocks = random.normal(size=(len(pattern.row), 4))
    blocks[:n] += [0, 20, -20, 0]
    dense = np.zeros((n, 2, n, 2))
    dense[pattern.row, :, pattern.column, :] = blocks.reshape(-1, 2, 2)
    right, solution = random.normal(size=(n, 2, LANES)), np.empty((n, 2, LANES))
    expected = np.linalg.solve(dense.reshape(2 * n, 2 * n), right.reshape(2 * n, LANES))
    adjoint, matrix = np.empty_like(solution), dense.reshape(2 * n, 2 * n)

    @numba.njit
    def solve_both(pattern, blocks, right, again, solution, adjoint):
        sparse.factorise(pattern, blocks)
        sparse.solve(pattern, blocks, right, solution)
        sparse.solve_transposed(pattern, blocks, again, adjoint)

    solve_both(pattern, blocks, right.copy(), right.copy(), solution, adjoint)
    np.testing.assert_allclose(solution.reshape(2 * n, LANES), expected, atol=1e-12)
    np.testing.assert_allclose(
        matrix.T @ adjoint.reshape(2 * n, LANES), right.reshape(2 * n, LANES), atol=1e-12
    )


def test_a_batch_agrees_with_runpp_near_and_far_and_marks_what_diverges():
    net = feeder()
    engine = problem_of(net, wind(net)).engine
    settings = np.random.default_rng(0).uniform(0, 7, (2 * LANES + 3, 3))
    # Far enough for the shared factorisation to fail, and beyond any solution.
    settings[[5, 20]], settings[[0, 7]] = [[-15, -15, -14], [50, 50, 50]], -500
    quantities = engine.power_flows(settings)
    assert np.flatnonzero(np.isnan(quantities).any(axis=1)).tolist() == [0, 7]
    for row in (1, 5, 6, 20, len(settings) - 1):
        trial = copy.deepcopy(net)
        trial.sgen["p_mw"], trial.sgen["q_mvar"] = settings[row], 0.05 * settings[row]
        assert run_power_flow(trial)
        np.testing.assert_allclose(quantities[row, :5], trial.res_bus.vm_pu, atol=1e-8)


def test_settings_of_the_wrong_shape_never_reach_the_kernels():
    net = feeder()
    with pytest.raises(ValueError, match="do not fit"):
        problem_of(net, wind(net)).engine.power_flows(np.zeros((1, 2)))


@pytest.mark.parametrize("seed", range(3))
def test_ipopt_and_the_sequential_lps_reach_the_same_optimum(seed):
    random = np.random.default_rng(seed)
    net = feeder(random.uniform(3, 6, 5), max_i_ka=0.3)
    add_line(net, 1, 5, km=25.0)
    net.load["const_z_p_percent"] = 40.0
    controls = wind(net, None).assign(price=random.uniform(1, 2, 5))
    controls.loc[0, ["min_q_mvar", "max_q_mvar"]] = -1.0, 1.0
    controls.loc[4, "q_of_u"] = "1.0:0/1.08:-30"
    controls.loc[3, "cos_phi_of_p"] = "20:1/100:-0.95"
    controls.loc[5, ["element", "index"]] = "trafo", 0
    problem = problem_of(net, controls)
    candidates, present = problem.variables.candidates, problem.variables.present
    optimum = problem.engine.relax(candidates, problem.objective, present)
    by_lps = relax(problem, candidates, Dispatch.unchecked(present))
    assert optimum.status == "optimal"
    assert problem.check(optimum.setting).feasible
    assert problem.variables.cost(optimum.setting) == pytest.approx(
        problem.variables.cost(by_lps.setting), abs=1e-4
    )
    np.testing.assert_allclose(optimum.voltages, problem.engine.voltages(optimum.setting), atol=1e-7)


def test_ipopt_says_when_the_limits_cannot_be_met():
    net = feeder()
    problem = problem_of(net, wind(net)[:1])
    controls = problem.variables
    assert (
        problem.engine.relax(controls.candidates, problem.objective, controls.present).status == "infeasible"
    )
