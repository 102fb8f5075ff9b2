"""A stepwise device through time: the coupling that prices and limits its moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Chain:
    """The device is in one of a few states in each time step, and its state sets that step's variable.

    Two states may give the same value, as two caps do that are both above the wind.
    """

    variables: Ints
    """One for each time step, in order."""
    values: Floats
    """[step, state]"""
    first: int
    """The state before the first step."""
    home: int
    """The state that it would rather be in, all else being equal."""
    by_distance: bool
    """Whether each state passed counts as a move, as a tap's positions do. Else any change is one move."""
    price: float
    """Of one move."""
    periods: Ints
    """For each step, the period that a move into it counts for: 0, 1, ... in order."""
    budgets: Floats
    """The most moves in each period; infinite for no limit."""

    @property
    def state_count(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def moves(self) -> Ints:
        """[from state, to state]"""
        states = np.arange(self.state_count)
        distance: Ints = np.abs(states[:, None] - states)
        return distance if self.by_distance else np.minimum(distance, 1)

    def moves_on(self, path: Ints) -> Ints:
        """Into each step of a sequence of states."""
        moves: Ints = self.moves[np.append(self.first, path[:-1]), path]
        return moves

    def allows(self, path: Ints) -> bool:
        return bool((np.bincount(self.periods, self.moves_on(path)) <= self.budgets).all())
