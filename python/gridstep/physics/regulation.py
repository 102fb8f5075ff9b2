"""The outer loop of a batch of power flows with reactive limits and a distributed slack.

The hidden values are the held voltages and then the shared powers, in per unit. The last quantities of a
power flow are one reading for each: the bus's reactive power, or what is left to the island's slack.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints

Flows = Callable[[Ints, Floats], Floats]
"""The quantities of some rows of the batch, each at its hidden values."""

_STEPS = 40
_FRESH_JACOBIAN_EVERY = 8
_TOLERANCE_PU = 2e-10
_NOISY_TOLERANCE_PU = 2e-8
"""On the next step; the second once a fresh Jacobian has not helped, as where a branch is very short."""
_NUDGE_PU = 1e-5
_RELEASE_STEPS = 200
_LONGEST_VOLTAGE_STEP_PU = 0.1


class Regulation(NamedTuple):
    hidden: Floats
    quantities: Floats
    """A row is NaN where the power flow diverges."""
    sides: Ints
    """For each bus with limits: -1 at the lower one, 1 at the upper one, 0 while it holds its voltage."""


def _jacobian(flows: Callable[[Floats], Floats], hidden: Floats, free: Ints) -> Floats:
    """Of the `free` readings in the `free` hidden values, by finite differences."""
    trials = np.tile(hidden, (len(free) + 1, 1))
    trials[1 + np.arange(len(free)), free] += _NUDGE_PU
    readings = flows(trials)[:, free - len(hidden)]
    slopes: Floats = (readings[1:] - readings[0]).T / _NUDGE_PU
    return slopes


def _of_row(flows: Flows, row: int, hidden: Floats) -> Floats:
    return flows(np.full(len(hidden), row), hidden)


def _meet(
    flows: Flows,
    found: Regulation,
    rows: Ints,
    is_free: Bools,
    targets: Floats,
    similar: Callable[[Floats], Floats] | None,
) -> None:
    """Move the free hidden values of these rows until their readings meet the targets: Broyden's method."""
    hidden, quantities, sides = found
    free = np.flatnonzero(is_free.any(axis=0))
    is_free, targets, readings = is_free[:, free], targets[:, free], free - hidden.shape[1]
    is_voltage, identity = free < sides.shape[1], np.eye(len(free))
    first = _jacobian(similar or partial(_of_row, flows, rows[0]), hidden[rows[0]], free)
    jacobians, reach = np.tile(first, (len(rows), 1, 1)), np.ones(len(rows))
    going = np.arange(len(rows))
    for step in range(_STEPS):
        for i in going if step % _FRESH_JACOBIAN_EVERY == 0 and (step or np.isnan(first).any()) else ():
            jacobians[i] = _jacobian(partial(_of_row, flows, rows[i]), hidden[rows[i]], free)
        mine, at = is_free[going], rows[going]
        errors = np.where(mine, quantities[np.ix_(at, readings)] - targets[going], 0.0)
        both = mine[:, :, None] & mine[:, None, :]
        matrices = np.where(both, np.nan_to_num(jacobians[going]) + 1e-12 * identity, identity)
        moves = -np.linalg.solve(matrices, errors[..., None])[..., 0]
        tolerance = _TOLERANCE_PU if step <= _FRESH_JACOBIAN_EVERY + 2 else _NOISY_TOLERANCE_PU
        unmet = np.abs(moves).max(axis=1) > tolerance
        if not unmet.any():
            return
        going, at, moves = going[unmet], at[unmet], moves[unmet]
        longest = np.abs(moves * is_voltage).max(axis=1, keepdims=True)
        moves *= reach[going, None] / np.maximum(longest / _LONGEST_VOLTAGE_STEP_PU, 1.0)
        trials = hidden[at]
        trials[:, free] += moves
        reached = flows(at, trials)
        solved = ~np.isnan(reached[:, 0])
        reach[going] = np.where(solved, np.minimum(2 * reach[going], 1.0), reach[going] / 4)
        kept, at, moves = going[solved], at[solved], moves[solved]
        change = reached[solved][:, readings] - quantities[np.ix_(at, readings)]
        missed = change - (jacobians[kept] @ moves[..., None])[..., 0]
        jacobians[kept] += missed[:, :, None] * (moves / (moves**2).sum(axis=1, keepdims=True))[:, None, :]
        hidden[at], quantities[at] = trials[solved], reached[solved]
    quantities[rows[going]] = np.nan


def sides_by_release(
    voltages: Callable[[Floats], Floats], v_set: Floats, q_limits: Floats
) -> tuple[Floats, Ints]:
    """Where the buses cannot all hold their set points: voltages to start from, and who is on a limit.

    `voltages` are those that the buses have for their reactive powers, when none holds any.
    """
    q = np.clip(0.0, *q_limits.T)
    slopes = np.abs(voltages(q + _NUDGE_PU) - (vm := voltages(q))) / _NUDGE_PU
    for _ in range(0 if np.isnan(slopes).any() else _RELEASE_STEPS):
        vm = voltages(q := np.clip(q + (v_set - vm) / np.maximum(slopes, _NUDGE_PU), *q_limits.T))
    sides = (q[:, None] == q_limits) @ np.array([-1, 1])
    return np.where(sides, vm, v_set), sides


def regulate(
    flows: Flows,
    start: Floats,
    q_limits: Floats,
    similar: Callable[[Floats], Floats] | None = None,
    released: Callable[[int], tuple[Floats, Ints]] | None = None,
) -> Regulation:
    """As `runpp`: all buses past a limit are put on it at once, stay there, and the flow is solved again.

    `q_limits` is [bus, 2], or that for each row. `similar` gives the power flows of a grid much like each
    row's, if they are cheaper than its own. `released` is `sides_by_release` for a row that diverges.
    """
    (count, size), held = start.shape, q_limits.shape[-2]
    lower, upper = (np.broadcast_to(q_limits[..., side], (count, held)) for side in (0, 1))
    rows, sides = np.arange(count), np.zeros((count, held), np.int64)
    found = Regulation(start.copy(), flows(rows, start), sides)
    if released:
        for row in np.flatnonzero(np.isnan(found.quantities[:, 0])).tolist():
            found.hidden[row, :held], sides[row] = released(row)
            found.quantities[row] = flows(rows[[row]], np.nan_to_num(found.hidden[[row]], nan=1.0))
    is_free, targets = np.tile(np.arange(size) >= held, (count, 1)), np.zeros((count, size))
    first_reading = found.quantities.shape[1] - size
    while len(rows := rows[~np.isnan(found.quantities[rows, 0])]):
        is_free[:, :held] = sides != 0
        targets[:, :held] = np.where(sides > 0, upper, np.where(sides < 0, lower, 0.0))
        if is_free[rows].any():
            _meet(flows, found, rows, is_free[rows], targets[rows], similar)
        q = found.quantities[:, first_reading : first_reading + held]
        passed = (sides == 0) * ((q > upper).astype(np.int64) - (q < lower))
        rows = np.flatnonzero(passed.any(axis=1))
        sides += passed
    return found
