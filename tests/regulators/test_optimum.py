"""Every job with the grid's own regulators, against brute force over `runpp(run_control=True)`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import gridstep
from grids import ENGINES, applied, table, within_limits
from regulated_grids import (
    KINDS,
    OUTAGES,
    STEPS,
    drawn_kinds,
    least_cost,
    least_plan_cost,
    regulated,
    settles_within_limits,
)

UNSETTLED = "pandapower's controllers do not settle in some case, so there is no reference"
PRICES = np.array([1.0, 1.3])
FARMS = pd.DataFrame({"element": "sgen", "index": [0, 1], "steps": STEPS, "price": PRICES})


def seeds(everyday, count):
    return [pytest.param(seed, marks=[] if seed < everyday else pytest.mark.slow) for seed in range(count)]


def assert_optimal(net, outages=(), **options):
    result = gridstep.solve(net, FARMS, contingencies=list(outages) or None, **options)
    try:
        cost = least_cost(net, PRICES, outages)
    except pp.ControllerNotConverged:
        pytest.skip(UNSETTLED)
    assert result.status in (("infeasible",) if cost is None else ("solved", "uncongested"))
    if cost is not None:
        assert result.cost == pytest.approx(cost, abs=1e-6)
        assert within_limits(applied(net, result))
        assert settles_within_limits(applied(net, result), outages)


@pytest.mark.parametrize("seed", seeds(1, 5))
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_alone(kind, seed):
    assert_optimal(regulated([kind], seed))


@pytest.mark.parametrize("seed", seeds(1, 30))
@pytest.mark.parametrize("outages", [(), OUTAGES])
def test_kinds_mixed(seed, outages):
    assert_optimal(regulated(drawn_kinds(seed), seed), outages)


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_on_each_engine(engine, method):
    assert_optimal(regulated(["stepped tap", "Q(U)"], 1), OUTAGES, engine=engine, method=method)


@pytest.mark.parametrize("seed", seeds(0, 8))
def test_a_set_point_is_chosen_with_the_steps(seed):
    net, levels, price = regulated(["stepped tap", "neighbour"], seed), (0.99, 1.01, 1.03), 0.4
    own = net.controller.object[0]
    costs = [least_cost(net, PRICES)]
    for vm_pu in levels:
        sent = copy.deepcopy(net)
        sent.controller.object[0].vm_lower_pu, sent.controller.object[0].vm_upper_pu = (
            vm_pu - 0.01,
            vm_pu + 0.01,
        )
        costs.append(None if (cost := least_cost(sent, PRICES)) is None else cost + price)
    result = gridstep.solve(
        net, table(FARMS, ("controller", 0, {"vm_set_pu": "0.99/1.01/1.03", "price": price}))
    )
    assert result.cost == pytest.approx(min(cost for cost in costs if cost is not None), abs=1e-6)
    after = applied(net, result).controller.object[0]
    assert after.vm_upper_pu - after.vm_lower_pu == pytest.approx(own.vm_upper_pu - own.vm_lower_pu)
    assert settles_within_limits(applied(net, result))


@pytest.mark.parametrize("seed", seeds(0, 10))
def test_a_plan_carries_the_tap_from_step_to_step(tmp_path, seed):
    net = regulated(["stepped tap", *["neighbour"] * (seed % 2)], seed)
    wind_mw = np.random.default_rng(seed).choice([2.0, 8.0], (4, 2), p=[0.3, 0.7])
    plan = gridstep.solve_series(
        net,
        FARMS.assign(price_per_command=0.7),
        tmp_path,
        profiles=pd.DataFrame(wind_mw, columns=["sgen 0", "sgen 1"]),
        step_minutes=30,
        horizon=4,
        progress=False,
    )
    cost = least_plan_cost(net, wind_mw, PRICES, 0.7, 0.5)
    assert (plan.status == "infeasible") if cost is None else (plan.cost == pytest.approx(cost, abs=1e-6))


@pytest.mark.parametrize("seed", seeds(1, 12))
def test_a_hosted_plant_fits_at_every_size_up_to_its_capacity_and_no_further(seed):
    net = regulated(drawn_kinds(seed) if seed else ["stepped tap"], seed)
    net.sgen["p_mw"] = 0.5
    (capacity_mw,) = gridstep.hosting_capacity(net, [3])["capacity_mw"]

    def fits(p_mw):
        own = copy.deepcopy(net)
        pp.create_sgen(own, 3, p_mw)
        return settles_within_limits(own)

    try:
        found = [*map(fits, np.linspace(0.0, capacity_mw, 6)[1:]), fits(1.003 * capacity_mw + 0.003)]
    except pp.ControllerNotConverged:
        pytest.skip(UNSETTLED)
    assert found == [True] * 5 + [False]


@pytest.mark.long
def test_regulators_in_three_levels_cost_little_more_than_taps_that_are_held():
    net = gridstep.load_grid("1-HVMV-mixed-1.105-2-sw", time_step=14464)
    net.trafo["tap_changer_type"] = "Ratio"
    for index in net.trafo.index:
        pp.control.DiscreteTapControl(net, index, 1.02, 1.045)
    pp.runpp(held := copy.deepcopy(net), run_control=True)
    farms = pd.DataFrame({"element": "sgen", "index": net.sgen.index[net.sgen["type"].str.contains("Wind")]})
    farms["steps"] = "0/30/60/100"
    result = gridstep.solve(net, farms)
    assert result.cost < 1.1 * gridstep.solve(held, farms, run_control=False).cost
    net.sgen.loc[farms["index"], "p_mw"] = result.setpoints["p_mw"].to_numpy()
    assert settles_within_limits(net)
