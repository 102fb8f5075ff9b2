"""Newton's method for one power flow, and the chord method for a batch that shares its factorisation.

Both are one kernel, since numba compiles all that a kernel calls once more for each level of calls.
"""

import numpy as np

from gridstep.compiled import compiled_in_place, compiled_part
from gridstep.core.arrays import Complexes, Floats
from gridstep.core.network import OperatingPoint
from gridstep.physics.embedded.equations import (
    Chunk,
    find_currents,
    find_injections,
    find_jacobian,
    find_mismatch,
    find_quantities,
    set_lanes,
)
from gridstep.physics.embedded.lanes import LANES
from gridstep.physics.embedded.layout import Layout
from gridstep.physics.embedded.readings import find_readings, meters_a_bus
from gridstep.physics.embedded.sparse import factorise, solve

_NEWTON_STEPS = 30
_UNDAMPED_STEPS = 5
_NEWTON_TOLERANCE_PU = 1e-8
"""On the last step, which leaves an error of about its square."""
_STEPS_BEFORE_NOISE = 10
_NOISE_PU = 1e-6
"""Rounding errors in the current of a very short line keep the steps from shrinking below about this."""
_CHORD_STEPS = 25
_CHORD_TOLERANCE_PU = 1e-10
_CHORD_RATE = 0.6
"""A chord step must shrink at least this much, or Newton is quicker."""
_SOUND_START_PU = 0.2

_SIZE, _LAST_SIZE, _DAMPING, _SOLVED = range(4)
"""The rows of an iteration's `progress`, which has a column for each lane."""


@compiled_part
def _newton_step(v: Floats, step: Floats, progress: Floats, iteration: int) -> bool:
    """Move lane 0, and say whether to go on."""
    size = total = 0.0
    for i in range(len(v)):
        here = abs(step[i, 0, 0]) + abs(step[i, 1, 0])
        size, total = here if here > size else size, total + here
    if not total < 1e3 * len(v):
        return False
    damping = 1.5 * progress[_DAMPING, 0] if iteration and progress[_DAMPING, 0] < 1 / 1.5 else 1.0
    # Full steps can jump to and fro across the corners of a Q(U) curve for ever.
    if iteration >= _UNDAMPED_STEPS and size > 0.9 * progress[_LAST_SIZE, 0]:
        damping = progress[_DAMPING, 0] / 2
    for i in range(len(v)):
        e, f = v[i, 0, 0], v[i, 1, 0]
        scale = -damping / (e * e + f * f)
        stretch = 1 + (step[i, 0, 0] * e + step[i, 1, 0] * f) * scale
        half_turn = 0.5 * (step[i, 1, 0] * e - step[i, 0, 0] * f) * scale
        # The step is taken in polar form, with a rational rotation in place of sine and cosine.
        stretch /= 1 + half_turn * half_turn
        cos, sin = stretch * (1 - half_turn * half_turn), stretch * 2 * half_turn
        v[i, 0, 0], v[i, 1, 0] = e * cos - f * sin, e * sin + f * cos
    is_noise = iteration >= _STEPS_BEFORE_NOISE and 0.9 * progress[_LAST_SIZE, 0] < size < _NOISE_PU
    progress[_LAST_SIZE, 0], progress[_DAMPING, 0] = size, damping
    progress[_SOLVED, 0] = is_noise or size < _NEWTON_TOLERANCE_PU * damping**4
    return not progress[_SOLVED, 0]


@compiled_part
def _chord_step(v: Floats, step: Floats, progress: Floats, iteration: int, width: int) -> bool:
    """Move all lanes, and say whether any that is not solved yet still converges quickly."""
    size, going = progress[_SIZE], False
    for lane in range(width):
        progress[_LAST_SIZE, lane], size[lane] = size[lane], 0.0
    for i in range(len(v)):
        for lane in range(width):
            v[i, 0, lane] -= step[i, 0, lane]
            v[i, 1, lane] -= step[i, 1, lane]
            size[lane] += step[i, 0, lane] ** 2 + step[i, 1, lane] ** 2
    for lane in range(width):
        progress[_SOLVED, lane] = size[lane] < _CHORD_TOLERANCE_PU**2
        quick = iteration < 3 or size[lane] < _CHORD_RATE**2 * progress[_LAST_SIZE, lane]
        going |= quick and not progress[_SOLVED, lane]
    return going


@compiled_in_place
def _iterate(
    layout: Layout,
    chunk: Chunk,
    points: OperatingPoint,
    settings: Floats,
    rows: tuple[int, int],
    start: Complexes,
    lu: Floats,
    newton: bool,
    progress: Floats,
    out: Floats,
) -> None:
    """Solve a range of rows from `start` into `out`, in which a row that did not converge begins with NaN.

    Newton's method takes one row, and leaves the Jacobian's factors in `lu`. The chord method uses them.
    """
    v, step = chunk.v, chunk.step
    for first in range(rows[0], rows[1], LANES):
        width = LANES if first + LANES < rows[1] else rows[1] - first
        set_lanes(layout, chunk, points, settings, first, width)
        for i in range(len(v)):
            for lane in range(width):
                v[i, 0, lane], v[i, 1, lane] = start[i].real, start[i].imag
        iteration, going, progress[_SOLVED, 0] = 0, True, False
        while going or meters_a_bus(layout):
            find_currents(layout, chunk, width)
            find_injections(layout, chunk, width)
            if not going:
                break
            find_mismatch(layout, chunk, width)
            if newton:
                find_jacobian(layout, chunk, lu)
                factorise(layout.pattern, lu)
            solve(layout.pattern, lu, chunk.mismatch, step)
            if newton:
                going = _newton_step(v, step, progress, iteration) and iteration + 1 < _NEWTON_STEPS
            else:
                going = _chord_step(v, step, progress, iteration, width) and iteration + 1 < _CHORD_STEPS
            iteration += 1
        find_quantities(layout, chunk, width, out, first)
        find_readings(layout, chunk, width, out, first)
        for lane in range(width):
            if not progress[_SOLVED, lane]:
                out[first + lane, 0] = np.nan


@compiled_in_place
def _keep_as_start(v: Floats, starts: Complexes) -> bool:
    """Let `starts[0]` be lane 0 if that is near `starts[1]`, and say so. Else let it be `starts[1]`."""
    near = True
    for i in range(len(v)):
        vm = np.sqrt(v[i, 0, 0] ** 2 + v[i, 1, 0] ** 2)
        near &= abs(vm - np.sqrt(starts[1, i].real ** 2 + starts[1, i].imag ** 2)) < _SOUND_START_PU
    for i in range(len(v)):
        starts[0, i] = complex(v[i, 0, 0], v[i, 1, 0]) if near else starts[1, i]
    return near


def _newton(
    layout: Layout,
    chunk: Chunk,
    points: OperatingPoint,
    settings: Floats,
    row: int,
    starts: Complexes,
    lu: Floats,
    out: Floats,
) -> bool:
    """Solve one row into lane 0 and `out[row]`: from `starts[0]`, else from `starts[1]`.

    `starts[0]` then becomes the solution, unless that is so far from `starts[1]` that it could lead the
    next flow to the lower branch of the voltage curve.
    """
    for attempt in range(2):
        progress = np.empty((4, LANES))
        _iterate(layout, chunk, points, settings, (row, row + 1), starts[attempt], lu, True, progress, out)
        if progress[_SOLVED, 0] and (_keep_as_start(chunk.v, starts) or attempt):
            return True
    out[row] = np.nan
    return False


def batch_flows(
    layout: Layout,
    chunk: Chunk,
    points: OperatingPoint,
    settings: Floats,
    starts: Complexes,
    lu: Floats,
    out: Floats,
) -> None:
    """Solve the first row that converges by Newton, and the rest from it with its factorisation."""
    count, first = len(settings), 0
    while first < count and not _newton(layout, chunk, points, settings, first, starts, lu, out):
        first += 1
    if (first := first + 1) >= count:
        return
    _iterate(layout, chunk, points, settings, (first, count), starts[0], lu, False, np.zeros((4, LANES)), out)
    own_starts = starts.copy()
    for row in np.flatnonzero(np.isnan(out[first:, 0])).tolist():
        _newton(layout, chunk, points, settings, first + row, own_starts, lu, out)
