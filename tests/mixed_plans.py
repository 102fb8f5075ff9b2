"""A tiny grid with every feature of a plan, and its right cost by dynamic programming over `runpp`.

Bus 2 hangs on the station by two cables and bus 3 by one, with an open tie between the two buses. Each has
a farm. No gridstep code is used.
"""

import itertools
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from grids import add_line, empty_net
from switch_grids import loop_count, unsupplied

HOURS, RATED_MW, CAPS_MW, TAPS = 0.5, 8.0, (0.0, 4.0, 8.0), (0, 1)
WIND_MW = (3.0, 7.0)
SWITCHED, OUTAGES = (1, 2, 3), (0, 2)
TEMPORARY_PERCENT = 135.0
FEATURES = (
    "commands",
    "budgets",
    "tap",
    "switches",
    "radial",
    "max_switchings",
    "n-1",
    "curative",
    "sharing",
)


def grid(heavy_load=False):
    net = empty_net()
    pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.025)
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": 0, "tap_max": 1, "tap_pos": 0}
    taps |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "max_loading_percent": 100.0}
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 30, 0.2, **taps)
    for start, end, km, max_i_ka in (
        (1, 2, 3.0, 0.3),
        (1, 2, 4.0, 0.15),
        (1, 3, 11.0, 0.25),
        (2, 3, 2.0, 0.2),
    ):
        add_line(net, start, end, km, max_i_ka)
    net.line.loc[3, "in_service"] = False
    pp.create_loads(net, [2, 3], [0.5, 10.5 if heavy_load else 0.4], 0.1)
    pp.create_sgens(net, [2, 3], 1.0, sn_mva=RATED_MW)
    return net


@cache
def _flow(heavy_load, closed, outage, tap, power_mw):
    """The unsupplied buses, the loops, whether the voltages hold, and the highest loading."""
    net = _kept_grid(heavy_load)
    net.line["in_service"] = [True, *closed]
    if outage is not None:
        net.line.loc[outage, "in_service"] = False
    net.trafo["tap_pos"], net.sgen["p_mw"] = tap, power_mw
    pp.runpp(net)
    vm = net.res_bus.vm_pu.dropna()[1:]
    loading = np.nanmax([*net.res_line.loading_percent, *net.res_trafo.loading_percent])
    return frozenset(unsupplied(net)), loop_count(net), vm.between(0.95 - 1e-6, 1.05 + 1e-6).all(), loading


_kept_grid = cache(grid)


@dataclass
class Mix:
    """Drawn from a seed: at least three of the `FEATURES`."""

    seed: int
    steps: int = 5
    features: set = field(default_factory=set)

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        needs = {"radial": "switches", "max_switchings": "switches", "curative": "n-1"}
        while len(self.features) < 3:
            self.features = {name for name in FEATURES if rng.random() < 0.45}
            self.features |= {needs[name] for name in self.features & needs.keys()}
        has = self.features.__contains__
        self.wind_mw = rng.choice(WIND_MW, (self.steps, 2), p=[0.35, 0.65])
        self.heavy_load = rng.random() < 0.2
        self.prices = rng.uniform(0.5, 2.0, 2).round(2)
        self.command_price = round(rng.uniform(0.2, 2.0), 2) * has("commands")
        self.tap_price, self.switch_price = rng.uniform(0.05, 1.5, 2).round(2)
        self.budget = int(rng.integers(1, 3)) if has("budgets") else None
        self.max_switchings = int(rng.integers(1, 3)) if has("max_switchings") else None
        self.curative = (rng.permutation([True, rng.random() < 0.5]) & has("curative")).tolist()
        self.sharing = str(rng.choice(["pro-rata", "last-in"])) if has("sharing") else None
        self.outages = OUTAGES if has("n-1") else ()

    def arguments(self):
        """Those of `solve_series`, but for the folder."""
        has = self.features.__contains__
        farms = {"steps": "0/50/100", "price_per_command": self.command_price, "curative": self.curative}
        rows = [pd.DataFrame({"element": "sgen", "index": [0, 1], "price": self.prices, **farms})]
        rows += [pd.DataFrame({"element": ["trafo"], "index": 0, "price": self.tap_price})] * has("tap")
        rows += [pd.DataFrame({"element": "line", "index": SWITCHED, "price": self.switch_price})] * has(
            "switches"
        )
        return {
            "net": grid(self.heavy_load),
            "controls": pd.concat(rows).assign(max_moves_per_day=self.budget),
            "profiles": pd.DataFrame(self.wind_mw, columns=["sgen 0", "sgen 1"]),
            "step_minutes": 60 * HOURS,
            "horizon": self.steps,
            "contingencies": [("line", line) for line in self.outages] or None,
            "outage_limits": {"temporary_loading_percent": TEMPORARY_PERCENT} if has("curative") else None,
            "radial": has("radial"),
            "max_switchings": self.max_switchings,
            "sharing": self.sharing,
            "check": "all",
        }

    def _allowed(self, closed):
        def look(closed, outage):
            return _flow(self.heavy_load, closed, outage, 0, (3.0, 3.0))

        given = (True, True, False)
        if look(closed, None)[0] or ("radial" in self.features and look(closed, None)[1]):
            return False
        # The net as given has a loop, so whoever asks for a radial one gives up its reserve.
        return "radial" in self.features or all(look(closed, o)[0] <= look(given, o)[0] for o in self.outages)

    def _follows_the_rule(self, caps, wind):
        if self.sharing is None:
            return True
        path = [(cap, cap) for cap in CAPS_MW]
        if self.sharing == "last-in":
            path = [(RATED_MW, cap) for cap in CAPS_MW] + [(cap, 0.0) for cap in CAPS_MW]
        return any((np.minimum(caps, wind) == np.minimum(on_path, wind)).all() for on_path in path)

    def clears(self, closed, tap, caps, wind):
        def holds(outage, caps):
            _, _, voltages_hold, loading = _flow(
                self.heavy_load, closed, outage, tap, tuple(np.minimum(caps, wind))
            )
            return voltages_hold and loading <= 100.001, loading

        cures = [CAPS_MW if curative else [cap] for curative, cap in zip(self.curative, caps, strict=True)]
        return holds(None, caps)[0] and all(
            (not any(self.curative) or holds(outage, caps)[1] <= TEMPORARY_PERCENT + 1e-3)
            and any(holds(outage, cure)[0] for cure in itertools.product(*cures))
            for outage in self.outages
        )

    def best(self):
        """The fewest steps that are not cleared and, if there are none, the least cost."""
        topologies = [(True, True, False)]
        if "switches" in self.features:
            topologies = [c for c in itertools.product((True, False), repeat=3) if self._allowed(c)]
        states = list(
            itertools.product(topologies, TAPS if "tap" in self.features else [0], CAPS_MW, CAPS_MW)
        )
        prices = [*[self.switch_price] * 3, self.tap_price, self.command_price, self.command_price]
        values = {((True, True, False, 0, RATED_MW, RATED_MW), (0,) * 6): (0, 0.0)}
        for wind in self.wind_mw:
            reached = {}
            for closed, tap, *caps in states:
                if not self._follows_the_rule(caps, wind):
                    continue
                broken, now = not self.clears(closed, tap, caps, wind), (*closed, tap, *caps)
                cost = HOURS * self.prices @ (wind - np.minimum(caps, wind))
                for (before, used), (count, total) in values.items():
                    moves = [int(a != b) for a, b in zip(before, now, strict=True)]
                    used = tuple((u + m) * bool(self.budget) for u, m in zip(used, moves, strict=True))
                    if max(used) <= (self.budget or 0) and sum(moves[:3]) <= (self.max_switchings or 3):
                        value = (
                            count + broken,
                            total + cost + sum(map(float.__mul__, map(float, prices), map(float, moves))),
                        )
                        reached[now, used] = min(value, reached.get((now, used), value))
            values = reached
        return min(values.values(), default=None)
