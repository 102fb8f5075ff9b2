"""The meters: their readings against `runpp`, and their gradients against finite differences."""

import numpy as np
import pandapower as pp
import pytest

from grids import ENGINES, add_line, feeder, run_power_flow, table
from gridstep.grid.controls.parts import write_changes
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser


def metered(engine):
    """A meshed feeder with every kind of meter, and every kind of control acting on them."""
    net = feeder()
    add_line(net, 1, 4)
    net.line["max_angle_degree"] = net.trafo["max_angle_degree"] = 20.0
    net.ext_grid["controllable"] = True
    pp.create_gen(net, 3, 1.0, 1.03, min_p_mw=0.0, max_p_mw=3.0)
    pp.create_shunt(net, 3, -0.4, 0.01, step=1, max_step=3)
    pp.create_load(net, 0, 1.0, 0.3, const_z_p_percent=60.0, const_i_q_percent=30.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    controls = table(("sgen", 0), ("sgen", 1), ("load", 3), ("trafo", 0), ("shunt", 0))
    optimiser = build_optimiser(net, controls, engine, generator_costs=True)
    return net, optimiser.model, optimiser.pose(optimiser.model.formulation(read_state(net)))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_batch_reads_what_runpp_does(engine):
    net, model, problem = metered(engine)
    state, present = read_state(net), problem.variables.present
    moved = present + np.array([-2.0, -1.0, -0.5, 1.0, 2.0, 0.7, -0.01, -0.02])
    for setting, quantities in zip(
        (present, moved), problem.power_flows(np.array([present, moved])), strict=True
    ):
        write_changes(net, model.setpoints(state, setting, quantities)[1])
        assert run_power_flow(net)
        np.testing.assert_allclose(
            model.watchlist.values(quantities), model.watchlist.measured(net), atol=1e-5
        )
        losses_mw = quantities[model.network.blocks.readings][0] * model.network.base_mva
        assert losses_mw == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), abs=1e-7)
    assert set(model.watchlist.quantity) == {"vm_pu", "loading_percent", "angle_degree", "p_mw", "q_mvar"}


@pytest.mark.parametrize("engine", ENGINES)
def test_the_gradients_are_those_of_finite_differences(engine):
    _, _, problem = metered(engine)
    setting = problem.variables.present + 0.01
    steps = 1e-4 * np.diag(problem.variables.span)
    above, below = (np.array([problem.power_flows(x[None])[0] for x in setting + s * steps]) for s in (1, -1))
    expected = (above - below).T / (2 * steps.diagonal())
    np.testing.assert_allclose(problem.engine.linearise(setting).gradient, expected, rtol=1e-4, atol=1e-7)
