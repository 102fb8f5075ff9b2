"""Where buses are put, and how large grids are kept small."""

import json

import numpy as np
import pandapower as pp
import pytest
from scipy.spatial.distance import pdist

from grids import add_line, empty_net, feeder
from gridstep.report.drawing import Mark, draw
from gridstep.report.layout import spread
from gridstep.report.topology import Topology


def lattice(side):
    at = np.arange(side * side).reshape(side, side)
    pairs = ((at[:, :-1], at[:, 1:]), (at[:-1], at[1:]))
    return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


def gaps(places):
    return pdist(np.column_stack([places.real, places.imag]))


def test_a_lattice_comes_out_as_one():
    places = spread(100, lattice(10))
    true = np.array([complex(x, y) for x in range(10) for y in range(10)])
    assert np.corrcoef(gaps(places), gaps(true))[0, 1] > 0.99
    assert (places == spread(100, lattice(10))).all()


@pytest.mark.parametrize(
    ("count", "ends"),
    [(2, [(0, 1)]), (3, []), (12, [(0, i) for i in range(1, 12)]), (6, [(0, 1), (0, 1), (2, 2), (3, 4)])],
    ids=["pair", "no branches", "star", "islands"],
)
def test_no_bus_hides_another(count, ends):
    assert gaps(spread(count, np.array(ends, int).reshape(-1, 2))).min() > 0.2


def located(net, points):
    net.bus["geo"] = [
        json.dumps({"type": "Point", "coordinates": p}) if isinstance(p, list) else p for p in points
    ]
    return Topology(net)


def test_geodata_keeps_true_shape_and_fills_gaps():
    topology = located(feeder(), [[10, 60], [10.2, 60], [10.2, 60.1], None, "not JSON"])
    a, b, c, *others = topology.places
    assert (c - b) / (b - a) == pytest.approx(1j, abs=0.01)  # at 60 degrees north, both are 11 km
    assert all(0 < abs(place - c) < 0.1 * abs(c - b) for place in others)


@pytest.mark.parametrize("points", [[[1, 1]] * 5, [[0, 0], [1, 1], None, None, None]])
def test_useless_geodata_gives_way_to_the_layout(points):
    assert gaps(located(feeder(), points).places).min() > 0.2


def test_distances_follow_closed_branches():
    net = feeder()
    shortcut = add_line(net, 1, 4, km=1.0)
    assert Topology(net).distances() == pytest.approx([0, 0, 4, 5, 1], abs=1e-6)
    pp.create_switch(net, 4, shortcut, "l", closed=False)
    assert Topology(net).distances() == pytest.approx([0, 0, 4, 8, 12], abs=1e-6)


def test_ten_thousand_buses_make_few_shapes_and_lose_no_violation():
    net, ends = empty_net(), lattice(100)
    pp.create_ext_grid(net, pp.create_buses(net, 10_000, 20.0)[0])
    pp.create_lines_from_parameters(net, *ends.T, 1.0, 0.1, 0.1, 0.0, 1.0)
    marks = {("bus", i): Mark("high" if i < 3000 else "ok", f"bus {i}") for i in range(10_000)}
    shapes = draw(Topology(net), marks).shapes
    assert len(shapes) < 1000
    assert sum(len(shape.path) for shape in shapes) < 800_000
    assert sum(shape.path.count("M") for shape in shapes if shape.style == "bus high") == 3000
    assert shapes[-1].title == "bus 0"
