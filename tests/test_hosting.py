"""Hosting capacity on tiny grids, against bisection over `runpp`."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import gridstep
from grids import ENGINES, add_line, feeder, table, wind, within_limits
from gridstep.cli import main
from gridstep.grid.controls.parts import Change
from gridstep.jobs.solver import build_optimiser
from gridstep.verify.check import measure
from gridstep.verify.runpp import measure_all

BISECTED = 5e-3
"""MW: 12 halvings of 32 MW, and the tolerance of the limits."""


def roomy():
    return feeder((1.0, 1.5, 0.5), max_i_ka=0.3)


def by_bisection(net, bus, kind="generation", outages=(), tan_phi=0.0):
    net, low, high = copy.deepcopy(net), 0.0, 32.0
    element = "sgen" if kind == "generation" else "load"
    plant = getattr(pp, f"create_{element}")(net, bus, 0.0)
    for _ in range(12):
        net[element].loc[plant, ["p_mw", "q_mvar"]] = (middle := (low + high) / 2), tan_phi * middle
        low, high = (middle, high) if within_limits(net, outages) else (low, middle)
    return (low + high) / 2


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("kind", "limits"),
    [
        ("generation", ["line 0 max_loading_percent", "bus 4 max_vm_pu"]),
        ("load", ["line 0 max_loading_percent", "bus 4 min_vm_pu"]),
    ],
)
def test_each_bus_takes_what_bisection_finds(kind, limits, engine):
    net = roomy()
    net.bus.loc[4, "min_vm_pu"] = 0.98
    before = copy.deepcopy(net.sgen)
    found = gridstep.hosting_capacity(net, [2, 4], kind, engine=engine)
    assert found.bus.tolist() == [2, 4]
    assert found.capacity_mw.tolist() == pytest.approx(
        [by_bisection(net, b, kind) for b in (2, 4)], abs=BISECTED
    )
    assert found.limit.tolist() == limits
    assert net.sgen.equals(before)


def test_a_plant_that_absorbs_reactive_power_may_be_larger():
    found = gridstep.hosting_capacity(roomy(), 4, cos_phi=-0.95).capacity_mw[0]
    assert found == pytest.approx(by_bisection(roomy(), 4, tan_phi=-np.tan(np.arccos(0.95))), abs=BISECTED)


@pytest.mark.long
def test_an_outage_ends_it_sooner():
    net = roomy()
    add_line(net, 1, 4, max_i_ka=0.3)
    outages = [("line", 0), ("line", 3)]
    found = gridstep.hosting_capacity(net, [4], contingencies=outages).iloc[0]
    assert found.capacity_mw == pytest.approx(by_bisection(net, 4, outages=outages), abs=BISECTED)
    assert found.limit == "bus 4 max_vm_pu without line 3"


def test_a_tap_and_curtailment_make_room():
    net = roomy()
    found = gridstep.hosting_capacity(net, [4], controls=table(("trafo", 0), wind(net).iloc[[1]])).iloc[0]
    net.trafo["tap_pos"], net.sgen.loc[1, ["p_mw", "q_mvar"]] = 2, 0.0
    assert found.capacity_mw == pytest.approx(by_bisection(net, 4), abs=BISECTED)
    assert found.others_curtailed_mw == pytest.approx(1.5)


@pytest.mark.parametrize("controls", [None, table(("load", 0))])
def test_a_congested_grid_says_so(controls):
    found = gridstep.hosting_capacity(feeder(), [2, 4], controls=controls)
    assert found.capacity_mw.tolist() == [0, 0]
    assert set(found.status) == {"congested"}
    assert found.message[0].startswith("The grid is congested already: bus 4 at")


def holds_with_load(net, bus, mw, outages=()):
    pp.create_load(net := copy.deepcopy(net), bus, mw)
    return within_limits(net, outages)


@pytest.mark.parametrize("outages", [(), pytest.param([("line", 3)], marks=pytest.mark.long)])
def test_a_load_that_cures_an_overvoltage_has_a_least_and_a_greatest_size(outages):
    net = feeder()
    add_line(net, 1, 2)
    net.line.loc[3, "length_km"] = 40.0
    found = gridstep.hosting_capacity(net, [0, 4], "load", contingencies=outages or None)
    assert found.status.tolist() == ["congested", "solved"]
    assert (found.capacity_mw[0], np.isnan(found.at_least_mw[0])) == (0, True)
    least, most = found.at_least_mw[1], found.capacity_mw[1]
    sizes = 0.995 * least, least, most, 1.005 * most
    assert [holds_with_load(net, 4, mw, outages) for mw in sizes] == [False, True, True, False]


def test_over_time_a_plant_must_clear_each_congested_step():
    net, profiles = feeder(), pd.DataFrame({"sgen.2.p_mw": [0.0, 4.0]})
    least = gridstep.hosting_capacity(net, 4, "load").at_least_mw[0]
    found = gridstep.hosting_capacity(net, 4, "load", profiles=profiles, shape=[1, 0.5]).iloc[0]
    assert (found.status, found.time_step) == ("solved", 0)
    assert found.at_least_mw == pytest.approx(2 * least)
    found = gridstep.hosting_capacity(net, 4, "load", profiles=profiles, shape=[1, 0.01]).iloc[0]
    assert (found.status, found.capacity_mw, found.time_step) == ("congested", 0, 1)


@pytest.mark.parametrize("controls", [None, table(("trafo", 0))])
def test_a_bus_that_the_time_limit_leaves_out_has_no_figure(controls):
    found = gridstep.hosting_capacity(roomy(), [2, 4], controls=controls, time_limit=0)
    assert found.capacity_mw.isna().all()
    assert set(found.status) == {"failed"}
    assert "time limit" in found.message[0]
    timed, free = (
        gridstep.hosting_capacity(roomy(), [2, 4], controls=controls, time_limit=s) for s in (99, None)
    )
    assert timed.capacity_mw.tolist() == pytest.approx(free.capacity_mw.tolist())


def test_the_slack_has_no_limit_but_its_own_and_a_dead_bus_has_no_figure():
    net = roomy()
    dead = pp.create_bus(net, 20.0)
    found = gridstep.hosting_capacity(net).set_index("bus")
    assert found.capacity_mw[0] == np.inf
    assert (found.status[dead], np.isnan(found.capacity_mw[dead])) == ("unsupplied", True)
    net.ext_grid["min_p_mw"] = -5.0
    assert within_limits(net)
    limited = gridstep.hosting_capacity(net, 0).iloc[0]
    assert limited.capacity_mw == pytest.approx(5.0 + net.res_ext_grid.p_mw[0], abs=1e-4)
    assert limited.limit == "ext_grid 0 min_p_mw"


@pytest.mark.parametrize("outages", [(), pytest.param([("line", 0), ("line", 3)], marks=pytest.mark.long)])
def test_without_any_other_limit_voltage_collapse_ends_it(outages):
    net = feeder((1.0, 1.5, 0.5), max_i_ka=99.0)
    add_line(net, 1, 4, max_i_ka=99.0)
    net.bus["min_vm_pu"], net.trafo["max_loading_percent"] = 0.1, 1e4
    found = gridstep.hosting_capacity(net, 4, "load", contingencies=outages or None).iloc[0]
    assert (found.status, found.limit) == ("solved", "the power flow diverges")
    plant = pp.create_load(net, 4, found.capacity_mw)
    assert within_limits(net, outages)
    net.load.loc[plant, "p_mw"] *= 1.02
    assert not within_limits(net, outages)


@pytest.mark.long
def test_a_plant_that_may_lose_energy_may_be_larger():
    net, shape, fed = roomy(), np.array([0.2, 1.0, 0.0, 0.7, 0.9]), [1.0, 0.5, 1.0, 3.0, 2.0]
    rooms = []
    for p_mw in fed:
        net.sgen.loc[1, "p_mw"] = p_mw
        rooms.append(by_bisection(net, 4))
    profiles = pd.DataFrame({"sgen.1.p_mw": fed})
    for percent in (0, 3, 20):
        expected = brentq(
            lambda mw: np.maximum(mw * shape - rooms, 0).sum() - percent / 100 * mw * shape.sum() - 1e-9,  # noqa: B023
            0.1,
            100,
        )
        found = gridstep.hosting_capacity(
            net, 4, profiles=profiles, shape=shape, max_curtailed_percent=percent
        )
        assert found.capacity_mw[0] == pytest.approx(expected, abs=2 * BISECTED)
        assert found.curtailed_percent[0] == pytest.approx(percent, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"buses": [4, 99]}, "bus 99, buses: is not in the grid"),
        ({"kind": "wind"}, "kind: 'wind' is none of generation, load"),
        ({"sharing": "pro-rata"}, "sharing: is no option of a hosting study"),
        ({"time_limit": -1}, "time_limit: -1 is not a number"),
        ({"cos_phi": 0}, "cos_phi: 0 is not a power factor"),
        ({"max_curtailed_percent": 3}, "needs profiles and a shape"),
        ({"profiles": pd.DataFrame({"sgen.1.p_mw": [1, 2]}), "shape": [1]}, "has 1 values for 2 time steps"),
        ({"profiles": pd.DataFrame({"sgen.1.p_mw": [1, 2]}), "shape": [1, None]}, "time step 1 has nan"),
    ],
)
def test_bad_input_is_named(arguments, text):
    with pytest.raises(gridstep.InputError, match=text):
        gridstep.hosting_capacity(roomy(), **arguments)


def test_copies_side_by_side_give_what_each_gives_alone():
    net = roomy()
    far = pp.create_bus(net, 20.0, index=40)
    pp.create_switch(net, 4, far, "b")
    pp.create_switch(net, 1, add_line(net, 1, far, index=17), "l", closed=False)
    net.ext_grid["max_p_mw"] = 9.0
    watchlist = build_optimiser(net, table()).model.watchlist
    variants = [
        [Change("sgen", "p_mw", np.array([i]), np.array([mw]))]
        for i, mw in ((0, 3), (2, 1e4), (1, 5), (2, 2))
    ]
    expected = [measure(net, changes, watchlist) for changes in variants]
    assert np.isnan(expected[1]).all()
    np.testing.assert_allclose(measure_all(net, variants, watchlist), expected, atol=1e-6)


@pytest.mark.long
def test_the_command_and_its_report(tmp_path, capsys):
    net = roomy()
    net.bus.loc[4, "name"] = "<b>end</b>"
    pp.to_json(net, tmp_path / "grid.json")
    files = ["--out", str(tmp_path / "room.csv"), "--report", str(tmp_path / "room.html")]
    for options in (["--json", "--buses", "4"], files):
        with pytest.raises(SystemExit, match="0"):
            main(["hosting", str(tmp_path / "grid.json"), *options])
    printed, summary = capsys.readouterr().out.split("\n", 1)
    assert json.loads(printed)["buses"][0]["capacity_mw"] == pytest.approx(by_bisection(net, 4), abs=BISECTED)
    assert "bus 4 max_vm_pu" in summary
    assert "bus 4 max_vm_pu" in (tmp_path / "room.csv").read_text()
    page = (tmp_path / "room.html").read_text()
    assert page.count('class="bus room shade') >= 5 + 4  # the buses, and the legend
    assert "&lt;b&gt;end" in page
    assert "<b>end" not in page
