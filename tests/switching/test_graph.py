"""Supply, loops, the list of topologies and the order of operations, against networkx on random graphs."""

import itertools

import networkx as nx
import numpy as np
import pytest

from gridstep.jobs.switching.graph import SwitchGraph
from gridstep.jobs.switching.sequence import safe_order
from gridstep.jobs.switching.space import Space

BUSES, BRANCHES, SWITCHES = 7, 9, 8


def random_graph(seed):
    """With one or two sources, parallel branches, several switches on a branch, and perhaps dead buses."""
    random = np.random.default_rng(seed)
    ends = [(random.integers(bus), bus) for bus in range(1, BUSES)]
    ends += [random.choice(BUSES, 2, replace=False) for _ in range(BRANCHES - len(ends))]
    return SwitchGraph(
        branch_ends=np.array(ends),
        is_source=np.isin(np.arange(BUSES), [0, (BUSES - 1) * (seed % 2)]),
        is_busbar=np.ones(BUSES, bool),
        is_twin=np.zeros(BRANCHES, bool),
        branch_of=random.integers(BRANCHES, size=SWITCHES),
        present=random.random(SWITCHES) < 0.75,
    )


def by_networkx(graph, topology):
    """The supplied buses, and the loops among them."""
    found = nx.MultiGraph([("sources", bus) for bus in np.flatnonzero(graph.is_source).tolist()])
    found.add_edges_from(np.delete(graph.branch_ends, graph.branch_of[~topology], axis=0).tolist())
    supplied = found.subgraph(nx.node_connected_component(found, "sources"))
    return set(supplied), supplied.number_of_edges() - len(supplied) + 1


def allowed(graph, radial, max_operations):
    required = by_networkx(graph, graph.present)[0]
    for state in itertools.product((False, True), repeat=SWITCHES):
        if (state != graph.present).sum() <= max_operations:
            supplied, loops = by_networkx(graph, np.array(state))
            if supplied >= required and not (radial and loops):
                yield state


@pytest.mark.parametrize(
    ("radial", "max_operations"), [(False, 8), (True, 8), (False, 2), (True, 3), (True, 0)]
)
def test_every_allowed_topology_is_listed_once_and_neighbours_stay_among_them(radial, max_operations):
    total = 0
    for seed in range(4):
        graph = random_graph(seed)
        space = Space(graph, np.zeros(SWITCHES), radial, max_operations)
        expected = sorted(allowed(graph, radial, max_operations))
        assert sorted(map(tuple, space.everything(256).tolist())) == expected
        for topology in expected[:3]:
            assert {*map(tuple, space.neighbours(np.array(topology)).tolist())} <= {*expected}
        if expected:
            assert space.everything(len(expected) - 1) is None
        total += len(expected)
    assert total or not max_operations


@pytest.mark.parametrize("seed", range(12))
def test_the_order_of_operations_keeps_every_bus_supplied(seed):
    graph = random_graph(seed)
    required = by_networkx(graph, graph.present)[0]
    for target in Space(graph, np.zeros(SWITCHES), False, SWITCHES).everything(256)[::5]:
        topology = graph.present.copy()
        for switch in safe_order(graph, target):
            topology[switch] ^= True
            assert by_networkx(graph, topology)[0] >= required
        assert (topology == target).all()
