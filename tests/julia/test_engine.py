"""The Julia engine against the embedded one, and against brute force with `runpp`."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

import gridstep
from grids import brute_force, feeder, position_options, step_options, table, wind
from gridstep.core.formulation import Couplings
from gridstep.core.limits import Limits
from gridstep.core.network import ANGLE, OperatingPoint
from gridstep.core.objective import CostCurve, Costs, Objective
from gridstep.core.stacking import outage_of
from gridstep.core.variables import Candidates
from gridstep.physics.julia.calls import call
from gridstep.physics.julia.engine import JuliaEngine
from gridstep.physics.julia.ipopt import IpoptModels
from julia_cases import NAMES, meaningful, ring, shared_case
from julia_stack import needs_julia

pytestmark = [pytest.mark.slow, needs_julia]
on_shared_cases = pytest.mark.parametrize("name", NAMES)


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@on_shared_cases
def test_flows_sensitivities_and_outages_agree(name):
    case = shared_case(name)
    julia, embedded, settings = case.engine(JuliaEngine), case.engine(), case.settings(21)
    found, expected, n = julia.power_flows(settings), embedded.power_flows(settings), case.network.bus_count
    assert np.isfinite(expected).all()
    assert_close(found[:, :n], expected[:, :n], 1e-9)
    assert_close(found, expected, 1e-7)
    assert_close(julia.voltages(settings[1]), embedded.voltages(settings[1]), 1e-9)
    assert_close(julia.linearise(settings[2]).gradient, embedded.linearise(settings[2]).gradient, 1e-7)
    rows = np.array([case.network.blocks.count - 1, 2])
    expected = embedded.linearise(settings[2]).gradient[rows]
    assert_close(julia.linearise(settings[2], rows).gradient, expected, 1e-7)
    after = (meaningful(case, e.outage_flows(settings[3], case.outages())) for e in (julia, embedded))
    assert_close(*after, 1e-8)


def test_each_setting_may_have_its_own_point():
    case, scale = shared_case("PV buses"), np.linspace(0.5, 1.2, 11)[:, None]
    demand, generation, v_set, gain = case.point
    points = OperatingPoint(demand * scale, generation * scale, v_set * scale**0.01, gain * scale)
    found, expected = (
        e.power_flows(case.settings(11), points) for e in (case.engine(JuliaEngine), case.engine())
    )
    assert_close(found, expected, 1e-8)


def assert_same_optimum(case, julia, candidates, objective=None, couplings=None):
    objective, engines = objective or case.objective, (julia, case.engine())
    found, expected = (e.relax(candidates, objective, case.controls.present, couplings) for e in engines)
    assert (found.status, expected.status) == ("optimal", "optimal")
    settings = np.array([found.setting, expected.setting])
    values = objective(settings, engines[1].power_flows(settings)[:, case.network.blocks.readings])
    assert values[0] == pytest.approx(values[1], abs=1e-6)
    assert_close(found.voltages, julia.voltages(found.setting), 1e-6)
    assert Limits.of(case.network).violation(julia.power_flows(found.setting[None]))[0] == 0
    return found


@on_shared_cases
def test_relaxed_optima_agree_as_levels_are_dropped(name):
    case = shared_case(name)
    julia, candidates = case.engine(JuliaEngine), case.controls.candidates
    relaxed = assert_same_optimum(case, julia, candidates)
    assert case.controls.cost(relaxed.setting) > 0.01
    slots = np.arange(candidates.levels.shape[1])
    assert_same_optimum(case, julia, candidates.keeping(0, slots < 3).keeping(1, slots == 2))


def test_the_kept_model_takes_a_new_time_step_and_any_shape_of_candidates():
    case = shared_case("voltage limits")
    julia, (lower, upper, levels) = case.engine(JuliaEngine), vars(case.controls.candidates).values()
    first = assert_same_optimum(case, julia, case.controls.candidates)
    later = case._replace(
        point=case.point._replace(demand=2 * case.point.demand, gain=case.point.gain.conj())
    )
    julia.load(later.point)
    wider = np.pad(0.97 * levels, ((0, 0), (0, 3)), constant_values=np.nan)
    for candidates in (
        Candidates(lower, 0.97 * upper, wider),
        Candidates(lower, upper, np.full_like(levels, np.nan)),
        Candidates(lower, 0.8 * upper, levels),
    ):
        assert np.abs(assert_same_optimum(later, julia, candidates).setting - first.setting).max() > 0.01


def test_polynomials_of_any_degree_and_angle_limits():
    case = shared_case("voltage limits")
    network, nothing = case.network, np.zeros(3)
    lines = np.flatnonzero(network.from_bus != 0)
    meters = np.column_stack([np.full_like(lines, ANGLE), lines, 0 * lines])
    limits = {"reading_min": np.full(len(lines), -0.004), "reading_max": np.full(len(lines), np.inf)}
    case = case._replace(network=replace(network, meters=meters, **limits))
    costs = Costs.of(3, [(control, CostCurve((5.0, -1.0, 0.01, 0.0, 0.002))) for control in range(3)])
    objective = Objective(nothing, nothing, nothing, costs)
    v = assert_same_optimum(case, case.engine(JuliaEngine), case.controls.candidates, objective).voltages
    angles = np.angle(v[network.from_bus] / v[network.to_bus])
    assert angles[lines].min() == pytest.approx(-0.004, abs=1e-7)


def test_couplings_may_change_their_bounds_and_their_matrix():
    case = shared_case("voltage limits")
    julia = case.engine(JuliaEngine)
    for row, total in (([1.0, -1.0, 0.0], -0.5), ([1.0, -1.0, 0.0], 0.5), ([1.0, 0.0, 2.0], 3.0)):
        couplings = Couplings(csr_array([row]), np.array([total]), np.array([total]))
        setting = assert_same_optimum(case, julia, case.controls.candidates, couplings=couplings).setting
        assert setting @ row == pytest.approx(total, abs=1e-7)


def test_a_relaxation_without_time_fails_and_the_next_one_has_its_own():
    case = shared_case("voltage limits")
    julia, controls = case.engine(JuliaEngine), case.controls
    stopped = julia.relax(controls.candidates, case.objective, controls.present, seconds=0.0)
    assert (stopped.status, "WallTime" in stopped.message) == ("failed", True)
    assert_same_optimum(case, julia, controls.candidates)


def test_an_infeasible_relaxation_says_so():
    case = shared_case("voltage limits")
    controls = case.controls
    fixed = controls.candidates.fixed_at(controls.present)
    assert case.engine(JuliaEngine).relax(fixed, case.objective, controls.present).status == "infeasible"


@on_shared_cases
def test_the_flow_through_ipopt_agrees_with_newtons(name):
    case = shared_case(name)
    julia, setting = case.engine(JuliaEngine), case.settings(1)[0]
    assert_close(julia._ipopt.power_flow(setting, julia._points), julia.voltages(setting), 1e-6)


def test_ipopt_rescues_flows_that_newton_loses():
    sound = shared_case("voltage limits")
    turned = sound.network.v_start * np.exp(2.5j * np.arange(sound.network.bus_count))
    case, settings = sound._replace(network=replace(sound.network, v_start=turned)), sound.settings(2)
    assert np.isnan(case.engine().power_flows(settings)).all()
    assert_close(case.engine(JuliaEngine).power_flows(settings), sound.engine().power_flows(settings), 1e-8)
    found, expected = case.engine(JuliaEngine).linearise(settings[0]), sound.engine().linearise(settings[0])
    assert_close(found.gradient, expected.gradient, 1e-7)
    last = [outage_of(case.network, np.flatnonzero(case.network.to_bus == 4))]
    found, expected = (e.outage_flows(settings[0], last) for e in (case.engine(JuliaEngine), sound.engine()))
    assert_close(found[:, :4], expected[:, :4], 1e-8)


def test_hopeless_flows_are_nan_and_ipopt_gives_up_on_them(monkeypatch):
    tries, power_flow = [], IpoptModels.power_flow
    monkeypatch.setattr(IpoptModels, "power_flow", lambda *given: tries.append(1) or power_flow(*given))
    case = shared_case("voltage limits")
    julia, settings = case.engine(JuliaEngine), case.settings(200)
    settings[::2] = -500.0
    found = julia.power_flows(settings)
    assert np.isnan(found[::2]).all()
    assert_close(found[1::2], case.engine().power_flows(settings[1::2]), 1e-7)
    assert julia.linearise(settings[0]) is None
    assert julia.voltages(settings[0]) is None
    assert 0 < len(tries) < 5


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_n_minus_one_with_a_tap_is_the_brute_force_optimum(method):
    net, outages = ring(), [("line", 0), ("line", 3)]
    devices = [
        *(step_options(net, "sgen", i) for i in net.sgen.index),
        position_options(net, "trafo", [0], 2.0),
    ]
    controls = table(wind(net), ("trafo", 0, {"price": 2.0}))
    result = gridstep.solve(net, controls, method, "julia", contingencies=outages)
    assert (result.status, result.cost) == ("solved", pytest.approx(brute_force(net, devices, outages).cost))


@pytest.mark.parametrize("method", ["two-step", "deflation", "roundings", "refine"])
def test_each_method_ends_where_it_does_on_the_embedded_engine(method):
    net = feeder()
    found, expected = (gridstep.solve(net, wind(net), method, engine) for engine in ("julia", "embedded"))
    assert (found.status, found.cost) == (expected.status, pytest.approx(expected.cost, abs=1e-6))


def test_a_julia_error_arrives_with_its_cause_and_the_engine_lives_on():
    case = shared_case("voltage limits")
    julia = case.engine(JuliaEngine)
    with pytest.raises(gridstep.EngineError, match=r"DimensionMismatch.*settings"):
        julia.power_flows(np.zeros((2, 7)))
    assert julia.power_flows(np.zeros((0, 3))).shape[0] == 0
    assert np.isfinite(julia.power_flows(case.settings(2))).all()


def test_julia_frees_an_engine_that_python_has_dropped():
    case = shared_case("voltage limits")
    gc.collect()
    before, julia = call("kept_count"), case.engine(JuliaEngine)
    julia.relax(case.controls.candidates, case.objective, case.controls.present)
    assert call("kept_count") == before + 2
    del julia
    assert call("kept_count") == before
