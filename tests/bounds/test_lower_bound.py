"""The bound against brute force with `runpp`."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp
import pytest
from benchmarks.misocp import solve_cone_program
from typer.testing import CliRunner

import gridstep
from grids import (
    ENGINES,
    add_line,
    all_steps,
    brute_force,
    feeder,
    largest_feasible,
    position_options,
    table,
    wind,
)
from gridstep.cli import app
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.bounds import prove as proving
from gridstep.optimise.bounds.devices import Snapshot
from gridstep.optimise.bounds.lifting import Refused, lift
from gridstep.optimise.bounds.prove import prove
from gridstep.optimise.bounds.tightening import Tightener
from gridstep.optimise.options import Options

FEED_IN_MW = (9.0, 6.0, 3.0)


def case(net, controls, **options):
    optimiser = build_optimiser(net, controls, **options)
    return Snapshot.of(optimiser.run(read_state(net), Options()).problem.formulation)


@cache
def optimum():
    return brute_force(feeder(FEED_IN_MW)).cost


def congested(seed, meshed, overloaded):
    rng = np.random.default_rng(seed)
    feed_in = rng.uniform(7, 10, 2) * (1.5 if meshed else 1)
    net = feeder(feed_in, max_vm_pu=1.15 if overloaded else 1.05, max_i_ka=0.3 if overloaded else 0.8)
    if meshed:
        add_line(net, 1, 3, km=rng.uniform(8, 14), max_i_ka=net.line.max_i_ka[0])
    return net


def with_device(net, device):
    """The controls, and their options for brute force."""
    if device == "tap":
        net.trafo[["tap_min", "tap_max", "tap_step_percent"]] = -1, 1, 0.4
    if device == "shunt":
        pp.create_shunt(net, 3, 0.6, 0.01, step=0, max_step=2)
    if device == "zip":
        net.load[["const_z_p_percent", "const_i_p_percent", "const_i_q_percent"]] = 5.0, 10.0, 50.0
    if device == "gen":
        pp.create_gen(net, 1, 1.0, 1.03)
    if element := {"tap": "trafo", "shunt": "shunt"}.get(device):
        options = position_options(net, element, [0], price=0.3)
        return table(wind(net), (element, 0, {"price": 0.3})), [*all_steps(net), options]
    return wind(net), all_steps(net)


DEVICES = (None, "tap", "shunt", "zip", "gen")


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(s, marks=pytest.mark.slow) for s in range(5, 60))]
)
def test_the_bound_meets_brute_force_from_below(seed):
    net = congested(seed, meshed=seed % 2, overloaded=seed // 2 % 2)
    controls, options = with_device(net, DEVICES[seed % 5])
    best = brute_force(net, options).cost
    # A budget far above the optimum, or the bound could not exceed it even if the proof were wrong.
    bound, complete = prove(case(net, controls), 2 * best + 5, 1e-4, np.inf)
    assert complete
    assert 0 < best - 1e-2 <= bound <= best


@pytest.mark.parametrize("overloaded", [False, True])
@pytest.mark.long
def test_the_bound_holds_for_the_last_setting_within_the_tolerances(overloaded):
    net = feeder((16.0,), max_vm_pu=1.15 if overloaded else 1.05, max_i_ka=0.3 if overloaded else 0.8)
    bound, _ = prove(case(net, wind(net, None)), 16.0, 0.0, np.inf)

    def set_share(net, share):
        net.sgen[["p_mw", "q_mvar"]] = 16.0 * share, 0.8 * share

    # The bisection is good to 2e-6 MW, and the tolerances are worth more than 1e-4 MW.
    best = 16.0 * (1 - largest_feasible(net, set_share, halvings=22))
    assert best - 1e-4 <= bound <= best


@pytest.mark.parametrize("engine", ENGINES)
def test_the_result_has_the_bound_in_units_of_cost(engine):
    net = feeder(FEED_IN_MW)
    result = gridstep.solve(net, wind(net).assign(price=70.0), engine=engine, lower_bound=True)
    assert result.lower_bound == pytest.approx(70 * optimum(), rel=1e-4)
    assert result.relaxed_cost < result.lower_bound <= result.cost


def test_the_bound_shows_up_a_poor_answer():
    net = feeder(FEED_IN_MW)
    result = gridstep.solve(net, wind(net), "two-step", lower_bound=True)
    assert result.lower_bound == pytest.approx(optimum(), rel=1e-3)
    assert result.lower_bound < 0.99 * result.cost


def test_outages_count():
    net = feeder((8.0, 6.0), max_vm_pu=1.07, max_i_ka=0.3)
    add_line(net, 1, 3, max_i_ka=0.3)
    outages = [("line", 0), ("line", 2)]
    best = brute_force(net, outages=outages).cost
    bound, _ = prove(case(net, wind(net), contingencies=outages), 14.0, 1e-4, np.inf)
    assert brute_force(net).cost < best - 1e-2 <= bound <= best


def test_an_outage_that_cuts_off_a_unit_with_a_curve():
    net = feeder((14.0, 3.0), max_vm_pu=1.04)
    controls = table(("sgen", 0), ("sgen", 1, {"q_of_u": "1.0:0/1.03:-90"}))
    result = gridstep.solve(net, controls, contingencies=[("line", 1)], lower_bound=True)
    assert result.lower_bound == pytest.approx(result.cost, rel=2e-3)


def test_every_stop_leaves_a_valid_bound(monkeypatch):
    net = feeder(FEED_IN_MW)
    best, problem, bounds = optimum(), case(net, wind(net)), []
    for allowed in (0, 1, 3, 9, 27, 81, 10**6):
        looks = iter(range(allowed))
        monkeypatch.setattr(Tightener, "out_of_time", lambda _, looks=looks: next(looks, None) is None)
        bounds.append(prove(problem, 2 * best, 1e-4, np.inf)[0])
    assert bounds[0] == 0
    assert any(0 < bound < 0.99 * best for bound in bounds)
    assert max(bounds) <= best


def test_an_early_stop_is_noted(monkeypatch):
    monkeypatch.setattr(proving, "DEFAULT_SECONDS", -1.0)
    net = feeder(FEED_IN_MW)
    result = gridstep.solve(net, wind(net), lower_bound=True)
    assert (result.status, result.lower_bound) == ("solved", 0.0)
    assert any("stopped early" in note for note in result.notes)


@pytest.mark.parametrize("max_vm_pu", [1.0, 1.03])
def test_a_hopeless_grid_is_proven_so(max_vm_pu):
    net = feeder(max_vm_pu=max_vm_pu)
    assert brute_force(net, all_steps(net)[:1]) is None
    result = gridstep.solve(net, wind(net)[:1], lower_bound=True)
    assert (result.status, result.lower_bound) == ("infeasible", None)
    assert any("proven that no set points" in note for note in result.notes)


def test_an_uncongested_grid_has_a_bound_of_zero():
    net = feeder((1.0, 1.0))
    assert gridstep.solve(net, wind(net), lower_bound=True).lower_bound == 0


def test_grids_outside_the_proof_are_refused_by_name():
    net = feeder(FEED_IN_MW)
    problem = case(net, wind(net))
    network, open_ended = problem.network, np.full(problem.network.bus_count, np.inf)
    for change, reason in [
        ({"admittance": 0 * network.admittance}, "no admittance"),
        ({"vm_min": -open_ended, "vm_max": open_ended, "max_loading": network.rating * np.inf}, "no limit"),
    ]:
        with pytest.raises(Refused, match=reason):
            lift(problem._replace(network=replace(network, **change)))


def test_the_option_must_be_a_boolean():
    net = feeder(FEED_IN_MW)
    with pytest.raises(gridstep.InputError, match="lower_bound"):
        gridstep.solve(net, wind(net), lower_bound=12.5)


@pytest.mark.long
def test_the_command_line_prints_it_on_request(tmp_path):
    pp.to_json(feeder(FEED_IN_MW), path := str(tmp_path / "grid.json"))
    arguments = ["solve", path, "--wind", "--steps", "0/30/60/100", "--json"]
    plain, bounded = (
        json.loads(CliRunner().invoke(app, arguments + more).stdout) for more in ([], ["--lower-bound"])
    )
    assert plain["lower_bound"] is None
    assert bounded["lower_bound"] == pytest.approx(optimum(), rel=1e-4)


@pytest.mark.slow
def test_an_ordinary_solve_does_not_import_it(tmp_path):
    pp.to_json(feeder(FEED_IN_MW), path := str(tmp_path / "grid.json"))
    script = (
        "import sys, gridstep, pandas as pd\n"
        "gridstep.solve(gridstep.load_grid(sys.argv[1]), pd.DataFrame({'element': ['sgen'], 'index': [2]}))\n"
        "sys.exit('gridstep.optimise.bounds' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)


def test_the_cone_baseline_burns_power_until_it_is_tightened():
    pytest.importorskip("pyscipopt")
    net = feeder(FEED_IN_MW)
    best, system = optimum(), lift(case(net, wind(net)))
    plain = solve_cone_program(system)
    tightened = solve_cone_program(system, Tightener(system, 1.1 * best).swept(system.box))
    assert plain.dual_objective < 0.9 * best
    assert tightened.dual_objective == pytest.approx(best, rel=1e-5)
    assert system.controls.cost(tightened.setting) == pytest.approx(best)
