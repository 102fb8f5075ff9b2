"""A linear model with steps, as plain arrays."""

from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.optimise.linear.simplex import Lp, new_lp, optimum
from gridstep.optimise.linear.tree import new_tree, search

HOLDS = 1e-9
"""A row that is broken by less than this counts as kept."""
_TREE_WORK = 2_000_000
"""A tree's nodes times the model's rows and variables, which is about what a node costs."""


class Listing(NamedTuple):
    z: Floats
    """The cheapest first."""
    exhausted: bool
    """Whether the tree was searched to its end."""
    nodes: int


class Milp(NamedTuple):
    """The LP of `simplex`, in which variable j must be on one of `levels[j, :counts[j]]`, if it has any."""

    a: Floats
    b: Floats
    penalty: Floats
    fall: Floats
    rise: Floats
    lower: Floats
    upper: Floats
    levels: Floats
    """Ascending, and then NaN."""
    counts: Ints
    listed: Bools
    """The variables in which the solutions of a listing differ."""

    def lp(self) -> Lp:
        box = self.lower.copy(), self.upper.copy()
        return new_lp(self.a, self.b.copy(), self.penalty, self.fall, self.rise, *box)

    @property
    def node_limit(self) -> int:
        """For one tree over the whole model: some hundredths of a second."""
        return _TREE_WORK // (sum(self.a.shape) + 20)

    def cost(self, z: Floats) -> float:
        return float(np.maximum(z * self.fall, z * self.rise).sum())

    def value(self, z: Floats) -> float:
        """The cost and the penalties."""
        over = self.a @ z - self.b
        broken = over > HOLDS
        return self.cost(z) + float(self.penalty[broken] @ over[broken])

    def part(self, free: Ints, z: Floats, over: Floats) -> Self:
        """Over the `free` variables, with the others as in z, and the rows that these can break.

        `over` is a·z − b, or less for a row that is to be moved out.
        """
        a, lower, upper = self.a[:, free], self.lower[free], self.upper[free]
        b = a @ z[free] - over
        rows = np.flatnonzero(np.maximum(a * lower, a * upper).sum(axis=1) > b)
        columns: tuple[Any, ...] = (
            self.fall,
            self.rise,
            self.lower,
            self.upper,
            self.levels,
            self.counts,
            self.listed,
        )
        return type(self)(a[rows], b[rows], self.penalty[rows], *(column[free] for column in columns))

    def cheapest(self, cutoff: float, wanted: int, node_limit: int, gain: float = 1e-12) -> Listing:
        """Up to `wanted` solutions below the cutoff. See `tree.search`."""
        lp = self.lp()
        tree = new_tree(lp, self.levels, self.counts, self.listed, wanted)
        found, nodes = search(lp, tree, float(cutoff), float(gain), int(node_limit))
        return Listing(tree.pool[np.argsort(tree.values[:found], kind="stable")], nodes < node_limit, nodes)


@cache
def load_kernels() -> None:
    """Compile the simplex and the tree, or read them from disk."""
    one, steps = np.ones(1), (np.array([[0.0, 1.0]]), np.array([2]), np.ones(1, bool))
    milp = Milp(np.ones((1, 1)), one, one, one, one, np.zeros(1), one, *steps)
    optimum(milp.lp())
    milp.cheapest(np.inf, 1, 1)
