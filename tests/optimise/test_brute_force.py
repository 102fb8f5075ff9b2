"""Every method against brute force over all steps by `runpp`."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pytest

import gridstep
from grids import add_line, applied, brute_force, feeder, step_options, wind, within_limits
from gridstep.optimise import auto

SEEDS = range(6)


@cache
def case(seed):
    """Overvoltage, overload or both; radial or with a loop."""
    random = np.random.default_rng(seed)
    net = feeder(
        random.uniform(4, 8, 3),
        max_vm_pu=[1.05, 1.1, 1.045][seed % 3],
        max_i_ka=[0.6, 0.2, 0.25][seed % 3],
    )
    if seed >= 3:
        add_line(net, 1, 4, km=30.0)
    net.sgen["q_mvar"] = net.sgen["p_mw"] * random.uniform(-0.1, 0.1, 3)
    controls = wind(net).assign(price=random.choice([1.0, 1.0, 2.5], 3))
    devices = [step_options(net, "sgen", i, price=price) for i, price in enumerate(controls["price"])]
    return net, gridstep.Solver(net, controls), brute_force(net, devices).cost


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["auto", "refine", "exact"])
def test_our_methods_find_the_optimum(seed, method, monkeypatch):
    monkeypatch.setattr(auto, "_FEW_COMBINATIONS", 1)  # or auto would be brute force itself
    net, solver, optimum = case(seed)
    result = solver.solve(net, method, check=False)
    assert result.status == "solved"
    assert result.cost == pytest.approx(optimum, abs=1e-9)
    assert 0 < result.relaxed_cost <= result.cost


@pytest.mark.parametrize("seed", SEEDS)
def test_the_papers_methods_clear_the_grid_and_never_beat_brute_force(seed):
    net, solver, optimum = case(seed)
    results = {
        method: solver.solve(net, method, check=False) for method in ("two-step", "deflation", "roundings")
    }
    for result in results.values():
        assert within_limits(applied(net, result))
        assert result.cost >= optimum - 1e-9
    assert results["roundings"].cost <= results["two-step"].cost
    assert solver.solve(net, check=False).cost == pytest.approx(optimum, abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_branch_and_bound_finds_the_optimum_from_the_rounded_answer(seed, monkeypatch):
    monkeypatch.setattr("gridstep.optimise.run.auto", lambda problem, relaxed, rounded: rounded)
    net, solver, optimum = case(seed)
    result = solver.solve(net, "exact", check=False)
    assert result.cost == pytest.approx(optimum, abs=1e-9)
    assert result.unexplored_cost == pytest.approx(optimum, rel=2e-4)


def most_that_fits(net, index):
    """Bisect one unit's feed-in with `runpp`; None if not even 0 clears the grid."""
    net, p_mw, q_mvar = copy.deepcopy(net), net.sgen.p_mw[index], net.sgen.q_mvar[index]

    def fits(share):
        net.sgen.loc[index, ["p_mw", "q_mvar"]] = share * p_mw, share * q_mvar
        return within_limits(net)

    low, high = 0.0, 1.0
    if not fits(low):
        return None
    for _ in range(12):
        low, high = ((low + high) / 2, high) if fits((low + high) / 2) else (low, (low + high) / 2)
    return low * p_mw


@pytest.mark.long
def test_a_continuous_unit_takes_up_what_the_steps_leave(monkeypatch):
    net = feeder((8.0, 6.5))
    totals = []
    for option in step_options(net, "sgen", 1):
        fixed = copy.deepcopy(net)
        for element, index, column, value in option.cells:
            fixed[element].at[index, column] = value
        if (p_mw := most_that_fits(fixed, 0)) is not None:
            totals.append(option.cost + 8.0 - p_mw)
    solver = gridstep.Solver(net, wind(net, [None, "0/30/60/100"]))
    monkeypatch.setattr(auto, "_FEW_COMBINATIONS_BESIDE_CONTINUOUS", 1)
    for method in ("auto", "refine", "exact", "roundings"):
        assert solver.solve(net, method).curtailed_mw == pytest.approx(min(totals), abs=3e-3)


@pytest.mark.parametrize("relaxation", ["auto", "ipopt"])
def test_the_relaxation_agrees_with_pandapowers_opf(relaxation):
    net = feeder()
    net.sgen["q_mvar"] = 0.0
    result = gridstep.solve(net, wind(net, None), "two-step", relaxation=relaxation)
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw, min_q_mvar=0.0, max_q_mvar=0.0
    )
    pp.create_poly_costs(net, net.sgen.index, "sgen", cp1_eur_per_mw=-1.0)
    pp.runopp(net, init="pf", numba=False)
    assert result.curtailed_mw == pytest.approx((net.sgen.p_mw - net.res_sgen.p_mw).sum(), abs=2e-3)
