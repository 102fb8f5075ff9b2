"""Tiny grids with pandapower's controllers, and their right answers by `runpp(run_control=True)` alone."""

import copy
import itertools

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from pandapower.control.controller import DERController as der
from pandapower.control.controller.shunt_control import DiscreteShuntController

from grids import add_line, add_trafo3w, empty_net, within_limits

KINDS = (
    "stepped tap",
    "continuous tap",
    "three windings",
    "shunt",
    "Q(U)",
    "cos phi(P)",
    "area",
    "neighbour",
)
RATED_MW, CAPS_MW, STEPS = 9.0, (0.0, 2.7, 5.4, 9.0), "0/30/60/100"
OUTAGES = (("line", 0),)


def _inverters(net, units, **settings):
    der.DERController(net, units, max_q_error=1e-5, max_p_error=1e-5, damping_coef=1.5, **settings)


def _q_of_u(start_pu):
    return der.QModelQVCurve({"vm_points_pu": (0.9, start_pu, start_pu + 0.05), "q_points_pu": (0, 0, -0.33)})


def regulated(kinds, seed=0):
    """A station with two cables to bus 2 and one on to bus 3. Farms 0 and 1 are there, and plant 2."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=rng.uniform(1.0, 1.04))
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.055)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.25}
    taps |= {"tap_pos": int(rng.integers(-2, 3)), "tap_changer_type": "Ratio", "max_loading_percent": 100.0}
    if "three windings" in kinds:
        add_trafo3w(net, 0, 1, pp.create_bus(net, 10.0), **taps)
    else:
        pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 30, 0.2, **taps)
    for start, end, km in ((1, 2, 7.0), (1, 2, 9.0), (2, 3, 5.0)):
        add_line(net, start, end, km * rng.uniform(0.8, 1.2))
    pp.create_loads(net, [1, 2, 3], rng.uniform(0.2, 2.0, 3), 0.2)
    pp.create_sgens(net, [2, 3, 3], [*rng.uniform(5.5, 8.5, 2), 1.0], sn_mva=[RATED_MW, RATED_MW, 2.0])

    middle, level = rng.uniform(1.015, 1.04), int(rng.integers(0, 2))
    where = {"element": "trafo3w", "side": "mv"} if "three windings" in kinds else {}
    if "continuous tap" in kinds:
        ContinuousTapControl(net, 0, middle, tol=1e-5, level=level, **where)
    elif "stepped tap" in kinds or where:
        DiscreteTapControl(net, 0, middle - 0.01, middle + 0.01, level=level, **where)
    if "shunt" in kinds:
        DiscreteShuntController(net, pp.create_shunt(net, 3, 0.6, step=1, max_step=4), 1.04, tol=0.008)
    if "Q(U)" in kinds:
        _inverters(net, [0, 1], q_model=_q_of_u(rng.uniform(1.02, 1.04)))
    elif "cos phi(P)" in kinds:
        curve = {"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.95)}
        _inverters(net, [0, 1], q_model=der.QModelCosphiPCurve(curve))
    elif "area" in kinds:
        _inverters(net, [0, 1], q_model=der.QModelConstQ(-0.5), pqv_area=der.PQVArea4110())
    if "neighbour" in kinds:
        _inverters(net, [2], q_model=_q_of_u(1.02))
    return net


def drawn_kinds(seed):
    rng = np.random.default_rng(seed)
    return tuple(rng.choice(KINDS, rng.integers(2, 5), replace=False).tolist())


def settles_within_limits(net, outages=()):
    """The net is left where its controllers settle. An outage finds them there."""
    pp.runpp(net, run_control=True, numba=False, lightsim2grid=False)
    if not within_limits(net):
        return False
    for element, index in outages:
        after = copy.deepcopy(net)
        after[element].at[index, "in_service"] = False
        if not settles_within_limits(after):
            return False
    return True


def capped(net, power_mw):
    net = copy.deepcopy(net)
    net.sgen.loc[[0, 1], "p_mw"] = power_mw
    return net


def least_cost(net, prices, outages=()):
    """None if no steps clear the grid."""
    wind = net.sgen.p_mw.to_numpy()[:2]
    choices = {tuple(np.minimum(caps, wind)) for caps in itertools.product(CAPS_MW, repeat=2)}
    for cost, power_mw in sorted((float(prices @ (wind - power_mw)), power_mw) for power_mw in choices):
        if settles_within_limits(capped(net, power_mw), outages):
            return cost
    return None


def least_plan_cost(net, wind_mw, prices, command_price, hours):
    """By dynamic programming over the caps and the tap, which carries the past from step to step."""
    values, flows = {((RATED_MW, RATED_MW), net.trafo.tap_pos[0]): 0.0}, {}
    for wind in wind_mw:
        reached = {}
        for ((before, tap), total), caps in itertools.product(
            values.items(), itertools.product(CAPS_MW, repeat=2)
        ):
            power_mw = tuple(np.minimum(caps, wind))
            if (power_mw, tap) not in flows:
                own = capped(net, power_mw)
                own.trafo["tap_pos"] = tap
                flows[power_mw, tap] = settles_within_limits(own), own.trafo.tap_pos[0]
            holds, end = flows[power_mw, tap]
            cost = hours * prices @ (wind - power_mw) + command_price * np.not_equal(before, caps).sum()
            if holds:
                reached[caps, end] = min(total + cost, reached.get((caps, end), np.inf))
        values = reached
    return min(values.values(), default=None)
