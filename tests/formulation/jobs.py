"""Redispatch, losses and generator costs on tiny grids, and their optima by `runpp` and SciPy alone."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.optimize import minimize

from grids import STEPS, add_line, empty_net, feeder, run_power_flow, table, wind

_KEPT = 1e-6


def losses_mw(net):
    return sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo"))


def generator_costs(net):
    total = 0.0
    for row in net.poly_cost.to_dict("records"):
        p, q = net[f"res_{row['et']}"].loc[row["element"], ["p_mw", "q_mvar"]]
        active = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2", "cp3_eur_per_mw3", "cp4_eur_per_mw4")
        total += sum(np.nan_to_num(row.get(name, 0.0)) * p**power for power, name in enumerate(active))
        total += row["cq1_eur_per_mvar"] * q + row["cq2_eur_per_mvar2"] * q**2
    for row in net.pwl_cost.itertuples():
        p = net[f"res_{row.et}"].p_mw[row.element]
        total += sum(slope * (np.clip(p, start, end) - start) for start, end, slope in row.points)
    return total


@dataclass
class Knob:
    """A cell of the net, and its `levels` or else its `bounds`. Values and prices count after `scaling`."""

    element: str
    index: int
    column: str
    levels: tuple = ()
    bounds: tuple = ()
    down: float = 0.0
    up: float = 0.0

    def _scaling(self, net):
        return net[self.element].scaling[self.index] if self.column == "p_mw" else 1.0

    def read(self, net):
        return net[self.element].at[self.index, self.column] * self._scaling(net)

    def write(self, net, value):
        net[self.element].at[self.index, self.column] = value / self._scaling(net)


@dataclass
class Job:
    """`controls` and `options` are gridstep's input, and `knobs` say the same to the brute force."""

    net: object
    controls: pd.DataFrame
    knobs: list
    options: dict = field(default_factory=dict)
    grid_costs: Callable | None = None

    def moves(self, net):
        return np.array([knob.read(net) - knob.read(self.net) for knob in self.knobs])

    def imbalance_mw(self, net):
        signs = [(k.column == "p_mw") * (-1 if k.element == "load" else 1) for k in self.knobs]
        return self.moves(net) @ signs

    def cost_and_margins(self, net):
        """By `runpp`. No margin is negative if every limit holds."""
        margins = []
        limits = self.options.get("outage_limits") or {}
        for element, index in self.options.get("contingencies", ()):
            net[element].at[index, "in_service"] = False
            margins += _margins(net, limits)
            net[element].at[index, "in_service"] = True
        margins += _margins(net, {})
        cost = sum(
            max(k.up * move, -k.down * move) for k, move in zip(self.knobs, self.moves(net), strict=True)
        )
        cost += self.options.get("loss_price", 0.0) * losses_mw(net)
        return cost + (self.grid_costs(net) if self.grid_costs else 0.0), np.concatenate(margins)

    @cached_property
    def optimum(self):
        net, stepwise = copy.deepcopy(self.net), [knob for knob in self.knobs if knob.levels]
        costs = []
        for levels in itertools.product(*(knob.levels for knob in stepwise)):
            for knob, level in zip(stepwise, levels, strict=True):
                knob.write(net, level)
            costs.append(self._least_cost(net, [knob for knob in self.knobs if knob.bounds]))
        return min(costs)

    def _least_cost(self, net, knobs):
        """Over the continuous knobs, each from 0 to 1."""

        def write(shares):
            for knob, share in zip(knobs, shares, strict=True):
                knob.write(net, knob.bounds[0] + share * np.ptp(knob.bounds))

        @cache
        def flow(*shares):
            write(shares)
            return self.cost_and_margins(net)

        def imbalance(shares):
            write(shares)
            return self.imbalance_mw(net) if self.options.get("balanced") else 0.0

        shares = np.full(len(knobs), 0.5)
        if knobs:
            scale = max(abs(flow(*shares)[0]), 1.0)
            constraints = [{"type": "ineq", "fun": lambda x: flow(*x)[1]}]
            constraints += [{"type": "eq", "fun": imbalance}] * self.options.get("balanced", False)
            shares = minimize(
                lambda x: flow(*x)[0] / scale,
                shares,
                method="SLSQP",
                bounds=[(0, 1)] * len(knobs),
                constraints=constraints,
                options={"eps": 1e-5, "ftol": 1e-8, "maxiter": 15},
            ).x
        if abs(imbalance(shares)) > _KEPT:
            return np.inf
        cost, margins = flow(*shares)
        return cost if margins.min() > -_KEPT else np.inf


def _margins(net, limits):
    assert run_power_flow(net, init_vm_pu=1.0, tolerance_mva=1e-10)
    vm, q_mvar = net.res_bus.vm_pu, net.res_gen.q_mvar
    return [
        net.gen.max_q_mvar - q_mvar,
        q_mvar - net.gen.min_q_mvar,
        limits.get("max_vm_pu", net.bus.max_vm_pu) - vm,
        vm - limits.get("min_vm_pu", net.bus.min_vm_pu),
        *(
            (limits.get("max_loading_percent", 100.0) - net[f"res_{kind}"].loading_percent.fillna(0)) / 100
            for kind in ("line", "trafo")
        ),
    ]


JOBS = {}
"""By name, a function from a seed to a `Job`."""


def job(make):
    JOBS[make.__name__] = cache(lambda seed: make(np.random.default_rng(seed)))
    return make


def _steps(net, element, index, percents, ceiling_mw=0.0, **prices):
    unit = net[element].loc[index]
    present = unit.p_mw * unit.scaling
    levels = {present, *(min(percent / 100 * unit.sn_mva, max(present, ceiling_mw)) for percent in percents)}
    return Knob(element, index, "p_mw", tuple(sorted(levels)), **prices)


def _tap(price=0.0, positions=range(-2, 3)):
    return Knob("trafo", 0, "tap_pos", tuple(positions), down=price, up=price)


def _weak_feeder(random):
    """Undervoltage, with two plants that run low. The second is scaled, and its ceiling is the net's."""
    net = feeder((1.0, 1.0))
    net.load["p_mw"], net.load["q_mvar"] = random.uniform(13, 14.5, 2), 3.0
    net.line["max_i_ka"] = 2.0
    net.sgen = net.sgen.assign(q_mvar=0.0, sn_mva=10.0, scaling=[1.0, 0.5], max_p_mw=[np.nan, 5.5])
    return net


@job
def raising_in_steps(random):
    net, up = _weak_feeder(random), random.uniform(1, 3, 2)
    controls = wind(net).assign(price_up=up, max_p_mw=[10.0, None])
    ceilings = 10.0, 5.5
    return Job(
        net,
        controls,
        [_steps(net, "sgen", i, (0, 30, 60, 100), ceilings[i], down=1, up=up[i]) for i in (0, 1)],
    )


@job
def raising_or_shedding(random):
    net, up = _weak_feeder(random), random.uniform(1, 3, 2)
    rows = (
        ("sgen", 0, {"steps": "0/50/100", "price_up": up[0], "max_p_mw": 10.0}),
        ("sgen", 1, {"price_up": up[1]}),
        ("load", 1, {"price": 4.0}),
    )
    net.load.loc[1, "q_mvar"] = 0.0
    knobs = [
        _steps(net, "sgen", 0, (0, 50, 100), 10.0, down=1, up=up[0]),
        Knob("sgen", 1, "p_mw", bounds=(0.5, 5.5), up=up[1]),
        Knob("load", 1, "p_mw", bounds=(0.0, net.load.p_mw[1]), down=4.0),
    ]
    return Job(net, table(*rows), knobs)


def _windy_feeder(random):
    """Overvoltage, and two idle plants: one at the station and a cheaper one along the cable."""
    net = feeder((9.0, 9.0))
    net.sgen = net.sgen.assign(p_mw=random.uniform(11, 13, 2), q_mvar=0.0, sn_mva=15.0)
    net.line["max_i_ka"] = 1.0
    pp.create_sgens(net, [1, 2], 0.0, sn_mva=[15.0, 6.0], name=["station", "cable"])
    return net


@job
def balanced(random):
    net, down = _windy_feeder(random), random.uniform(1, 2, 2)
    rows = (
        wind(net, "0/50/100").head(2).assign(price=down),
        ("sgen", 2, {"price_up": 3.0, "max_p_mw": 15.0}),
        ("sgen", 3, {"price_up": 2.0, "max_p_mw": 6.0}),
    )
    knobs = [
        *(_steps(net, "sgen", i, (0, 50, 100), down=down[i]) for i in (0, 1)),
        Knob("sgen", 2, "p_mw", bounds=(0.0, 15.0), up=3.0),
        Knob("sgen", 3, "p_mw", bounds=(0.0, 6.0), up=2.0),
    ]
    return Job(net, table(*rows), knobs, {"balanced": True})


@job
def balanced_in_steps(random):
    """Only some combinations of steps balance at all."""
    net, down = _windy_feeder(random), random.uniform(1, 2, 2)
    net.sgen["p_mw"], net.sgen["sn_mva"] = [12.0, 12.0, 0.0, 0.0], [12.0, 12.0, 12.0, 6.0]
    percents, ceilings, up = (
        (0, 25, 50, 75, 100),
        (0.0, 0.0, 12.0, 6.0),
        (0.0, 0.0, 3.0, random.uniform(1, 2)),
    )
    controls = wind(net, "0/25/50/75/100").assign(price=[*down, 1, 1], price_up=[None, None, *up[2:]])
    net.sgen["max_p_mw"] = net.sgen["sn_mva"]
    knobs = [
        _steps(net, "sgen", i, percents, ceilings[i], down=controls.price[i], up=up[i]) for i in range(4)
    ]
    return Job(net, controls, knobs, {"balanced": True})


def _loaded_feeder(random):
    """No limit is broken. A capacitor bank stands at the far end."""
    net = feeder((0.5, 0.5), max_vm_pu=1.03)
    net.load["p_mw"], net.load["q_mvar"] = random.uniform(3, 4, 2), random.uniform(1.5, 2.5, 2)
    pp.create_shunt(net, 3, -1.2, step=0, max_step=4)
    return net


@job
def volt_var(random):
    net, price = _loaded_feeder(random), random.uniform(0.01, 0.1)
    knobs = [_tap(price), Knob("shunt", 0, "step", tuple(range(5)), down=price, up=price)]
    return Job(net, table(("trafo", 0), ("shunt", 0)).assign(price=price), knobs, {"loss_price": 60.0})


@job
def volt_var_with_an_inverter(random):
    net = _loaded_feeder(random)
    net.sgen["q_mvar"] = 0.0
    rows = ("shunt", 0, {"price": 0.2}), ("sgen", 0, {"min_q_mvar": -4.0, "max_q_mvar": 4.0, "price": 100.0})
    knobs = [Knob("shunt", 0, "step", tuple(range(5)), up=0.2), Knob("sgen", 0, "q_mvar", bounds=(-4.0, 4.0))]
    return Job(net, table(*rows), knobs, {"loss_price": 60.0})


@job
def curtailment_and_losses(random):
    net = feeder(random.uniform(5, 8, 3))
    net.sgen["q_mvar"] = 0.0
    knobs = [_steps(net, "sgen", i, (0, 30, 60, 100), down=1.0) for i in range(3)]
    return Job(net, wind(net, STEPS), knobs, {"loss_price": random.uniform(5, 25)})


def _market(random):
    """A dear grid, a cheap plant behind two thin lines, and a town with a plant of its own."""
    net = empty_net()
    top = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    station, far = pp.create_buses(net, 2, 20.0, min_vm_pu=0.97, max_vm_pu=1.04)
    pp.create_ext_grid(net, top, 1.02)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -1, "tap_max": 1, "tap_pos": 0}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "max_loading_percent": 100.0}
    pp.create_transformer_from_parameters(net, top, station, 40, 110, 20, 0.3, 12, 30, 0.1, **taps)
    for km in (9.0, 12.0):
        add_line(net, station, far, km, max_i_ka=0.2)
    pp.create_load(net, station, random.uniform(20, 24), 4.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 14.0, "min_q_mvar": -1.5, "max_q_mvar": 1.5}
    pp.create_gen(net, far, 2.0, 1.02, controllable=True, name="plant", **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0, cp2_eur_per_mw2=0.2)
    return net, [Knob("gen", 0, "p_mw", bounds=(0.0, 14.0)), Knob("gen", 0, "vm_pu", bounds=(0.97, 1.04))]


@job
def costs_with_taps(random):
    net, knobs = _market(random)
    pp.create_poly_cost(net, 0, "gen", random.uniform(15, 25), cp2_eur_per_mw2=0.3, cp0_eur=40.0)
    controls = table(("trafo", 0, {"price": 0.5}))
    return Job(net, controls, [*knobs, _tap(0.5, (-1, 0, 1))], grid_costs=generator_costs)


@job
def costs_with_steps_and_outages(random):
    """The farm competes with the plant for the lines, and curtailing it is paid for."""
    net, knobs = _market(random)
    pp.create_poly_cost(net, 0, "gen", 20.0)
    pp.create_sgen(net, 2, random.uniform(8.5, 10), sn_mva=10.0, name="farm")
    options = {
        "contingencies": [("line", 0)],
        "outage_limits": {"max_loading_percent": 110.0, "max_vm_pu": 1.07},
    }
    controls = table(("sgen", 0, {"steps": "0/60/100", "price": 5.0}))
    knobs.append(_steps(net, "sgen", 0, (0, 60, 100), down=5.0))
    return Job(net, controls, knobs, options, generator_costs)


@job
def piecewise_linear_costs_with_a_shunt(random):
    net, knobs = _market(random)
    kink = random.uniform(3, 5)
    pp.create_pwl_cost(net, 0, "gen", [[0.0, kink, 15.0], [kink, 14.0, 52.0]])
    pp.create_shunt(net, 1, -2.0, step=0, max_step=2)
    knobs.append(Knob("shunt", 0, "step", (0, 1, 2), up=0.05))
    return Job(net, table(("shunt", 0, {"price": 0.05})), knobs, grid_costs=generator_costs)


@job
def quartic_costs_with_taps(random):
    net, knobs = _market(random)
    pp.create_poly_cost(net, 0, "gen", 20.0)
    net.poly_cost["cp3_eur_per_mw3"] = [0.0, random.uniform(0.1, 0.2)]
    net.poly_cost["cp4_eur_per_mw4"] = [0.0, 0.01]
    return Job(net, table(("trafo", 0)), [*knobs, _tap(0.0, (-1, 0, 1))], grid_costs=generator_costs)
