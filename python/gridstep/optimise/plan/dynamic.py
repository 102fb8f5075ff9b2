"""The cheapest paths of a few chains together, by dynamic programming over their joint states."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled
from gridstep.core.arrays import Floats, Ints
from gridstep.core.chains import Chain

_MOST_EDGES = 4_000_000
_LEAST_SURCHARGE, _SURCHARGE_GROWTH = 1e-6, 4.0


class Automaton(NamedTuple):
    """A chain's moves as a graph. A node is a state and the moves left to the devices whose budget counts."""

    states: Ints
    """The chain's states that it may take."""
    choice: Ints
    """For each node, its place in `states`."""
    first: int
    edges: Ints
    """Rows of (from node, to node)."""
    costs: Floats
    """Of each edge."""
    spans: Ints
    """[step, 2]: the rows of `edges` that lead into each step."""


Cheapest = Callable[[Sequence[Automaton], Floats], Ints]


class Automata:
    """Those of one chain, over some of its states, among which its first must be."""

    def __init__(self, chain: Chain, states: Ints, prices: Floats) -> None:
        self.chain, self.states, self.prices = chain, states, prices
        self._kept: dict[tuple[int, ...], Automaton] = {}
        self._price_count = len(np.unique(prices, axis=0))
        # No period can use more than this, so a larger budget needs no more nodes.
        longest = np.ptp(chain.positions[states], axis=0) if chain.by_distance else 1
        self._budgets = np.minimum(chain.budgets, np.bincount(chain.periods)[:, None] * longest).astype(
            np.int64
        )

    def node_count(self, counted: tuple[int, ...]) -> float:
        """With the budgets of these devices. Infinite if the edges would be too many."""
        nodes = len(self.states) * math.prod(float(self._budgets[:, device].max() + 1) for device in counted)
        return np.inf if counted and nodes * len(self.states) * self._price_count > _MOST_EDGES else nodes

    def counting(self, counted: tuple[int, ...]) -> Automaton:
        if counted not in self._kept:
            self._kept[counted] = self._built(np.array(counted, np.int64))
        return self._kept[counted]

    def _built(self, counted: Ints) -> Automaton:
        chain, states, budgets = self.chain, self.states, self._budgets[:, counted]
        sizes = budgets.max(axis=0) + 1
        depth, strides = int(sizes.prod()), np.cumprod([1, *sizes])[:-1]
        old, left, new = (part.ravel() for part in np.indices((len(states), depth, len(states))))
        used = chain.moves(states[old], states[new], counted)
        # Steps share their edges if they have the same prices. The first of a period hands out its budget.
        begun = (
            np.where(np.diff(chain.periods, prepend=-1) > 0, chain.periods, -1)
            if len(counted)
            else 0 * chain.periods - 1
        )
        kinds, part = np.unique(np.column_stack([begun, self.prices]), axis=0, return_inverse=True)
        parts = []
        for period, *prices in kinds:
            available = left[:, None] // strides % sizes if period < 0 else budgets[int(period)]
            costs = chain.priced_moves(states[:, None], states, np.array(prices))[old, new]
            possible = (available >= used).all(axis=1) & np.isfinite(costs)
            rows = np.column_stack([old * depth + left, new * depth + (available - used) @ strides])
            parts.append((rows[possible], costs[possible]))
        ends = np.cumsum([0, *(len(rows) for rows, _ in parts)])
        first, choice = (
            int(np.flatnonzero(states == chain.first)[0]),
            np.repeat(np.arange(len(states)), depth),
        )
        spans = np.column_stack([ends[part], ends[part + 1]])
        return Automaton(states, choice, first * depth, *map(np.concatenate, zip(*parts, strict=True)), spans)  # type: ignore[call-arg]


def within_budgets(
    group: Sequence[Automata], table: Floats, most_nodes: float, cheapest: Cheapest | None = None
) -> Ints | None:
    """The cheapest paths, or None if several chains take too many joint nodes.

    A device's budget counts only once it is overdrawn. `table` is as `_cheapest_paths` takes it.
    """
    counted: list[tuple[int, ...]] = [()] * len(group)
    while math.prod(one.node_count(own) for one, own in zip(group, counted, strict=True)) <= most_nodes:
        paths = (cheapest or _cheapest_paths)(
            [one.counting(own) for one, own in zip(group, counted, strict=True)], table
        )
        overdrawn = [one.chain.overdrawn(path).nonzero()[0] for one, path in zip(group, paths, strict=True)]
        if not any(map(len, overdrawn)):
            return paths
        counted = [(*old, *new[:1].tolist()) for old, new in zip(counted, overdrawn, strict=True)]
    return _by_surcharges(group[0], table) if len(group) == 1 and cheapest is None else None


def best_path(automata: Automata, table: Floats) -> Ints:
    """Of one chain, for the costs of its states as [step, state]."""
    paths = within_budgets([automata], table, _MOST_EDGES)
    return np.zeros(0, np.int64) if paths is None else np.asarray(paths[0])


def _by_surcharges(automata: Automata, table: Floats) -> Ints:
    """Lagrangian relaxation: the moves of a device get dearer until it keeps its budget."""
    chain, surcharges = automata.chain, np.zeros(len(automata.prices.T))
    while True:
        paths = _cheapest_paths(
            [Automata(chain, automata.states, automata.prices + surcharges).counting(())], table
        )
        if not (overdrawn := chain.overdrawn(paths[0])).any():
            return paths
        surcharges[overdrawn] = np.maximum(_SURCHARGE_GROWTH * surcharges[overdrawn], _LEAST_SURCHARGE)


def table_columns(automata: Sequence[Automaton]) -> Ints:
    """For each joint node, its combination of states."""
    return reduce(
        lambda outer, one: np.add.outer(outer * len(one.states), one.choice).ravel(),
        automata,
        np.zeros(1, np.int64),
    )


def _cheapest_paths(automata: Sequence[Automaton], table: Floats) -> Ints:
    """The states as [chain, step]. `table` is [step, combination of their states, in C order]."""
    sizes = np.array([len(one.choice) for one in automata])
    offsets = np.cumsum([0, *(len(one.edges) for one in automata)])
    edges = np.vstack([one.edges for one in automata])
    prices = np.concatenate([one.costs for one in automata])
    spans = np.array([one.spans + offset for one, offset in zip(automata, offsets, strict=False)])
    first = int(np.ravel_multi_index([one.first for one in automata], sizes))
    nodes = np.unravel_index(
        _viterbi(table, table_columns(automata), sizes, first, edges, prices, spans), sizes
    )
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
    effects: Floats, excess: Floats, starts: Ints, costs: Floats, sizes: Ints, charges: Floats
) -> Floats:
    """[step, combination]: the costs of a few chains' states, and the charges for the limits they break.

    `effects` on the excess are [row, chain, state], and the rows of each step begin at `starts`. `costs` are
    [chain, step, state]. `charges` are for each unit of violation, and for any at all.
    """
    steps, count = len(starts) - 1, int(np.prod(sizes))
    table, sums, violation = np.zeros((steps, count)), np.empty(count), np.empty(count)
    for step in range(steps):
        filled = 1
        for k in range(len(sizes)):
            filled = spread(table[step], filled, costs[k, step, : sizes[k]])
        violation[:] = 0.0
        for row in range(starts[step], starts[step + 1]):
            worst = excess[row]
            for k in range(len(sizes)):
                most = 0.0
                for state in range(sizes[k]):
                    most = max(most, effects[row, k, state])
                worst += most
            if worst > 0:
                sums[0], filled = excess[row], 1
                for k in range(len(sizes)):
                    filled = spread(sums, filled, effects[row, k, : sizes[k]])
                for i in range(count):
                    violation[i] += max(sums[i], 0.0)
        for i in range(count):
            if violation[i] > 0:
                table[step, i] += charges[0] * violation[i] + charges[1]
    return table
