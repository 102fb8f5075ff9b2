"""The meters' readings in solved power flows, and how they change with the controls."""

import numpy as np

from gridstep.compiled import compiled
from gridstep.engines.embedded.equations import Chunk, find_currents, find_injections
from gridstep.engines.embedded.lanes import LANES, add_product
from gridstep.engines.embedded.layout import COLUMN, CONTROL, FIRST_VARIABLE, FROM, ROW, TO, Layout
from gridstep.model.arrays import Complexes, Floats
from gridstep.model.network import ANGLE, BUS_P, BUS_Q, LOSSES


@compiled
def _meters_a_bus(layout: Layout) -> bool:
    found = False
    for meter in range(len(layout.meters)):
        found |= layout.meters[meter, 0] == BUS_P or layout.meters[meter, 0] == BUS_Q
    return found


@compiled
def _sum_losses(layout: Layout, chunk: Chunk, first: int, stop: int, width: int, total: Floats) -> None:
    v, y, branches, admittance = chunk.v, chunk.y, layout.branches, layout.admittance
    total.fill(0.0)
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


@compiled
def find_readings(layout: Layout, chunk: Chunk, width: int, out: Floats, first: int) -> None:
    """Write the lanes' readings to the last columns of `out[first:first + width]`."""
    v, current, fed, total = chunk.v, chunk.current, chunk.step, chunk.ends[0, 0]
    meters, branches = layout.meters, layout.branches
    if _meters_a_bus(layout):
        find_currents(layout, chunk, width)
        find_injections(layout, chunk, width, fed)
    for meter in range(len(meters)):
        kind, i, column = meters[meter, 0], meters[meter, 1], out.shape[1] - len(meters) + meter
        if kind == LOSSES:
            _sum_losses(layout, chunk, i, meters[meter, 2], width, total)
        for lane in range(width):
            if kind == LOSSES:
                value = total[lane]
            elif kind == ANGLE:
                near, far = branches[i, FROM], branches[i, TO]
                e, f, far_e, far_f = v[near, 0, lane], v[near, 1, lane], v[far, 0, lane], v[far, 1, lane]
                value = np.arctan2(f * far_e - e * far_f, e * far_e + f * far_f)
            elif kind == BUS_P:
                value = v[i, 0, lane] * current[i, 0, lane] + v[i, 1, lane] * current[i, 1, lane]
                value -= fed[i, 0, lane]
            else:
                value = v[i, 1, lane] * current[i, 0, lane] - v[i, 0, lane] * current[i, 1, lane]
                value -= fed[i, 1, lane]
            out[first + lane, column] = value


@compiled
def loss_slopes(layout: Layout, y: Complexes, v: Complexes) -> Complexes:
    """Per bus, how the losses of lane 0 change with the real and the imaginary part of its voltage."""
    branches, slopes = layout.branches, np.zeros(len(v), np.complex128)
    for k in range(len(branches)):
        i, j, entry = branches[k, FROM], branches[k, TO], branches[k, FIRST_VARIABLE]
        own = layout.admittance[k] if entry < 0 else y[entry : entry + 4, 0].copy()
        mutual = own[1].conjugate() + own[2]
        slopes[i] += 2 * own[0].real * v[i] + mutual.conjugate() * v[j]
        slopes[j] += 2 * own[3].real * v[j] + mutual * v[i]
    return slopes


@compiled
def find_reading_gradients(
    layout: Layout,
    chunk: Chunk,
    v: Complexes,
    dy: Complexes,
    slopes: Complexes,
    change: Floats,
    first: int,
    width: int,
    out: Floats,
) -> None:
    """Fill the last rows of `out[:, first:first + width]`, whose rows of the voltages are filled already.

    `chunk.step` holds the voltages' derivatives, and `change` the direct ones of the current mismatch.
    """
    dv, meters, branches, variables = chunk.step, layout.meters, layout.branches, layout.variables
    if _meters_a_bus(layout):
        row, column = layout.pattern.row, layout.pattern.column
        for slot in range(len(row)):
            y = layout.y[slot]
            add_product(change, row[slot], dv, column[slot], (y.real, -y.imag, y.imag, y.real))
        for entry in range(len(variables)):
            y, i, j = chunk.y[entry, 0], variables[entry, ROW], variables[entry, COLUMN]
            add_product(change, i, dv, j, (y.real, -y.imag, y.imag, y.real))
    total = np.zeros(LANES)
    for meter in range(len(meters)):
        kind, i = meters[meter, 0], meters[meter, 1]
        total.fill(0.0)
        if kind == LOSSES:
            lowest, highest = len(v), -1
            for k in range(i, meters[meter, 2]):
                lowest = min(lowest, branches[k, FROM], branches[k, TO])
                highest = max(highest, branches[k, FROM], branches[k, TO])
                entry = branches[k, FIRST_VARIABLE]
                if entry >= 0 and first <= variables[entry, CONTROL] < first + width:
                    for part in range(entry, entry + 4):
                        current = dy[part] * v[variables[part, COLUMN]]
                        power = v[variables[part, ROW]] * current.conjugate()
                        total[variables[entry, CONTROL] - first] += power.real
            for bus in range(lowest, highest + 1):
                for lane in range(LANES):
                    total[lane] += slopes[bus].real * dv[bus, 0, lane] + slopes[bus].imag * dv[bus, 1, lane]
        elif kind == ANGLE:
            for end in range(2):
                bus = branches[i, end]
                per_v = (1 - 2 * end) / v[bus]
                for lane in range(LANES):
                    total[lane] += per_v.imag * dv[bus, 0, lane] + per_v.real * dv[bus, 1, lane]
        else:
            flowing = complex(chunk.current[i, 0, 0], -chunk.current[i, 1, 0])
            for lane in range(width):
                power = complex(dv[i, 0, lane], dv[i, 1, lane]) * flowing
                power += v[i] * complex(change[i, 0, lane], -change[i, 1, lane])
                power -= chunk.slope[i] * out[i, first + lane]
                total[lane] = power.real if kind == BUS_P else power.imag
        for lane in range(width):
            out[len(out) - len(meters) + meter, first + lane] = total[lane]
