"""The right answer with curative moves: brute force over both stages with `runpp`, and no gridstep code."""

import copy
import itertools
from typing import NamedTuple

import numpy as np
import pytest

from grids import run_power_flow


def elements(outage):
    return [outage] if isinstance(outage[0], str) else outage


class Flow(NamedTuple):
    loading: float
    """The highest; infinite if the power flow diverges."""
    within_limits: bool


def flow(net, outage=None):
    for element, index in elements(outage) if outage else ():
        net[element].at[index, "in_service"] = False
    found = Flow(np.inf, False)
    if run_power_flow(net, init_vm_pu=1.0):
        loading, vm = (
            max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()),
            net.res_bus.vm_pu,
        )
        broken = (vm > net.bus.max_vm_pu + 1e-6) | (vm < net.bus.min_vm_pu - 1e-6)
        found = Flow(loading, loading <= 100.001 and not broken.any())
    for element, index in elements(outage) if outage else ():
        net[element].at[index, "in_service"] = True
    return found


class Best(NamedTuple):
    cost: float
    curative_cost: float
    curative_moves: int
    """Both are summed over the outages."""


def brute_force(net, devices, curative, outages, temporary=np.inf):
    """`devices` has the options of each device, and `curative` the places of those that may move again."""
    net, flows = copy.deepcopy(net), {}

    def at(choice, outage=None):
        if (key := (choice, str(outage))) not in flows:
            for options, chosen in zip(devices, choice, strict=True):
                for element, index, column, value in options[chosen].cells:
                    net[element].at[index, column] = value
            flows[key] = flow(net, outage)
        return flows[key]

    def distance(one, other):
        """A unit's options are in the order of their cost, and a tap's in that of their position."""
        cost = moves = 0
        for options, a, b in zip(devices, one, other, strict=True):
            if options[0].cells[0][2] == "p_mw":
                cost += abs(options[a].cost - options[b].cost)
            else:
                cost += abs(a - b) * max(o.cost / max(o.moves, 1) for o in options)
                moves += abs(a - b)
        return round(cost, 9), moves

    def least_moves(choice, outage):
        ranges = [range(len(devices[i])) if i in curative else [chosen] for i, chosen in enumerate(choice)]
        after = sorted(itertools.product(*ranges), key=lambda other: distance(choice, other))
        return next((distance(choice, other) for other in after if at(other, outage).within_limits), None)

    def cost(choice):
        return round(sum(options[chosen].cost for options, chosen in zip(devices, choice, strict=True)), 9)

    everything = sorted(itertools.product(*(range(len(options)) for options in devices)), key=cost)
    for price, equals in itertools.groupby(everything, cost):
        found = []
        for choice in equals:
            in_between = (at(choice, outage).loading for outage in outages)
            if at(choice).within_limits and all(np.isfinite(x) and x <= temporary + 1e-3 for x in in_between):
                moves = list(itertools.takewhile(bool, (least_moves(choice, outage) for outage in outages)))
                if len(moves) == len(outages):
                    found.append(tuple(np.round(np.sum(moves, axis=0), 7)))
        if found:
            return Best(price, *min(found))
    return None


def assert_both_stages_hold(net, result, outages, temporary=np.inf):
    assert result.status == "solved", result.message
    net = copy.deepcopy(net)
    for outage in outages:
        result.apply(net)
        assert flow(net, outage).loading <= temporary + 1e-3
        result.apply(net, outage=outage)
        assert flow(net, outage).within_limits
    result.apply(net)
    assert flow(net).within_limits


def assert_optimal(net, result, devices, curative, outages, temporary=np.inf, prices=None):
    """`prices` are by (element, index), where they are not the default."""
    best, book = brute_force(net, devices, curative, outages, temporary), result.playbook
    assert best is not None, "no combination clears this grid"
    assert_both_stages_hold(net, result, outages, temporary)
    assert result.cost == pytest.approx(best.cost, abs=1e-6)
    moves = (book.position - book.position_before).abs().fillna(0)
    price = [
        (prices or {}).get((e, i), e == "sgen" or e == "gen")
        for e, i in zip(book.element, book["index"], strict=True)
    ]
    assert ((book.curtailed_mw + book.raised_mw + moves) * price).sum() == pytest.approx(
        best.curative_cost, abs=1e-6
    )
    assert moves.sum() == best.curative_moves
    return best
