"""How chosen quantities change with each control, by adjoint solves with a solved power flow's factors.

A quantity changes with the voltages by c·dv, and the voltages with the controls by J·dv = −(the direct
change of the mismatch). So one solve of Jᵀ·λ = c prices each bus's mismatch, for all controls at once.
Each lane takes one quantity. The flow itself is that of lane 0 of `chunk.v`.
"""

import numpy as np

from gridstep.compiled import compiled_in_place, compiled_part
from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.network import ANGLE, BUS_P, FROM_CURRENT, LOSSES, PQ, PV, SLACK
from gridstep.physics.embedded.equations import Chunk, admittance_at, curve_at, zip_factors
from gridstep.physics.embedded.lanes import LANES, add_product, clear
from gridstep.physics.embedded.layout import (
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
from gridstep.physics.embedded.readings import meters_a_bus
from gridstep.physics.embedded.sparse import solve_transposed

_LOADING = -1
"""In place of a meter's kind."""


@compiled_part
def _weigh(lanes: Floats, bus: int, lane: int, factor: complex) -> None:
    """Let the lane's quantity change by Re(factor · the change at this bus)."""
    lanes[bus, 0, lane] += factor.real
    lanes[bus, 1, lane] -= factor.imag


@compiled_part
def _weigh_branch_end(
    layout: Layout,
    chunk: Chunk,
    v: Complexes,
    dy: Complexes,
    k: int,
    end: int,
    lane: int,
    row: Floats,
    kind: int,
) -> None:
    """For the loading or the current at one end of branch k, or for the active power that enters there."""
    bus, entry = layout.branches[k, end], layout.branches[k, FIRST_VARIABLE]
    i, j, by_voltage = layout.branches[k, FROM], layout.branches[k, TO], chunk.mismatch
    y_i, y_j, direct = layout.admittance[k, 2 * end], layout.admittance[k, 2 * end + 1], 0j
    if entry >= 0:
        y_i, y_j = chunk.y[entry + 2 * end, 0], chunk.y[entry + 2 * end + 1, 0]
        direct = dy[entry + 2 * end] * v[i] + dy[entry + 2 * end + 1] * v[j]
    current = y_i * v[i] + y_j * v[j]
    by_current, by_own_voltage = v[bus].conjugate(), current.conjugate()
    if kind != LOSSES:
        # A current of zero has no direction, and is far from its limit.
        size, vm = np.sqrt(current.real**2 + current.imag**2) + 1e-30, np.hypot(v[bus].real, v[bus].imag)
        of_power, per_rating = layout.branches[k, LIMITS_POWER], layout.per_rating[k, end]
        if kind != _LOADING:
            of_power, per_rating = 0, 1.0
        by_current = current.conjugate() * (per_rating / size * (vm if of_power else 1.0))
        by_own_voltage = v[bus].conjugate() * (per_rating * size / vm * of_power)
    _weigh(by_voltage, bus, lane, by_own_voltage)
    _weigh(by_voltage, i, lane, by_current * y_i)
    _weigh(by_voltage, j, lane, by_current * y_j)
    if entry >= 0:
        row[layout.variables[entry, CONTROL]] += (by_current * direct).real


@compiled_part
def _weigh_meter(layout: Layout, chunk: Chunk, v: Complexes, kind: int, place: int, lane: int) -> None:
    """For an angle across a branch, or for the power that a bus's source feeds in."""
    if kind == ANGLE:
        for end in range(2):
            u = v[layout.branches[place, end]]
            per_square = (2 * end - 1) / (u.real**2 + u.imag**2)
            _weigh(chunk.mismatch, layout.branches[place, end], lane, complex(u.imag, u.real) * per_square)
    else:
        part, u = 1 + 0j if kind == BUS_P else -1j, v[place]
        flowing = complex(chunk.current[place, 0, 0], -chunk.current[place, 1, 0])
        by_magnitude = (part * chunk.slope[place]).real / np.hypot(u.real, u.imag)
        _weigh(chunk.mismatch, place, lane, part * flowing - by_magnitude * u.conjugate())
        _weigh(chunk.generation, place, lane, (part * u).conjugate())


@compiled_part
def _through_currents(layout: Layout, chunk: Chunk) -> None:
    """What depends on a bus's current depends on the voltages around it."""
    row, column, variables = layout.pattern.row, layout.pattern.column, layout.variables
    for entry in range(len(row) + len(variables)):
        k = entry - len(row)
        if k < 0:
            y, i, j = layout.y[entry], row[entry], column[entry]
        else:
            y, i, j = chunk.y[k, 0], variables[k, ROW], variables[k, COLUMN]
        add_product(chunk.mismatch, j, chunk.generation, i, (y.real, y.imag, -y.imag, y.real))


@compiled_part
def _add_column(out: Floats, control: int, prices: Floats, bus: int, change: complex) -> None:
    for lane in range(len(out)):
        out[lane, control] += prices[bus, 0, lane] * change.real + prices[bus, 1, lane] * change.imag


@compiled_part
def _add_controls(
    layout: Layout, chunk: Chunk, v: Complexes, dy: Complexes, setting: Floats, gain: Complexes, out: Floats
) -> None:
    """Price what each control does to the mismatch. `chunk.step` holds the adjoint solution."""
    injections, laws, variables, kind = layout.injections, layout.laws, layout.variables, layout.bus_kind
    adjoint, prices = chunk.step, chunk.generation
    for i in range(len(v)):
        if kind[i] != SLACK:  # the equation of a PV bus has only the part in phase with its voltage
            block = (-v[i].real, 0.0, -v[i].imag, 0.0) if kind[i] == PV else (-1.0, 0.0, 0.0, -1.0)
            add_product(prices, i, adjoint, i, block)
    for term in range(len(injections) + len(laws)):
        law = term - len(injections)
        if law < 0:
            i, control, power, in_demand = (
                injections[term, 0],
                injections[term, 1],
                gain[term],
                injections[term, 2],
            )
        elif laws[law, 1] >= 0:
            i, control, in_demand = laws[law, 0], laws[law, 1], 1
            power = 1j * curve_at(layout.curve_starts, layout.pieces, laws[law, 2], setting[control])[1]
        else:
            continue
        square = v[i].real ** 2 + v[i].imag ** 2
        for_p, for_q = zip_factors(layout.zip_shares, i, np.sqrt(square) if in_demand else 1.0)
        _add_column(
            out, control, prices, i, complex(-power.real * for_p, power.imag * for_q) * v[i] * (1 / square)
        )
    for entry in range(len(variables)):
        change = dy[entry] * v[variables[entry, COLUMN]]
        _add_column(out, variables[entry, CONTROL], prices, variables[entry, ROW], change)
    for held in range(len(layout.voltages)):
        i = layout.voltages[held, 0]
        if kind[i] != PQ:
            along = v[i] * (1 / np.hypot(v[i].real, v[i].imag)) if kind[i] == SLACK else 1j
            _add_column(out, layout.voltages[held, 1], adjoint, i, along)


@compiled_in_place
def _find_gradient(
    layout: Layout,
    chunk: Chunk,
    lu: Floats,
    setting: Floats,
    gain: Complexes,
    quantities: Ints,
    v: Complexes,
    dy: Complexes,
    out: Floats,
) -> None:
    """The flow is solved, so `chunk.mismatch` is free for the weights on the voltages, and
    `chunk.generation` for those on the currents."""
    n, m, variables, meters = len(v), len(layout.branches), layout.variables, layout.meters
    for i in range(n):
        v[i] = complex(chunk.v[i, 0, 0], chunk.v[i, 1, 0])
    for entry in range(len(variables)):
        x = setting[variables[entry, CONTROL]]
        dy[entry] = admittance_at(layout.curve_starts, layout.pieces, variables[entry, CURVE], x)[1]
    for first in range(0, len(quantities), LANES):
        rows = out[first : first + LANES]
        clear(chunk.mismatch, 0, n)
        clear(chunk.generation, 0, n)
        for lane in range(len(rows)):
            q, ends = quantities[first + lane], range(0)
            meter = q - n - 2 * m
            kind, place = (meters[meter, 0], meters[meter, 1]) if meter >= 0 else (_LOADING, q - n)
            if q < n:
                _weigh(chunk.mismatch, q, lane, v[q].conjugate() * (1 / np.hypot(v[q].real, v[q].imag)))
            elif kind == _LOADING:
                end = 2 * place if place < m else 2 * (place - m) + 1
                ends = range(end, end + 1)
            elif kind >= FROM_CURRENT:
                end = 2 * place + kind - FROM_CURRENT
                ends = range(end, end + 1)
            elif kind == LOSSES:
                ends = range(2 * place, 2 * meters[meter, 2])
            else:
                _weigh_meter(layout, chunk, v, kind, place, lane)
            for end in ends:
                _weigh_branch_end(layout, chunk, v, dy, end >> 1, end & 1, lane, rows[lane], kind)
        if meters_a_bus(layout):
            _through_currents(layout, chunk)
        solve_transposed(layout.pattern, lu, chunk.mismatch, chunk.step)
        _add_controls(layout, chunk, v, dy, setting, gain, rows)


def find_gradient(
    layout: Layout, chunk: Chunk, lu: Floats, setting: Floats, gain: Complexes, quantities: Ints
) -> Floats:
    """[quantity, control], for the flow that was just solved in lane 0."""
    v, dy = np.empty(len(chunk.v), complex), np.empty(len(layout.variables), complex)
    gradient = np.zeros((len(quantities), len(setting)))
    _find_gradient(layout, chunk, lu, setting, gain, quantities, v, dy, gradient)
    return gradient
