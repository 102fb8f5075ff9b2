"""Stepwise devices through time: the coupling that prices and limits their moves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Chain:
    """One device, or several together, are in one of a few states in each time step.

    The state sets one variable of that step. Two states may give the same value, as two caps do that are
    both above the wind.
    """

    variables: Ints
    """One for each time step, in order."""
    values: Floats
    """[step, state]"""
    positions: Ints
    """[state, device]"""
    first: int
    """The state before the first step."""
    default: int
    """The state that it would rather be in, all else being equal."""
    by_distance: bool
    """Whether each position passed counts as a move, as a tap's do. Else any change is one move."""
    prices: Floats
    """[step, device]: of one move."""
    periods: Ints
    """For each step, the period that a move into it counts for: 0, 1, ... in order."""
    budgets: Floats
    """[period, device]: the most moves; infinite for no limit."""
    barred: Bools | None = None
    """[step, state], for a variable without a gradient, such as the number of a topology."""
    most_at_once: float = np.inf
    """Moves into one step, of all devices together."""

    @property
    def state_count(self) -> int:
        return len(self.positions)

    @property
    def has_gradient(self) -> bool:
        return self.barred is None

    @cached_property
    def distance_from_default(self) -> Ints:
        distance: Ints = np.abs(self.positions - self.positions[self.default]).sum(axis=1)
        return distance

    def moves(self, old: Ints, new: Ints, devices: int | slice | Ints = slice(None)) -> Ints:
        """Between states, which are broadcast. With several devices, these are the last axis."""
        positions = self.positions[:, devices]
        distance: Ints = np.abs(positions[new] - positions[old])
        return distance if self.by_distance else np.minimum(distance, 1)

    def priced_moves(self, old: Ints, new: Ints, prices: Floats) -> Floats:
        """Infinite where they are too many at once. `prices` is [..., device]."""
        cost, count = np.zeros((2, *np.broadcast_shapes(old.shape, new.shape)))
        for device, price in enumerate(np.moveaxis(prices, -1, 0)):
            count += (moves := self.moves(old, new, device))
            cost += price * moves
        return np.where(count > self.most_at_once, np.inf, cost)

    def moves_on(self, path: Ints) -> Ints:
        """[step, device]: into each step of a sequence of states."""
        return self.moves(np.append(self.first, path[:-1]), path)

    def overdrawn(self, path: Ints) -> Bools:
        """For each device."""
        used = np.zeros(self.budgets.shape)
        np.add.at(used, self.periods, self.moves_on(path))
        return np.asarray((used > self.budgets).any(axis=0))

    def barred_on(self, path: Ints) -> Bools:
        """For each step."""
        steps = np.arange(len(path))
        return steps < 0 if self.barred is None else self.barred[steps, path]

    def allows(self, path: Ints) -> bool:
        return not self.overdrawn(path).any() and self.moves_on(path).sum(axis=1).max() <= self.most_at_once

    def nearest(self, values: Floats) -> Ints:
        """The path that gives the variables these values, in the default state wherever that does."""
        distance = np.abs(self.values - values[:, None])
        return np.where(distance[:, self.default] <= 1e-9, self.default, distance.argmin(axis=1))
