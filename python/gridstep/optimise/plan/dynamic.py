"""The cheapest paths of a few chains together, by dynamic programming over their joint states."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled
from gridstep.core.arrays import Floats, Ints
from gridstep.core.chains import Chain


class Automaton(NamedTuple):
    """A chain's moves as a graph. A node is a state and, under a budget, the moves left in the period."""

    states: Ints
    """The chain's states that it may take."""
    choice: Ints
    """For each node, its place in `states`."""
    first: int
    edges: Ints
    """Rows of (from node, to node, moves)."""
    spans: Ints
    """[step, 2]: the rows of `edges` that lead into each step."""
    price: float


def automaton(chain: Chain, states: Ints, price: float, budgeted: bool) -> Automaton:
    """`states` must hold the chain's first."""
    moves, steps = chain.moves[np.ix_(states, states)], len(chain.periods)
    first = int(np.flatnonzero(states == chain.first)[0])
    # No period can use more than this, so a larger budget needs no more nodes.
    budgets = np.minimum(chain.budgets, moves.max() * np.bincount(chain.periods)).astype(np.int64)
    depth = int(budgets.max()) + 1 if budgeted else 1
    old, left, new = (part.ravel() for part in np.indices((len(states), depth, len(states))))
    used = moves[old, new]

    def edges(available: Ints) -> Ints:
        remaining = available - used if budgeted else np.zeros_like(used)
        rows: Ints = np.column_stack([old * depth + left, new * depth + remaining, used])[remaining >= 0]
        return rows

    # The first step of a period has edges of its own, which hand out its budget.
    parts = [edges(left), *(edges(np.full_like(left, budget)) for budget in budgets if budgeted)]
    ends = np.cumsum([0, *map(len, parts)])
    begins = np.diff(chain.periods, prepend=-1) > 0
    part = np.where(begins, chain.periods + 1, 0) if budgeted else np.zeros(steps, np.int64)
    spans = np.column_stack([ends[part], ends[part + 1]])
    choice = np.repeat(np.arange(len(states)), depth)
    return Automaton(states, choice, first * depth, np.vstack(parts), spans, price)


def within_budgets(
    chains: Sequence[Chain], automaton_of: Callable[[int, bool], Automaton], table: Floats, most_nodes: float
) -> Ints | None:
    """The cheapest paths, or None if that takes too many joint nodes. A budget counts only once overdrawn."""
    budgeted = [False] * len(chains)
    while True:
        automata = [automaton_of(place, counts) for place, counts in enumerate(budgeted)]
        if math.prod(len(one.choice) for one in automata) > most_nodes:
            return None
        paths = _cheapest_paths(automata, table)
        overdrawn = [not chain.allows(path) for chain, path in zip(chains, paths, strict=True)]
        if not any(overdrawn):
            return paths
        budgeted = [old or new for old, new in zip(budgeted, overdrawn, strict=True)]


def _cheapest_paths(automata: Sequence[Automaton], table: Floats) -> Ints:
    """The states as [chain, step]. `table` is [step, combination of their states, in C order]."""
    sizes = np.array([len(one.choice) for one in automata])
    column = reduce(
        lambda outer, one: np.add.outer(outer * len(one.states), one.choice).ravel(),
        automata,
        np.zeros(1, np.int64),
    )
    offsets = np.cumsum([0, *(len(one.edges) for one in automata)])
    edges = np.vstack([one.edges for one in automata])
    prices = np.concatenate([one.price * one.edges[:, 2] for one in automata], dtype=float)
    spans = np.array([one.spans + offset for one, offset in zip(automata, offsets, strict=False)])
    first = int(np.ravel_multi_index([one.first for one in automata], sizes))
    nodes = np.unravel_index(_viterbi(table, column, sizes, first, edges, prices, spans), sizes)
    return np.array([one.states[one.choice[path]] for one, path in zip(automata, nodes, strict=True)])


@compiled
def _viterbi(
    table: Floats, column: Ints, sizes: Ints, first: int, edges: Ints, prices: Floats, spans: Ints
) -> Ints:
    """The joint node in each step. The chains move independently, so each is relaxed along its own axis."""
    steps, count = len(table), len(column)
    values, here, there = np.empty((steps, count)), np.full(count, np.inf), np.empty(count)
    here[first] = 0.0
    for step in range(steps):
        for k in range(len(sizes)):
            # The axis in front moves to the back, so after all chains the order is the old one.
            size, rest = sizes[k], count // sizes[k]
            there[:] = np.inf
            for edge in range(spans[k, step, 0], spans[k, step, 1]):
                old, new = edges[edge, 0] * rest, edges[edge, 1] * rest
                source, target, price = here[old : old + rest], there[new : new + rest], prices[edge]
                for i in range(rest):
                    value = source[i] + price
                    target[i] = value if value < target[i] else target[i]
            for node in range(size):
                for i in range(rest):
                    here[i * size + node] = there[node * rest + i]
        least = np.inf
        for i in range(count):
            here[i] += table[step, column[i]]
            least = min(least, here[i])
        for i in range(count):  # small sums keep the small terms that break ties
            here[i] -= least
            values[step, i] = here[i]

    path = np.empty(steps, np.int64)
    path[-1] = np.argmin(values[-1])
    for step in range(steps - 1, 0, -1):
        here[0], filled, stride = 0.0, 1, count
        for k in range(len(sizes)):
            stride //= sizes[k]
            there[: sizes[k]] = np.inf
            for edge in range(spans[k, step, 0], spans[k, step, 1]):
                if edges[edge, 1] == path[step] // stride % sizes[k]:
                    there[edges[edge, 0]] = prices[edge]
            filled = spread(here, filled, there[: sizes[k]])
        for i in range(count):
            here[i] += values[step - 1, i]
        path[step - 1] = np.argmin(here)
    return path


@compiled
def spread(sums: Floats, filled: int, terms: Floats) -> int:
    """In place, the outer sum of the first `filled` sums and the terms. Returns how many that makes."""
    for i in range(filled - 1, -1, -1):
        base = sums[i]
        for j in range(len(terms)):
            sums[i * len(terms) + j] = base + terms[j]
    return filled * len(terms)


@compiled
def linear_table(
    a: Floats, excess: Floats, starts: Ints, changes: Floats, costs: Floats, sizes: Ints, charges: Floats
) -> Floats:
    """[step, combination]: the costs of a few chains' states, and the charges for the limits they break.

    `a` is [row, chain], and the rows of each step begin at `starts`. `changes` and `costs` are
    [chain, step, state]. `charges` are for each unit of violation, and for any at all.
    """
    steps, count = len(starts) - 1, int(np.prod(sizes))
    table, sums, violation = np.zeros((steps, count)), np.empty(count), np.empty(count)
    terms, reach = np.empty(sizes.max()), np.empty((len(sizes), 2))
    for step in range(steps):
        filled = 1
        for k in range(len(sizes)):
            filled = spread(table[step], filled, costs[k, step, : sizes[k]])
            reach[k, 0], reach[k, 1] = changes[k, step, : sizes[k]].min(), changes[k, step, : sizes[k]].max()
        violation[:] = 0.0
        for row in range(starts[step], starts[step + 1]):
            worst = excess[row]
            for k in range(len(sizes)):
                worst += max(a[row, k] * reach[k, 0], a[row, k] * reach[k, 1])
            if worst > 0:
                sums[0], filled = excess[row], 1
                for k in range(len(sizes)):
                    for state in range(sizes[k]):
                        terms[state] = a[row, k] * changes[k, step, state]
                    filled = spread(sums, filled, terms[: sizes[k]])
                for i in range(count):
                    violation[i] += max(sums[i], 0.0)
        for i in range(count):
            if violation[i] > 0:
                table[step, i] += charges[0] * violation[i] + charges[1]
    return table
