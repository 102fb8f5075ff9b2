"""The power flow equations for a chunk of flows: their mismatch, their Jacobian and their results.

The unknowns are the real and imaginary voltages. A PQ bus balances its current, a PV bus balances the
part of it that is in phase with the voltage and holds the magnitude, and a slack bus holds both parts.
In this form only the Jacobian's diagonal depends much on the point, so one factorisation serves many.
"""

from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled_part
from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.network import FOLLOWS_VOLTAGE, PV, SLACK, OperatingPoint
from gridstep.physics.embedded.lanes import LANES, add_product, clear, clear_row, set_sum
from gridstep.physics.embedded.layout import (
    COLUMN,
    CONTROL,
    CURVE,
    FIRST_VARIABLE,
    LIMITS_POWER,
    ROW,
    SLOT,
    Layout,
)


class Chunk(NamedTuple):
    """The state of up to LANES power flows, as lane arrays."""

    v: Floats
    current: Floats
    mismatch: Floats
    step: Floats
    feed_in: Floats
    """The part of the injection that follows the bus's ZIP shares, at 1 pu."""
    generation: Floats
    v_set: Floats
    y: Complexes
    """[variable entry, lane]"""
    slope: Complexes
    """Per bus, how the injection of lane 0 changes with the voltage magnitude."""
    ends: Floats
    """Two rows of room, such as for the currents at the two ends of a branch."""


def new_chunk(layout: Layout) -> Chunk:
    n = len(layout.bus_kind)
    y, slope = np.zeros((len(layout.variables), LANES), complex), np.zeros(n, complex)
    return Chunk._make([*np.zeros((7, n, 2, LANES)), y, slope, np.zeros((2, 2, LANES))])


@compiled_part
def curve_at(starts: Ints, pieces: Floats, curve: int, x: float) -> tuple[float, float]:
    """A curve's value and slope."""
    piece = starts[curve]
    while piece + 1 < starts[curve + 1] and pieces[piece + 1, 0] <= x:
        piece += 1
    d, c3, c2, c1 = x - pieces[piece, 0], pieces[piece, 1], pieces[piece, 2], pieces[piece, 3]
    return ((c3 * d + c2) * d + c1) * d + pieces[piece, 4], (3 * c3 * d + 2 * c2) * d + c1


@compiled_part
def admittance_at(starts: Ints, pieces: Floats, curve: int, x: float) -> tuple[complex, complex]:
    """The value and slope of a pair of curves."""
    if curve < 0:
        return 0j, 0j
    g, dg = curve_at(starts, pieces, curve, x)
    b, db = curve_at(starts, pieces, curve + 1, x)
    return complex(g, b), complex(dg, db)


@compiled_part
def zip_factors(shares: Floats, bus: int, vm: float) -> tuple[float, float]:
    linear, square = vm - 1, vm * vm - 1
    return (
        1 + shares[bus, 0] * linear + shares[bus, 1] * square,
        1 + shares[bus, 2] * linear + shares[bus, 3] * square,
    )


@compiled_part
def set_lanes(
    layout: Layout, chunk: Chunk, points: OperatingPoint, settings: Floats, first: int, width: int
) -> None:
    """Put the injections and admittances of `settings[first:first + width]` into the lanes."""
    feed_in, generation, v_set, y = chunk.feed_in, chunk.generation, chunk.v_set, chunk.y
    injections, laws, variables = layout.injections, layout.laws, layout.variables
    starts, pieces, voltages = layout.curve_starts, layout.pieces, layout.voltages
    demand, generated, held, gain = points
    for lane in range(width):
        column = first + lane
        point = column if len(demand) > 1 else 0
        for i in range(len(feed_in)):
            feed_in[i, 0, lane], feed_in[i, 1, lane] = -demand[point, i].real, -demand[point, i].imag
            generation[i, 0, lane], generation[i, 1, lane] = generated[point, i], 0.0
            v_set[i, 0, lane], v_set[i, 1, lane] = held[point, i].real, held[point, i].imag
        for row in range(len(voltages)):
            i = voltages[row, 0]
            factor = settings[column, voltages[row, 1]] / np.hypot(held[point, i].real, held[point, i].imag)
            v_set[i, 0, lane], v_set[i, 1, lane] = factor * held[point, i].real, factor * held[point, i].imag
        for term in range(len(injections)):
            i, power = injections[term, 0], gain[point, term] * settings[column, injections[term, 1]]
            if injections[term, 2]:
                feed_in[i, 0, lane] += power.real
                feed_in[i, 1, lane] += power.imag
            else:
                generation[i, 0, lane] += power.real
                generation[i, 1, lane] += power.imag
        for law in range(len(laws)):
            if laws[law, 1] != FOLLOWS_VOLTAGE:
                x = settings[column, laws[law, 1]]
                feed_in[laws[law, 0], 1, lane] += curve_at(starts, pieces, laws[law, 2], x)[0]
        for entry in range(len(variables)):
            x = settings[column, variables[entry, CONTROL]]
            y[entry, lane] = admittance_at(starts, pieces, variables[entry, CURVE], x)[0]


@compiled_part
def find_currents(layout: Layout, chunk: Chunk, width: int) -> None:
    v, current, y, variables = chunk.v, chunk.current, layout.y, layout.variables
    row, column, y_variable = layout.pattern.row, layout.pattern.column, chunk.y
    clear(current, 0, len(current))
    for slot in range(len(y)):
        g, b = y[slot].real, y[slot].imag
        if g != 0 or b != 0:
            add_product(current, row[slot], v, column[slot], (g, -b, b, g))
    for entry in range(len(variables)):
        i, j = variables[entry, ROW], variables[entry, COLUMN]
        for lane in range(width):
            flow = y_variable[entry, lane] * complex(v[j, 0, lane], v[j, 1, lane])
            current[i, 0, lane] += flow.real
            current[i, 1, lane] += flow.imag


@compiled_part
def find_injections(layout: Layout, chunk: Chunk, width: int) -> None:
    """Into `chunk.step`, which is free until the next solve."""
    power = chunk.step
    v, slope, feed_in, generation = chunk.v, chunk.slope, chunk.feed_in, chunk.generation
    laws, shares, plain = layout.laws, layout.zip_shares, layout.plain
    for i in range(len(v)):
        if plain[i]:
            set_sum(power, i, feed_in, i, generation, i)
        else:
            for lane in range(width - 1, -1, -1):  # lane 0 comes last, and so leaves its slope
                vm = np.sqrt(v[i, 0, lane] ** 2 + v[i, 1, lane] ** 2)
                p, q, dq = feed_in[i, 0, lane], feed_in[i, 1, lane], 0.0
                for law in range(len(laws)):
                    if laws[law, 0] == i and laws[law, 1] == FOLLOWS_VOLTAGE:
                        value, derivative = curve_at(layout.curve_starts, layout.pieces, laws[law, 2], vm)
                        q, dq = q + value, dq + derivative
                for_p, for_q = zip_factors(shares, i, vm)
                power[i, 0, lane] = p * for_p + generation[i, 0, lane]
                power[i, 1, lane] = q * for_q + generation[i, 1, lane]
                slope[i] = complex(
                    p * (shares[i, 0] + 2 * shares[i, 1] * vm),
                    q * (shares[i, 2] + 2 * shares[i, 3] * vm) + dq * for_q,
                )


@compiled_part
def find_mismatch(layout: Layout, chunk: Chunk, width: int) -> None:
    """From the currents and the injections that were just found."""
    v, current, out, power, v_set = chunk.v, chunk.current, chunk.mismatch, chunk.step, chunk.v_set
    bus_kind = layout.bus_kind
    for i in range(len(v)):
        for lane in range(width):
            e, f, p, q = v[i, 0, lane], v[i, 1, lane], power[i, 0, lane], power[i, 1, lane]
            scale = 1.0 / (e * e + f * f)
            out[i, 0, lane] = current[i, 0, lane] - (p * e + q * f) * scale
            out[i, 1, lane] = current[i, 1, lane] - (p * f - q * e) * scale
        if bus_kind[i] == PV:
            for lane in range(width):
                e, f = v[i, 0, lane], v[i, 1, lane]
                held = np.sqrt(v_set[i, 0, lane] ** 2 + v_set[i, 1, lane] ** 2)
                out[i, 0, lane] = e * out[i, 0, lane] + f * out[i, 1, lane]
                out[i, 1, lane] = np.sqrt(e * e + f * f) - held
        elif bus_kind[i] == SLACK:
            for lane in range(width):
                out[i, 0, lane] = v[i, 0, lane] - v_set[i, 0, lane]
                out[i, 1, lane] = v[i, 1, lane] - v_set[i, 1, lane]


@compiled_part
def find_jacobian(layout: Layout, chunk: Chunk, blocks: Floats) -> None:
    """The Jacobian of lane 0, whose mismatch was just found.

    Its diagonal takes the current that flows, not the one that should. The two agree at a solution, and
    on the way there this makes Newton's steps those of the usual power equations.
    """
    v, current, slope, y, variables = chunk.v, chunk.current, chunk.slope, layout.y, layout.variables
    row, bus_kind, n = layout.pattern.row, layout.bus_kind, len(chunk.v)
    for slot in range(len(y)):
        blocks[slot, 0], blocks[slot, 2] = y[slot].real, y[slot].imag
    for entry in range(len(variables)):
        blocks[variables[entry, SLOT], 0] += chunk.y[entry, 0].real
        blocks[variables[entry, SLOT], 2] += chunk.y[entry, 0].imag
    for slot in range(len(y)):
        i = row[slot]
        g, b, e, f = blocks[slot, 0], blocks[slot, 2], v[i, 0, 0], v[i, 1, 0]
        a0, a1, a2, a3, held_e, held_f = g, -b, b, g, 0.0, 0.0
        if slot < n:
            per_vm = 1.0 / np.sqrt(e * e + f * f)
            held_e, held_f = e * per_vm, f * per_vm
            per_conjugate = complex(held_e * per_vm, held_f * per_vm)
            c = complex(current[i, 0, 0], current[i, 1, 0]) * per_conjugate
            d = slope[i].conjugate() * per_conjugate
            a0, a1 = a0 + c.real - d.real * held_e, a1 + c.imag - d.real * held_f
            a2, a3 = a2 + c.imag - d.imag * held_e, a3 - c.real - d.imag * held_f
        if bus_kind[i] == PV:
            a0, a1, a2, a3 = e * a0 + f * a2, e * a1 + f * a3, held_e, held_f
        elif bus_kind[i] == SLACK:
            a0, a1, a2, a3 = (1.0, 0.0, 0.0, 1.0) if slot < n else (0.0, 0.0, 0.0, 0.0)
        blocks[slot, 0], blocks[slot, 1], blocks[slot, 2], blocks[slot, 3] = a0, a1, a2, a3


@compiled_part
def find_quantities(layout: Layout, chunk: Chunk, width: int, out: Floats, first: int) -> None:
    """Write the lanes' voltage magnitudes and loadings to `out[first:first + width]`."""
    v, ends, y_variable = chunk.v, chunk.ends, chunk.y
    branches, admittance, per_rating = layout.branches, layout.admittance, layout.per_rating
    n, m = len(v), len(branches)
    for i in range(n):
        for lane in range(width):
            out[first + lane, i] = np.sqrt(v[i, 0, lane] ** 2 + v[i, 1, lane] ** 2)
    for k in range(m):
        variable = branches[k, FIRST_VARIABLE]
        for end in range(2):
            clear_row(ends, end)
            for side in range(2):
                j, y = branches[k, side], admittance[k, 2 * end + side]
                add_product(ends, end, v, j, (y.real, -y.imag, y.imag, y.real))
                for lane in range(width if variable >= 0 else 0):
                    flow = y_variable[variable + 2 * end + side, lane] * complex(v[j, 0, lane], v[j, 1, lane])
                    ends[end, 0, lane] += flow.real
                    ends[end, 1, lane] += flow.imag
            for lane in range(width):
                loading = np.sqrt(ends[end, 0, lane] ** 2 + ends[end, 1, lane] ** 2) * per_rating[k, end]
                if branches[k, LIMITS_POWER]:
                    loading *= out[first + lane, branches[k, end]]
                out[first + lane, n + end * m + k] = loading
