"""The cases that both engines, and both languages' tests, are run on."""

import copy
from functools import cache
from typing import NamedTuple

import numpy as np
import pandapower as pp

from grids import add_line, feeder, table, wind
from gridstep.core.network import Network, OperatingPoint, Wiring
from gridstep.core.objective import Objective
from gridstep.core.stacking import Scenario, dead_quantities, outage_of, stack, stack_point
from gridstep.core.variables import Variables
from gridstep.grid.state import read_state
from gridstep.jobs.solver import build_optimiser
from gridstep.physics.embedded.engine import EmbeddedEngine
from quirks import with_quirks


class Case(NamedTuple):
    network: Network
    wiring: Wiring
    point: OperatingPoint
    controls: Variables
    objective: Objective

    def engine(self, kind=EmbeddedEngine):
        engine = kind(self.network, self.wiring)
        engine.load(self.point)
        return engine

    def settings(self, count):
        candidates = self.controls.candidates
        return np.random.default_rng(0).uniform(
            candidates.lower, candidates.upper, (count, len(candidates.lower))
        )

    def outages(self):
        return [outage_of(self.network, np.array([k])) for k in range(self.network.branch_count)]


def meaningful(case, quantities):
    """Outage flows with NaN for the dead buses and branches, whose values mean nothing."""
    quantities = quantities.copy()
    for row, outage in zip(quantities, case.outages(), strict=True):
        row[dead_quantities(case.network, outage)] = np.nan
    return quantities


def case_of(net, controls, loss_price=0.0, **options):
    model, state = build_optimiser(net, controls, **options).model, read_state(net)
    stated = model.formulation(state, loss_price=loss_price)
    return Case(stated.network, stated.wiring, stated.scenarios[0].point, stated.variables, stated.objective)


def ring():
    net = feeder((5.0, 4.0, 3.5))
    add_line(net, 1, 4, km=9.0)
    return net


def _with(net, column, value):
    controls = wind(net).astype(object)
    controls.loc[2, column] = value
    return net, controls


def _quirky(*names):
    net = with_quirks(*names)
    return net, wind(net)


def _positions(element, *names):
    net = with_quirks(*names)
    return net, table(wind(net), *((element, index, {"price": 0.4}) for index in net[element].index))


def _loop():
    net = feeder()
    twin = pp.create_bus(net, 20.0)
    pp.create_switch(net, 3, twin, "b")
    add_line(net, 3, twin)
    return net, wind(net)


def _metered():
    """Every kind of meter with a limit or a cost, and controlled voltages."""
    net = ring()
    net.line["max_angle_degree"] = 0.5
    pp.create_switch(net, 1, 0, "t", in_ka=0.5)
    pp.set_user_pf_options(net, trafo_loading="power")
    net.ext_grid["controllable"] = True
    pp.create_gen(net, 3, 1.0, 1.03, min_p_mw=0.0, max_p_mw=3.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    pp.create_load(net, 0, 1.0, 0.3, const_z_p_percent=60.0, const_i_q_percent=30.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0, cp2_eur_per_mw2=0.5)
    pp.create_pwl_cost(net, 0, "gen", [[0.0, 1.5, 10.0], [1.5, 3.0, 70.0]])
    return net, table(wind(net), ("trafo", 0, {"price": 0.4}))


_NETS = {
    "voltage limits": lambda: _quirky(),
    "current limits": lambda: (net := feeder(max_vm_pu=1.1, max_i_ka=0.3, sn_mva=100.0), wind(net)),
    "taps": lambda: _positions("trafo", "cross_regulator", "vector_group"),
    "shunts": lambda: _positions("shunt", "shunts", "shunt_table"),
    "free Q": lambda: _with(feeder(), ["min_q_mvar", "max_q_mvar"], [-0.5, 0.5]),
    "Q(U)": lambda: _with(with_quirks("voltage_dependent_loads"), "q_of_u", "1.0:0/1.08:-20"),
    "cos phi(P)": lambda: _with(feeder(), "cos_phi_of_p", "50:1/100:-0.95"),
    "ZIP": lambda: _quirky("voltage_dependent_loads"),
    "PV buses": lambda: _quirky("generators"),
    "slacks and islands": lambda: _quirky("second_slack", "island_with_slack", "slack_angle"),
    "asymmetric": lambda: _quirky("asymmetric_impedance"),
    "loop": _loop,
}
NAMES = [*_NETS, "power limits", "N-1", "meters"]


@cache
def _build(name):
    if name == "power limits":
        return case_of(*_NETS["current limits"](), apparent_power=True)
    if name == "N-1":
        net = ring()
        pp.create_load(net, spur := pp.create_bus(net, 20.0), 0.2)
        add_line(net, 2, spur)
        intact = case_of(net, table(wind(net), ("trafo", 0, {"price": 3.0})))
        scenarios = [Scenario(intact.network, intact.point, outage) for outage in intact.outages()]
        scenarios.insert(0, Scenario(intact.network, intact.point))
        return Case(*stack(intact.wiring, scenarios), stack_point(scenarios), *intact[3:])
    if name == "meters":
        return case_of(*_metered(), loss_price=30.0, generator_costs=True)
    return case_of(*_NETS[name]())


def shared_case(name):
    return copy.deepcopy(_build(name))
