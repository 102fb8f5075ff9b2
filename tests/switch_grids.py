"""Tiny grids with switches, and brute force over their states and steps by `runpp` and networkx."""

import copy
import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.topology as top
import pandas as pd

from grids import add_line, empty_net, within_limits

COLUMN = {"switch": "closed", "line": "in_service"}


def _station(net, busbars=1):
    top_bus = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, top_bus, vm_pu=1.025)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -1, "tap_max": 1, "tap_pos": 0}
    taps |= {"tap_step_percent": 0.6, "tap_changer_type": "Ratio", "max_loading_percent": 100.0}
    for _ in range(busbars):
        bus = pp.create_bus(net, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)
        pp.create_transformer_from_parameters(net, top_bus, bus, 16, 110, 20, 0.3, 12, 30, 0.2, **taps)


def _buses(net, count):
    return pp.create_buses(net, count, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)


def open_ring(feed_in_mw=(7.0, 6.0)):
    """A ring of five cables from bus 1, open at one end of line 3. Both farms feed into the same side.

    Switches 0 to 5 are at the two ends of lines 1, 2 and 3.
    """
    net = empty_net()
    _station(net)
    ring = [1, *_buses(net, 4), 1]
    for (start, end), km in zip(itertools.pairwise(ring), (5.0, 4.0, 3.0, 6.0, 2.0), strict=True):
        add_line(net, start, end, km)
    for line in (1, 2, 3):
        for bus in ring[line : line + 2]:
            pp.create_switch(net, bus, line, "l", closed=(line, bus) != (3, 5), name=f"S{line}.{bus}")
    for bus, p_mw in zip(ring[1:5], (0.5, 0.3, 0.8, 1.0), strict=True):
        pp.create_load(net, bus, p_mw, p_mw / 4)
    for bus, p_mw in zip((2, 3), feed_in_mw, strict=True):
        pp.create_sgen(net, bus, p_mw, sn_mva=max(p_mw, 1.0), type="Wind")
    return net


def two_busbars(feed_in_mw=21.0, coupled=False):
    """Two transformers, and a farm too large for one. Switch 0 couples; 1 and 2 are at transformer 1."""
    net = empty_net()
    _station(net, busbars=2)
    pp.create_switch(net, 1, 2, "b", closed=coupled, name="coupler")
    pp.create_switch(net, 0, 1, "t")
    pp.create_switch(net, 2, 1, "t")
    for busbar, bus in zip((1, 2), _buses(net, 2), strict=True):
        add_line(net, busbar, bus, 1.0, max_i_ka=1.0)
        pp.create_load(net, bus, 1.0, 0.3)
    add_line(net, 3, 4, 6.0, max_i_ka=0.1, in_service=False)
    pp.create_sgen(net, 3, feed_in_mw, sn_mva=max(feed_in_mw, 1.0), type="Wind")
    return net


def mesh():
    """Four buses with five cables, of which the short diagonal draws more than it can carry."""
    net = empty_net()
    _station(net)
    _buses(net, 3)
    for start, end, km, max_i_ka in (
        (1, 2, 2.0, 0.3), (2, 3, 2.0, 0.3), (3, 4, 2.5, 0.3), (4, 1, 2.0, 0.3), (1, 3, 1.0, 0.12),
    ):  # fmt: skip
        add_line(net, start, end, km, max_i_ka)
    pp.create_load(net, 2, 1.0, 0.2)
    pp.create_load(net, 4, 0.6, 0.2)
    pp.create_sgen(net, 3, 13.0, sn_mva=13.0, type="Wind")
    return net


def rows(element, indices, **more):
    return pd.DataFrame({"element": element, "index": list(indices), **more})


def unsupplied(net):
    return top.unsupplied_buses(net)


def loop_count(net):
    """With all sources as one bus."""
    graph = top.create_nxgraph(net)
    graph.add_edges_from(("sources", bus) for bus in set(net.ext_grid.bus))
    return graph.number_of_edges() - graph.number_of_nodes() + nx.number_connected_components(graph)


def losses_mw(net):
    couplers = net.res_switch[net.switch.et == "b"]
    branches = (net[f"res_{element}"].pl_mw.sum() for element in ("line", "trafo", "trafo3w", "impedance"))
    return sum(branches) + (couplers.p_from_mw + couplers.p_to_mw).sum()


def states(net, controls, radial=False, max_switchings=np.inf):
    """Sets each allowed state in a copy of the net, and yields the copy, the operations and their price."""
    net, dead = copy.deepcopy(net), unsupplied(net)
    table = controls[controls.element.isin(COLUMN)]
    cells = [
        (element, index, COLUMN[element])
        for element, index in zip(table.element, table["index"], strict=True)
    ]
    prices = table["price"].fillna(0).to_numpy() if "price" in table else np.zeros(len(table))
    present = np.array([net[element].at[index, column] for element, index, column in cells])
    for state in itertools.product((True, False), repeat=len(cells)):
        if (moved := present != state).sum() <= max_switchings:
            for (element, index, column), closed in zip(cells, state, strict=True):
                net[element].at[index, column] = closed
            if unsupplied(net) <= dead and not (radial and loop_count(net)):
                yield net, int(moved.sum()), float(moved @ prices)


class Best(NamedTuple):
    cost: float
    operations: int


def brute_force(net, controls, devices=(), outages=(), loss_price=0.0, **rules):
    """The least cost and, among equals, the fewest operations. `devices` as for `grids.brute_force`."""
    best = Best(np.inf, 0)
    steps = sorted(itertools.product(*devices), key=lambda options: sum(option.cost for option in options))
    for trial, operations, price in states(net, controls, **rules):
        for options in steps:
            if (cost := price + sum(option.cost for option in options)) > best.cost + 1e-9:
                break
            for element, index, column, value in (cell for option in options for cell in option.cells):
                trial[element].at[index, column] = value
            if within_limits(trial):
                cost += loss_price * losses_mw(trial)
                live = [(element, i) for element, i in outages if trial[element].at[i, "in_service"]]
                if not live or within_limits(trial, live):
                    best = min(best, Best(round(cost, 9), operations))
    return best
