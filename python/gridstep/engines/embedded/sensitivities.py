"""How each quantity changes with each control, from the factorisation of a solved power flow."""

import numpy as np

from gridstep.compiled import compiled
from gridstep.engines.embedded.equations import Chunk, admittance_at, curve_at, zip_factors
from gridstep.engines.embedded.lanes import LANES
from gridstep.engines.embedded.layout import (
    COLUMN,
    CONTROL,
    CURVE,
    FIRST_VARIABLE,
    FROM,
    LIMITS_POWER,
    ROW,
    TO,
    Layout,
)
from gridstep.engines.embedded.readings import find_reading_gradients, loss_slopes
from gridstep.engines.embedded.sparse import solve
from gridstep.model.arrays import Complexes, Floats
from gridstep.model.network import PQ, PV, SLACK


@compiled
def _add(right: Floats, direct: Floats, kind: int, bus: int, lane: int, v: complex, change: complex) -> None:
    """Enter a change of a bus's current mismatch into `direct`, and into the equations that its kind has."""
    if 0 <= lane < LANES:
        direct[bus, 0, lane] += change.real
        direct[bus, 1, lane] += change.imag
        if kind != SLACK:
            right[bus, 0, lane] -= v.real * change.real + v.imag * change.imag if kind == PV else change.real
            right[bus, 1, lane] -= 0.0 if kind == PV else change.imag


@compiled
def _set_right_sides(
    layout: Layout,
    right: Floats,
    direct: Floats,
    first: int,
    v: Complexes,
    setting: Floats,
    gain: Complexes,
    dy: Complexes,
) -> None:
    injections, laws, variables, kind = layout.injections, layout.laws, layout.variables, layout.bus_kind
    shares, voltages = layout.zip_shares, layout.voltages
    right.fill(0.0)
    direct.fill(0.0)
    for term in range(len(injections)):
        i, power = injections[term, 0], gain[term]
        if injections[term, 2]:
            for_p, for_q = zip_factors(shares, i, abs(v[i]))
            power = complex(power.real * for_p, power.imag * for_q)
        _add(right, direct, kind[i], i, injections[term, 1] - first, v[i], -(power / v[i]).conjugate())
    for law in range(len(laws)):
        i, control = laws[law, 0], laws[law, 1]
        if control >= 0:
            slope = curve_at(layout.curve_starts, layout.pieces, laws[law, 2], setting[control])[1]
            power = 1j * slope * zip_factors(shares, i, abs(v[i]))[1]
            _add(right, direct, kind[i], i, control - first, v[i], -(power / v[i]).conjugate())
    for entry in range(len(variables)):
        i, j = variables[entry, ROW], variables[entry, COLUMN]
        _add(right, direct, kind[i], i, variables[entry, CONTROL] - first, v[i], dy[entry] * v[j])
    for row in range(len(voltages)):
        i, lane = voltages[row, 0], voltages[row, 1] - first
        if 0 <= lane < LANES and kind[i] != PQ:
            along = v[i] / abs(v[i]) if kind[i] == SLACK else 1j
            right[i, 0, lane] += along.real
            right[i, 1, lane] += along.imag


@compiled
def find_gradient(
    layout: Layout,
    chunk: Chunk,
    lu: Floats,
    setting: Floats,
    gain: Complexes,
    quantities: Floats,
    out: Floats,
) -> None:
    """Fill `out[quantity, control]` for the flow that was just solved in lane 0."""
    branches, variables, dv = layout.branches, layout.variables, chunk.step
    admittance, per_rating, y_variable = layout.admittance, layout.per_rating, chunk.y
    n, m = len(dv), len(branches)
    v, dy = np.empty(n, np.complex128), np.empty(len(variables), np.complex128)
    for i in range(n):
        v[i] = complex(chunk.v[i, 0, 0], chunk.v[i, 1, 0])
    for entry in range(len(variables)):
        x = setting[variables[entry, CONTROL]]
        dy[entry] = admittance_at(layout.curve_starts, layout.pieces, variables[entry, CURVE], x)[1]

    by_voltage_at = loss_slopes(layout, y_variable, v)
    direct_change = chunk.generation  # the flow is solved, so it is free
    for first in range(0, len(setting), LANES):
        width = min(LANES, len(setting) - first)
        _set_right_sides(layout, chunk.mismatch, direct_change, first, v, setting, gain, dy)
        solve(layout.pattern, lu, chunk.mismatch, dv)
        for i in range(n):
            e, f = v[i].real / quantities[i], v[i].imag / quantities[i]
            for lane in range(width):
                out[i, first + lane] = e * dv[i, 0, lane] + f * dv[i, 1, lane]
        find_reading_gradients(layout, chunk, v, dy, by_voltage_at, direct_change, first, width, out)
        for k in range(m):
            i, j, variable = branches[k, FROM], branches[k, TO], branches[k, FIRST_VARIABLE]
            for end in range(2):
                row, entry = n + end * m + k, variable + 2 * end
                y_i, y_j = admittance[k, 2 * end], admittance[k, 2 * end + 1]
                if variable >= 0:
                    y_i, y_j = y_variable[entry, 0], y_variable[entry + 1, 0]
                current = y_i * v[i] + y_j * v[j]
                # A current of zero has no direction, and is far from its limit.
                size = max(np.sqrt(current.real**2 + current.imag**2), 1e-12)
                along = current.conjugate() * (per_rating[k, end] / size)
                a, b = along * y_i, along * y_j
                for lane in range(width):
                    near = a.real * dv[i, 0, lane] - a.imag * dv[i, 1, lane]
                    out[row, first + lane] = near + b.real * dv[j, 0, lane] - b.imag * dv[j, 1, lane]
                if variable >= 0 and first <= variables[entry, CONTROL] < first + width:
                    direct = along * (dy[entry] * v[i] + dy[entry + 1] * v[j])
                    out[row, variables[entry, CONTROL]] += direct.real
                if branches[k, LIMITS_POWER]:
                    bus = branches[k, end]
                    for control in range(first, first + width):
                        by_voltage = size * per_rating[k, end] * out[bus, control]
                        out[row, control] = out[row, control] * quantities[bus] + by_voltage
