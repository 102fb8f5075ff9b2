"""Switching after an outage, and resupply, against brute force over both stages with `runpp`."""

import copy
import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import gridstep
from grids import ENGINES, add_line, empty_net, table, within_limits
from gridstep.cli import app
from switch_grids import loop_count, rows, unsupplied

CAPS_MW, RATED_MW, PRICES = (0.0, 4.0, 8.0), 8.0, np.array([1.0, 1.3])
GIVEN, OUTAGES = (True, True, False, False), (0, 1, 2)
SWITCH_PRICE = 100.0
"""So high that nothing is switched beforehand unless it has to be."""


def three_feeders(seed, by_lines=False):
    """Bus 1 feeds 2 and 3, 4 and 5, and 6. Lines 3 and 4 are sections, and 5 and 6 open ties from 3 and 2."""
    rng, net = np.random.default_rng(seed), empty_net()
    pp.create_buses(net, 7, 20.0, min_vm_pu=0.95, max_vm_pu=1.06)
    pp.create_ext_grid(net, 1, vm_pu=1.02)
    net.bus = net.bus.drop(0)
    for start, end in ((1, 2), (1, 4), (1, 6), (2, 3), (4, 5), (3, 5), (2, 6)):
        add_line(net, start, end, rng.uniform(1, 4), rng.choice([0.16, 0.24, 0.4]) + 0.08 * (start == 1))
    if by_lines:
        net.line.loc[3:, "in_service"] = GIVEN
    else:
        pp.create_switches(net, net.line.from_bus[3:], range(3, 7), "l", closed=GIVEN)
    pp.create_loads(net, range(2, 7), rng.uniform(0.3, rng.choice([2.0, 5.0]), 5), 0.2)
    pp.create_sgens(net, [3, 5], rng.uniform(3.0, 8.0, 2), sn_mva=RATED_MW)
    return net


@dataclass
class Drawn:
    seed: int

    def __post_init__(self):
        rng = np.random.default_rng([self.seed, 1])
        self.by_lines, self.radial, self.resupply, *self.curative = (
            rng.random(5) < [0.4, 0.6, 0.8, 0.4, 0.4]
        ).tolist()
        self.most = rng.choice([None, None, 1, 2, 3])
        self.net = three_feeders(self.seed, self.by_lines)
        self._scratch, self.flow = copy.deepcopy(self.net), cache(self._flow)

    def arguments(self):
        farms = rows("sgen", [0, 1], steps="0/50/100", price=PRICES, curative=self.curative)
        switches = rows(*(("line", range(3, 7)) if self.by_lines else ("switch", range(4))))
        return {
            "controls": table(farms, switches.assign(price=SWITCH_PRICE, curative=True)),
            "contingencies": [("line", line) for line in OUTAGES],
            "radial": self.radial,
            "resupply": self.resupply,
            "max_curative_actions": self.most,
            "max_switchings": 0,
        }

    def _flow(self, outage, closed, power_mw):
        net = self._scratch
        net.line["in_service"] = [line != outage for line in range(3)] + list(
            closed if self.by_lines else [True] * 4
        )
        net.switch["closed"], net.sgen["p_mw"] = np.array(closed)[: len(net.switch)], power_mw
        return within_limits(net) and not (self.radial and loop_count(net)), frozenset(unsupplied(net))

    def dark_mw(self, dark):
        return self.net.load.p_mw[self.net.load.bus.isin(dark)].sum()

    def least_dark_mw(self, outage, power_mw, wind):
        """None if nothing keeps the limits."""
        levels = [
            set(np.minimum(CAPS_MW, w)) if free else [p]
            for free, p, w in zip(self.curative, power_mw, wind, strict=True)
        ]
        found = []
        for closed, cure in itertools.product(
            itertools.product((True, False), repeat=4), itertools.product(*levels)
        ):
            if np.not_equal((*closed, *cure), (*GIVEN, *power_mw)).sum() <= (self.most or 9):
                holds, dark = self.flow(outage, closed, cure)
                found += [self.dark_mw(dark)] * int(holds and dark <= self.flow(outage, GIVEN, power_mw)[1])
        return min(found, default=None)

    def secure_costs(self, wind):
        """By the caps that are secure."""
        costs = {}
        for caps in itertools.product(CAPS_MW, repeat=2):
            power_mw = tuple(np.minimum(caps, wind))
            dark_mw = (self.least_dark_mw(outage, power_mw, wind) for outage in OUTAGES)
            if self.flow(None, GIVEN, power_mw)[0] and all(
                mw == 0 if self.resupply else mw is not None for mw in dark_mw
            ):
                costs[caps] = PRICES @ (wind - power_mw)
        return costs


def seeds(everyday, count):
    return [pytest.param(seed, marks=[] if seed < everyday else pytest.mark.slow) for seed in range(count)]


def assert_optimal(drawn, **options):
    net, wind = drawn.net, drawn.net.sgen.p_mw.to_numpy()
    result, costs = gridstep.solve(net, **drawn.arguments(), **options), drawn.secure_costs(wind)
    assert result.status in (("solved", "uncongested") if costs else ("infeasible",)), result.message
    if costs:
        assert result.cost == pytest.approx(min(costs.values()), abs=1e-6)
    for outage, row in zip(OUTAGES, result.outages.to_dict("records"), strict=True):
        least_mw = drawn.least_dark_mw(outage, tuple(result.setpoints["p_mw"][:2]), wind)
        result.apply(after := copy.deepcopy(net), outage=("line", outage))
        after.line.at[outage, "in_service"] = False
        assert row["lost_load_mw"] == pytest.approx(drawn.dark_mw(unsupplied(after)))
        assert (result.playbook["outage"] == row["outage"]).sum() <= (drawn.most or 9)
        if least_mw is not None:
            assert within_limits(after)
            assert not drawn.resupply or row["lost_load_mw"] == pytest.approx(least_mw)


@pytest.mark.parametrize("seed", seeds(1, 40))
def test_the_cost_and_what_stays_dark_are_the_least(seed):
    assert_optimal(Drawn(seed))


@pytest.mark.parametrize("seed", seeds(1, 16))
def test_so_they_are_by_the_search_for_many_switches(monkeypatch, seed):
    monkeypatch.setattr("gridstep.jobs.switching.after_outage._LISTED_SWITCHES", 0)
    assert_optimal(Drawn(seed))


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
def test_on_each_engine(engine):
    assert_optimal(Drawn(4), engine=engine)


@pytest.mark.parametrize("seed", seeds(0, 10))
def test_a_plan_leaves_room_for_the_switching(tmp_path, seed):
    drawn, winds = Drawn(seed), np.array([[7.0, 7.5], [3.0, 7.5], [7.0, 7.5]])
    arguments, values = drawn.arguments(), {(RATED_MW, RATED_MW): 0.0}
    arguments["controls"].loc[:1, "price_per_command"] = 2.5
    for wind in winds:
        values = {
            caps: cost
            + min(total + 2.5 * np.not_equal(caps, before).sum() for before, total in values.items())
            for caps, cost in (drawn.secure_costs(wind) if values else {}).items()
        }
    profiles = pd.DataFrame(winds, columns=["sgen 0", "sgen 1"])
    plan = gridstep.solve_series(
        drawn.net, out=tmp_path, profiles=profiles, step_minutes=60, horizon=3, progress=False, **arguments
    )
    assert (plan.status == "infeasible") == (not values), plan.steps["message"].tolist()
    assert not values or plan.cost == pytest.approx(min(values.values()), abs=1e-6)


def test_a_section_is_opened_before_the_ties_close_and_the_report_says_so(tmp_path):
    net = three_feeders(0)
    net.sgen["p_mw"], net.load["p_mw"], net.line["max_i_ka"] = 0.0, [3.0, 3.0, 1.0, 1.0, 1.0], 0.19
    pp.to_json(net, str(tmp_path / "grid.json"))
    (tmp_path / "outage.csv").write_text("element,index\nline,0\n")
    flags = [
        "--switches",
        "--curative",
        "--radial",
        "--resupply",
        "--contingencies",
        str(tmp_path / "outage.csv"),
    ]
    files = ["--playbook", str(tmp_path / "playbook.csv"), "--report", str(tmp_path / "report.html")]
    ran = CliRunner().invoke(app, ["solve", str(tmp_path / "grid.json"), *flags, *files])
    assert ran.exit_code == 0, ran.output
    assert pd.read_csv(tmp_path / "playbook.csv")[["index", "position"]].to_numpy().tolist() == [
        [0, 0],
        [2, 1],
        [3, 1],
    ]
    assert "</bdi>: close" in (tmp_path / "report.html").read_text()


def test_a_hosted_plant_must_fit_after_the_resupply_too():
    net = three_feeders(0)
    net.sgen["p_mw"], net.load["p_mw"], net.line["max_i_ka"] = 0.0, 0.5, [0.4, 0.4, 0.15, 0.4, 0.4, 0.4, 0.4]
    asked = {
        "controls": rows("switch", [3], curative=True, price=1.0),
        "contingencies": [("line", 0)],
        "radial": True,
    }
    (capacity_mw,) = gridstep.hosting_capacity(net, [3], resupply=True, **asked)["capacity_mw"]
    net.line.at[0, "in_service"], net.switch.at[3, "closed"] = False, True
    for share in (1.0, 1.01):
        net.sgen.at[0, "p_mw"] = share * capacity_mw
        assert within_limits(net) == (share == 1)


@pytest.mark.parametrize(
    "option", [{"resupply": True}, {"max_curative_actions": 1}, {"max_curative_actions": -1}]
)
def test_an_option_that_nothing_could_follow_is_refused(option):
    with pytest.raises(gridstep.InputError, match=next(iter(option))):
        gridstep.solve(three_feeders(0), rows("switch", [3]), contingencies="lines", **option)
