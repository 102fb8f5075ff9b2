"""The meters' readings in solved power flows."""

import numpy as np

from gridstep.compiled import compiled_part
from gridstep.core.arrays import Floats
from gridstep.core.network import ANGLE, BUS_P, BUS_Q, FROM_CURRENT, LOSSES
from gridstep.physics.embedded.equations import Chunk
from gridstep.physics.embedded.lanes import clear
from gridstep.physics.embedded.layout import FIRST_VARIABLE, FROM, LIMITS_POWER, TO, Layout


@compiled_part
def meters_a_bus(layout: Layout) -> bool:
    found = False
    for meter in range(len(layout.meters)):
        found |= layout.meters[meter, 0] == BUS_P or layout.meters[meter, 0] == BUS_Q
    return found


@compiled_part
def _sum_losses(layout: Layout, chunk: Chunk, first: int, stop: int, width: int) -> None:
    """Into `chunk.ends[0, 0]`."""
    total = chunk.ends[0, 0]
    v, y, branches, admittance = chunk.v, chunk.y, layout.branches, layout.admittance
    clear(chunk.ends, 0, 1)
    for k in range(first, stop):
        i, j, entry = branches[k, FROM], branches[k, TO], branches[k, FIRST_VARIABLE]
        g_ff, g_tt = admittance[k, 0].real, admittance[k, 3].real
        mutual = admittance[k, 1].conjugate() + admittance[k, 2]
        for lane in range(width):
            if entry >= 0:
                g_ff, g_tt = y[entry, lane].real, y[entry + 3, lane].real
                mutual = y[entry + 1, lane].conjugate() + y[entry + 2, lane]
            e, f, far_e, far_f = v[i, 0, lane], v[i, 1, lane], v[j, 0, lane], v[j, 1, lane]
            across = mutual.real * (e * far_e + f * far_f) - mutual.imag * (f * far_e - e * far_f)
            total[lane] += g_ff * (e * e + f * f) + g_tt * (far_e * far_e + far_f * far_f) + across


@compiled_part
def find_readings(layout: Layout, chunk: Chunk, width: int, out: Floats, first: int) -> None:
    """Write the lanes' readings to the last columns of `out[first:first + width]`, which has the others.

    If the layout `meters_a_bus`, the currents and the injections must have been found just before.
    """
    v, current, fed, total = chunk.v, chunk.current, chunk.step, chunk.ends[0, 0]
    meters, branches = layout.meters, layout.branches
    for meter in range(len(meters)):
        kind, i, column = meters[meter, 0], meters[meter, 1], out.shape[1] - len(meters) + meter
        if kind == LOSSES:
            _sum_losses(layout, chunk, i, meters[meter, 2], width)
        for lane in range(width):
            if kind == LOSSES:
                value = total[lane]
            elif kind == ANGLE:
                near, far = branches[i, FROM], branches[i, TO]
                e, f, far_e, far_f = v[near, 0, lane], v[near, 1, lane], v[far, 0, lane], v[far, 1, lane]
                value = np.arctan2(f * far_e - e * far_f, e * far_e + f * far_f)
            elif kind >= FROM_CURRENT:
                end = kind - FROM_CURRENT
                value = out[first + lane, len(v) + end * len(branches) + i] / layout.per_rating[i, end]
                value /= out[first + lane, branches[i, end]] if branches[i, LIMITS_POWER] else 1.0
            elif kind == BUS_P:
                value = v[i, 0, lane] * current[i, 0, lane] + v[i, 1, lane] * current[i, 1, lane]
                value -= fed[i, 0, lane]
            else:
                value = v[i, 1, lane] * current[i, 0, lane] - v[i, 0, lane] * current[i, 1, lane]
                value -= fed[i, 1, lane]
            out[first + lane, column] = value
