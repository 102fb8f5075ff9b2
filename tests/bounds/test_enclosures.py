"""Each step of the proof keeps the power flows that it must keep."""

import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import coo_array

from grids import STEPS, table
from gridstep.core.curves import q_of_u
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.bounds.box import Box
from gridstep.optimise.bounds.devices import Snapshot
from gridstep.optimise.bounds.lifting import lift
from gridstep.optimise.bounds.program import BoundingLp
from gridstep.optimise.bounds.relations import Angles, Cones, Curve, Products, Switched
from gridstep.optimise.bounds.tightening import Tightener
from quirks import QUIRKS, random_grid, with_quirks

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CURVE = q_of_u([(-0.5, 0.3), (0.0, 0.0), (0.2, 0.0), (0.9, -0.6)], 1.0)
TABLE = np.random.default_rng(0).normal(size=(5, 1, 2))
RELATIONS = {
    "cone": (Cones(np.array([[0, 1, 2, 3]])), lambda p, q, w: np.where(w > 0, (p * p + q * q) / w, np.nan)),
    "angle": (
        Angles(np.array([[0, 3, 1]]), coo_array((0, 1)), np.zeros(0)),
        lambda s, _, c: np.arctan2(s, c),
    ),
    "product": (Products(np.array([[0, 1, 2]])), lambda x, y, _: x * y),
    "curve": (Curve(0, 1, CURVE), lambda x, *_: CURVE(x)),
}


def assert_inside(slabs, points):
    values = slabs.rows @ points
    assert (slabs.range.lower[:, None] <= values).all()
    assert (values <= slabs.range.upper[:, None]).all()


@pytest.mark.parametrize("name", RELATIONS)
def test_a_slab_holds_its_relation_on_boxes_of_any_size(name):
    (relation, exact), rng = RELATIONS[name], np.random.default_rng(1)
    for _ in range(200):
        middle, radius = rng.normal([0, 0, 1], 0.5), 10 ** rng.uniform(-3, 0.5, 3)
        inputs = middle[:, None] + radius[:, None] * np.clip(rng.normal(size=(3, 200)), -1, 1)
        points = np.vstack([exact(*inputs), inputs])
        box = Box(np.append(-1e9, middle - radius), np.append(1e9, middle + radius))
        assert_inside(relation.slabs(box), points[:, np.abs(points[0]) < 1e9])


@pytest.mark.parametrize("name", RELATIONS)
def test_a_slab_thins_with_the_square_of_the_box(name):
    def thickness(radius):
        middle = np.array([0.0, 0.5, 0.3, 1.0])
        return (
            RELATIONS[name][0].slabs(Box(middle, middle).widened(np.array([9, *[radius] * 3]))).range.radius
        )

    assert thickness(1e-3) < 1e-5


def test_a_switch_holds_every_position_that_is_left():
    rng, switch = (
        np.random.default_rng(2),
        Switched(np.array([0]), np.array([2, 3]), 1, np.arange(5.0), TABLE),
    )
    for lowest, highest in [(0, 4), (1, 3), (2, 2)]:
        positions, inputs = rng.integers(lowest, highest + 1, 300), np.clip(rng.normal(2, 1, (2, 300)), 1, 3)
        points = np.vstack([(TABLE[positions, 0].T * inputs).sum(axis=0), positions, inputs])
        slabs = switch.slabs(Box(np.array([-99, lowest, 1, 1.0]), np.array([99, highest, 3, 3.0])))
        assert_inside(slabs, points)
    assert slabs.range.radius < 1e-8


def test_a_loop_may_wind_round():
    """Six branches that each turn by 60° close a ring, although their angles do not sum to 0."""
    angles = Angles(np.arange(18).reshape(6, 3), coo_array(np.ones((1, 6))), np.zeros(1))
    point = np.tile([np.pi / 3, 0.5, np.sqrt(0.75)], 6)
    assert_inside(angles.slabs(Box(point, point).widened(0.1)), point[:, None])


def every_device(net):
    rows = [("sgen", i, {"steps": STEPS, "rated_mw": 2.0}) for i in net.sgen.index[3:]]
    rows += [
        ("sgen", net.sgen.index[0], {"min_q_mvar": -1.0, "max_q_mvar": 1.0}),
        ("sgen", net.sgen.index[1], {"q_of_u": "0.97:30/1.0:0/1.05:-30", "steps": STEPS}),
        ("sgen", net.sgen.index[2], {"cos_phi_of_p": "20:1/100:-0.9"}),
        ("load", net.load.index[1], {"price": 3.0}),
    ]
    rows += [(element, i) for element in ("storage", "shunt") for i in net[element].index]
    rows += [("gen", i) for i in net.gen.index[~net.gen.slack]]
    for element in ("trafo", "trafo3w"):
        rows += [(element, i, {"price": 0.2}) for i in net[element].dropna(subset="tap_side").index]
    return table(*rows)


def just_feasible(net, rng, apparent_power=False):
    """A random setting, its voltages, and the grid with limits that the setting just about keeps."""
    optimiser, state = build_optimiser(net, every_device(net), apparent_power=apparent_power), read_state(net)
    model, engine = optimiser.model, optimiser.engine
    controls, network = model.variables(state), model.network
    engine.load(model.point(state))
    candidates = controls.candidates
    setting = candidates.around(rng.uniform(candidates.lower, candidates.upper), np.inf)[0]
    ends = np.cumsum([network.bus_count, network.max_loading.size])
    vm, loading, _ = np.split(engine.power_flows(setting[None])[0], ends)
    room = rng.choice([0.0, 0.01, 0.05], (3, 1))
    network = replace(
        network,
        vm_min=np.where(np.isfinite(network.vm_min), vm + 1e-6 - room[0], -np.inf),
        vm_max=np.where(np.isfinite(network.vm_max), vm - 1e-6 + room[1], np.inf),
        max_loading=np.where(
            np.isfinite(network.max_loading), loading.reshape(2, -1).T - 1e-5 + room[2], np.inf
        ),
    )
    return Snapshot(network, model.wiring, model.point(state), controls), setting, vm


def assert_kept(net, seed, apparent_power=False):
    case, setting, vm = just_feasible(net, np.random.default_rng(seed), apparent_power)
    system, cost = lift(case), float(case.controls.cost(setting))
    tightener, box, point = Tightener(system, cost + 1e-6), system.box, np.append(setting, vm**2)
    for _ in range(2):
        program = BoundingLp(tightener.swept(box), tightener.budget)
        solution = program.cheapest(1e-6)
        box = tightener.probed(program, solution)
        assert solution.bound <= cost + 1e-6
        assert (box.lower[: len(point)] <= point + 1e-8).all()
        assert (box.upper[: len(point)] >= point - 1e-8).all()

    # With the controls fixed, the system must have this power flow as its only solution.
    box = system.box.within(Box(setting, setting), system.moving)
    w = Tightener(system, cost + 1e-6).swept(box).box.at(slice(len(setting), len(point)))
    np.testing.assert_allclose(w, [vm**2, vm**2], atol=1e-6)


@pytest.mark.parametrize("first", range(4))
def test_tightening_keeps_a_power_flow_on_the_limits(first):
    assert_kept(with_quirks(*list(QUIRKS)[first::4]), first, apparent_power=first == 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_tightening_keeps_a_power_flow_of_random_grids(seed):
    assert_kept(random_grid(seed), seed, apparent_power=seed % 3 == 0)


def test_an_lp_that_is_cut_short_still_gives_a_bound():
    case, setting, _ = just_feasible(with_quirks("low_voltage_tap"), np.random.default_rng(3))
    cost = float(case.controls.cost(setting))
    enclosure = Tightener(lift(case), cost, time.monotonic() - 1).swept(lift(case).box)
    program = BoundingLp(enclosure, cost)
    bound = program.cheapest().bound - program.least_cost
    optimum = linprog(program.cost_slopes, program._rows, program._most, bounds=(-1, 1)).fun
    assert bound == pytest.approx(optimum, abs=1e-6)
    for iterations in range(4):
        program._lp._highs.clearSolver()
        program._lp._highs.setOptionValue("simplex_iteration_limit", iterations)
        assert program._solve(program.cost_slopes).bound <= optimum + 1e-9
