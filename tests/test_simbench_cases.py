"""The paper's grid and its larger relatives, against figures from other solvers."""

import pandas as pd
import pytest

import gridstep
from grids import applied, within_limits
from julia_stack import needs_julia

URBAN = "1-HV-urban--1-no_sw"


def case(code, time_step):
    net = gridstep.load_grid(code, time_step=time_step, storage=False)
    farms = net.sgen.index[net.sgen["type"].str.contains("Wind")]
    return net, pd.DataFrame({"element": "sgen", "index": farms, "steps": "0/30/60/100"})


@pytest.mark.parametrize(("time_step", "bonmin_mw"), [(33091, 143.1464), (9566, 9.9178), (28339, 211.813)])
def test_auto_matches_bonmin(time_step, bonmin_mw):
    """On 9566 a plain linearisation cuts off the optimum, and on 28339 rounding down fails."""
    net, controls = case(URBAN, time_step)
    result = gridstep.solve(net, controls)
    assert within_limits(applied(net, result))
    assert result.curtailed_mw == pytest.approx(bonmin_mw, abs=1e-3)


@pytest.mark.parametrize(("time_step", "stepwise", "most_mw"), [(24366, 20, 44.246), (19988, 14, 331.56)])
def test_auto_searches_on_where_refine_has_left_doubts(time_step, stepwise, most_mw):
    """On 24366 near misses crowd out the optimum, and on 19988 the linear model has no solution at all."""
    net, controls = case(URBAN, time_step)
    controls.loc[controls.index[:-stepwise], "steps"] = None
    result = gridstep.solve(net, controls)
    assert within_limits(applied(net, result))
    assert result.curtailed_mw <= most_mw


@pytest.mark.parametrize(("time_step", "most_mw"), [(32357, 298.999), (34006, 312.644), (3761, 328.28)])
def test_steps_far_from_the_relaxed_optimum_are_found(time_step, most_mw):
    """Branch and bound finds every node infeasible, and 3761 needs two farms to move at once."""
    net, controls = case(URBAN, time_step)
    result = gridstep.solve(net, controls)
    assert result.status == "solved"
    assert within_limits(applied(net, result))
    assert result.curtailed_mw <= most_mw


def test_the_relaxation_matches_runopp():
    net, controls = case(URBAN, 33091)
    assert gridstep.solve(net, controls, "deflation").relaxed_cost == pytest.approx(129.194, abs=1e-3)


@pytest.mark.slow
@needs_julia
def test_julias_relaxation_leaves_a_poor_local_optimum():
    """Ipopt alone, on PowerModels' form, ends at 176.454 MW here."""
    net, controls = case(URBAN, 28339)
    result = gridstep.solve(net, controls, "two-step", "julia")
    assert result.relaxed_cost == pytest.approx(176.4427, abs=1e-3)


@pytest.mark.parametrize(("time_step", "most_mw"), [(33091, 0.0), (10125, 9.55)])
def test_taps_replace_curtailment(time_step, most_mw):
    net, controls = case(URBAN, time_step)
    taps = pd.DataFrame({"element": "trafo", "index": net.trafo.index, "group": "all"})
    result = gridstep.solve(net, pd.concat([controls, taps]))
    assert within_limits(applied(net, result))
    assert result.curtailed_mw <= most_mw


@pytest.mark.slow
def test_48_stepwise_farms():
    net, controls = case("1-HV-mixed--1-no_sw", 19821)
    result = gridstep.solve(net, controls)
    assert within_limits(applied(net, result))
    assert result.curtailed_mw <= 230.6


@pytest.mark.slow
def test_85_farms_and_29_taps_on_1500_buses():
    net, controls = case("1-HVMV-urban-all-1-no_sw", 19928)
    result = gridstep.solve(
        net, pd.concat([controls, pd.DataFrame({"element": "trafo", "index": net.trafo.index})])
    )
    assert within_limits(applied(net, result))
    assert result.gap < 0.02
