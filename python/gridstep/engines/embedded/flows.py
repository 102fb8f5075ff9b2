"""Newton's method for one power flow, and the chord method for a batch that shares its factorisation."""

import numpy as np

from gridstep.compiled import compiled
from gridstep.engines.embedded.equations import (
    Chunk,
    find_jacobian,
    find_mismatch,
    find_quantities,
    set_lanes,
)
from gridstep.engines.embedded.lanes import LANES
from gridstep.engines.embedded.layout import Layout
from gridstep.engines.embedded.readings import find_readings
from gridstep.engines.embedded.sparse import factorise, solve
from gridstep.model.arrays import Bools, Complexes, Floats
from gridstep.model.network import OperatingPoint

_NEWTON_STEPS = 30
_UNDAMPED_STEPS = 5
_NEWTON_TOLERANCE_PU = 1e-8
"""On the last step, which leaves an error of about its square."""
_CHORD_STEPS = 25
_CHORD_TOLERANCE_PU = 1e-10
_CHORD_RATE = 0.6
"""A chord step must shrink at least this much, or Newton is quicker."""
_SOUND_START_PU = 0.2


@compiled
def _newton(layout: Layout, chunk: Chunk, start: Complexes, lu: Floats) -> bool:
    """Solve lane 0. On success `lu` holds the Jacobian's factors at the solution, to the tolerance."""
    v, step = chunk.v, chunk.step
    for i in range(len(v)):
        v[i, 0, 0], v[i, 1, 0] = start[i].real, start[i].imag
    last, damping = np.inf, 1.0
    for iteration in range(_NEWTON_STEPS):
        find_mismatch(layout, chunk, 1)
        find_jacobian(layout, chunk, lu)
        factorise(layout.pattern, lu)
        solve(layout.pattern, lu, chunk.mismatch, step)
        size = total = 0.0
        for i in range(len(v)):
            here = abs(step[i, 0, 0]) + abs(step[i, 1, 0])
            size, total = max(size, here), total + here
        if not total < 1e3 * len(v):
            return False
        # Full steps can jump to and fro across the corners of a Q(U) curve for ever.
        damping = (
            damping / 2 if iteration >= _UNDAMPED_STEPS and size > 0.9 * last else min(1.0, 1.5 * damping)
        )
        last = size
        for i in range(len(v)):
            e, f = v[i, 0, 0], v[i, 1, 0]
            scale = -damping / (e * e + f * f)
            stretch = 1 + (step[i, 0, 0] * e + step[i, 1, 0] * f) * scale
            half_turn = 0.5 * (step[i, 1, 0] * e - step[i, 0, 0] * f) * scale
            # The step is taken in polar form, with a rational rotation in place of sine and cosine.
            stretch /= 1 + half_turn * half_turn
            cos, sin = stretch * (1 - half_turn * half_turn), stretch * 2 * half_turn
            v[i, 0, 0], v[i, 1, 0] = e * cos - f * sin, e * sin + f * cos
        if size < _NEWTON_TOLERANCE_PU * damping**4:
            return True
    return False


@compiled
def single_flow(
    layout: Layout,
    chunk: Chunk,
    points: OperatingPoint,
    settings: Floats,
    column: int,
    starts: Complexes,
    lu: Floats,
    out: Floats,
) -> bool:
    """Solve one column into lane 0 and `out[column]`: from `starts[0]`, else from `starts[1]`.

    `starts[0]` then becomes the solution, unless that is so far from `starts[1]` that it could lead the
    next flow to the lower branch of the voltage curve.
    """
    set_lanes(layout, chunk, points, settings, column, 1)
    for attempt in range(2):
        if _newton(layout, chunk, starts[attempt], lu):
            find_quantities(layout, chunk, 1, out, column)
            find_readings(layout, chunk, 1, out, column)
            v, sound = chunk.v, True
            for i in range(len(v)):
                start = starts[1, i]
                sound &= abs(out[column, i] - np.sqrt(start.real**2 + start.imag**2)) < _SOUND_START_PU
            for i in range(len(v)):
                starts[0, i] = complex(v[i, 0, 0], v[i, 1, 0]) if sound else starts[1, i]
            if sound or attempt:
                return True
    for quantity in range(out.shape[1]):
        out[column, quantity] = np.nan
    return False


@compiled
def _chord(layout: Layout, chunk: Chunk, width: int, anchor: Complexes, lu: Floats, solved: Bools) -> None:
    v, step = chunk.v, chunk.step
    for i in range(len(v)):
        for lane in range(width):
            v[i, 0, lane], v[i, 1, lane] = anchor[i].real, anchor[i].imag
    last, size = np.full(LANES, np.inf), np.zeros(LANES)
    for iteration in range(_CHORD_STEPS):
        find_mismatch(layout, chunk, width)
        solve(layout.pattern, lu, chunk.mismatch, step)
        size.fill(0.0)
        for i in range(len(v)):
            for lane in range(width):
                v[i, 0, lane] -= step[i, 0, lane]
                v[i, 1, lane] -= step[i, 1, lane]
                size[lane] += step[i, 0, lane] ** 2 + step[i, 1, lane] ** 2
        going = False
        for lane in range(width):
            solved[lane] = size[lane] < _CHORD_TOLERANCE_PU**2
            going |= not solved[lane] and (iteration < 3 or size[lane] < _CHORD_RATE**2 * last[lane])
            last[lane] = size[lane]
        if not going:
            return


@compiled
def batch_flows(
    layout: Layout,
    chunk: Chunk,
    points: OperatingPoint,
    settings: Floats,
    starts: Complexes,
    lu: Floats,
    out: Floats,
) -> None:
    """Solve the first column that converges by Newton, and the rest from it with its factorisation."""
    count, first, anchored = len(settings), 0, False
    while first < count and not anchored:
        anchored = single_flow(layout, chunk, points, settings, first, starts, lu, out)
        first += 1
    if first == count:
        return
    anchor, own_starts, own_lu = starts[0].copy(), starts.copy(), lu.copy()
    solved = np.zeros(LANES, np.bool_)
    while first < count:
        width = min(LANES, count - first)
        set_lanes(layout, chunk, points, settings, first, width)
        _chord(layout, chunk, width, anchor, lu, solved)
        find_quantities(layout, chunk, width, out, first)
        find_readings(layout, chunk, width, out, first)
        for lane in range(width):
            if not solved[lane]:
                single_flow(layout, chunk, points, settings, first + lane, own_starts, own_lu, out)
        first += width
