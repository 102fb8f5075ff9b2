"""Dynamic programming where each step's choice also decides where the regulators start the next."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.plan.dynamic import Automaton, table_columns

Layer = list[tuple[Floats, Ints]]
"""For each start of one step, and each combination of states: its cost, and the next step's start."""


def _move_costs(automaton: Automaton, step: int) -> Floats:
    """[from node, to node]"""
    matrix, own = np.full((len(automaton.choice),) * 2, np.inf), slice(*automaton.spans[step])
    matrix[*automaton.edges[own].T] = automaton.costs[own]
    return matrix


def cheapest_paths(automata: Sequence[Automaton], layers: Sequence[Layer]) -> Ints:
    """The states as [chain, step]."""
    sizes, columns = [len(one.choice) for one in automata], table_columns(automata)
    values = np.full((1, len(columns)), np.inf)
    values[0, np.ravel_multi_index([one.first for one in automata], sizes)] = 0.0
    history = []
    for step, layer in enumerate(layers):
        moves, totals = [_move_costs(one, step) for one in automata], values.reshape(-1, *sizes)
        for matrix in moves:  # the axis in front moves to the back
            totals = (np.moveaxis(totals, 1, -1)[..., None] + matrix).min(axis=-2)
        costs, following = (np.array(part)[:, columns] for part in zip(*layer, strict=True))
        totals = totals.reshape(costs.shape) + costs
        history.append((values, moves, totals, following))
        values = np.full((following.max() + 1, len(columns)), np.inf)
        np.minimum.at(values, (following, np.arange(len(columns))), totals)
        values -= values.min()
    start, node = divmod(int(values.argmin()), len(columns))
    path = []
    for values, moves, totals, following in reversed(history):
        path.append(nodes := np.unravel_index(node, sizes))
        start = int(np.where(following[:, node] == start, totals[:, node], np.inf).argmin())
        arriving = reduce(np.add.outer, (matrix[:, own] for matrix, own in zip(moves, nodes, strict=True)))
        node = int((values[start] + arriving.ravel()).argmin())
    return np.array(
        [one.states[one.choice[own]] for one, own in zip(automata, np.array(path[::-1]).T, strict=True)]
    )
