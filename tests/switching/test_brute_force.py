"""Tiny grids, against brute force over all states and steps by `runpp`."""

from functools import cache

import pytest

import gridstep
from grids import ENGINES, applied, position_options, step_options, table, wind, within_limits
from gridstep.jobs.switching import choice
from switch_grids import brute_force, loop_count, losses_mw, mesh, open_ring, rows, two_busbars, unsupplied

HALVES = (0, 50, 100)


def _ring(price=0.0, switches=range(6), **options):
    net = open_ring()
    controls = table(wind(net, "0/50/100"), rows("switch", switches, price=price))
    return net, controls, [step_options(net, "sgen", i, HALVES) for i in (0, 1)], options


def _losses(**options):
    net = open_ring(feed_in_mw=(0.2, 3.0))
    return net, rows("switch", range(6)), [], {"loss_price": 50.0, **options}


def _taps():
    net = open_ring(feed_in_mw=(7.0, 3.0))
    controls = table(("trafo", 0, {"price": 0.02}), rows("switch", (0, 2, 3, 5), price=0.01))
    return net, controls, [position_options(net, "trafo", [0], 0.02)], {"radial": True, "loss_price": 1.0}


def _mesh(**options):
    net = mesh()
    return net, table(rows("line", range(5)), wind(net)), [step_options(net, "sgen", 0)], options


def _busbars(feed_in_mw=21.0, coupled=False, **options):
    net = two_busbars(feed_in_mw, coupled)
    controls = table(wind(net), rows("switch", range(3)), rows("line", [2]))
    return net, controls, [step_options(net, "sgen", 0)], options


CASES = {
    "closing the ring": _ring,
    "radial": lambda: _ring(radial=True),
    "operations too dear": lambda: _ring(price=3.0, radial=True),
    "one operation allowed": lambda: _ring(radial=True, max_switchings=1),
    "losses, meshed": _losses,
    "losses, radial": lambda: _losses(radial=True),
    "taps": _taps,
    "opening a line": _mesh,
    "a mesh made radial": lambda: _mesh(radial=True),
    "N-1": lambda: _mesh(contingencies=[("line", 1), ("line", 4)]),
    "coupler": _busbars,
    "coupler, radial": lambda: _busbars(coupled=True, radial=True),
    "iron losses": lambda: _busbars(2.0, loss_price=100.0),
}
EVERYDAY = ("radial",)


@cache
def _expected(case):
    net, controls, devices, options = CASES[case]()
    return brute_force(net, controls, devices, options.pop("contingencies", ()), **options)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("way", ["as it comes", "listed", "searched"])
@pytest.mark.parametrize(
    "case", [c if c in EVERYDAY else pytest.param(c, marks=pytest.mark.slow) for c in CASES]
)
def test_the_answer_equals_brute_force(case, way, engine, monkeypatch):
    if way != "as it comes":
        monkeypatch.setattr(choice, "CONVERTED", 0)
    if way == "searched":
        monkeypatch.setattr(choice, "LISTED", (0, 0))
    net, controls, _, options = CASES[case]()
    result, best = gridstep.solve(net, controls, engine=engine, **options), _expected(case)
    after = applied(net, result)
    assert result.status == "solved", result.message
    assert result.cost == pytest.approx(best.cost, rel=1e-6, abs=1e-7)
    assert len(result.switching) == best.operations
    assert result.topology_search == "exhaustive" or way == "searched"
    assert within_limits(after)
    assert result.losses_mw == pytest.approx(losses_mw(after), rel=1e-6)
    assert within_limits(after, [o for o in options.get("contingencies", ()) if after.line.in_service[o[1]]])
    assert not unsupplied(after)
    assert not (options.get("radial") and loop_count(after))
