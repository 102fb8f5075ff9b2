"""The exact AC equations in branch-flow variables, in which nearly all of them are linear.

A bus has w = |V|². A branch has p + jq = V · conj(I) and l = |I|², all at its from end.
"""

import numpy as np

from gridstep.core.arrays import Complexes, Floats
from gridstep.core.network import FOLLOWS_VOLTAGE, PQ, SLACK
from gridstep.optimise.bounds.devices import Snapshot, Switch
from gridstep.optimise.bounds.loops import find_loops
from gridstep.optimise.bounds.magnitudes import Magnitudes, magnitudes, most_flow
from gridstep.optimise.bounds.relations import Angles
from gridstep.optimise.bounds.system import Draft, System

Sums = list[tuple[list[tuple[int, float]], list[tuple[int, float]]]]
"""For each bus, the terms of an active and of a reactive power."""


class Refused(Exception):
    """The proof does not cover this grid. The message says why."""


def _far_end(admittances: Complexes, shift: float) -> Floats:
    """[position, output, input]: w, p, q and l at the to end, then c and s, from w, p, q and l.

    c + js is V_to · conj(V_from), turned back by `shift`. Any two-port will do, however asymmetric.
    """
    yff, yft, ytf, ytt = admittances.T
    v_from = np.ones(len(yff)), np.zeros(len(yff))  # each as a sum of V_from and I_from
    v_to = -yff / yft, 1 / yft
    i_to = ytf + ytt * v_to[0], ytt * v_to[1]

    def times_conjugate(x: tuple[Complexes, Complexes], y: tuple[Complexes | Floats, ...]) -> Complexes:
        mixed, crossed = x[0] * y[1].conj(), x[1] * y[0].conj()
        return np.column_stack(
            [x[0] * y[0].conj(), mixed + crossed, 1j * (mixed - crossed), x[1] * y[1].conj()]
        )

    power, turn = times_conjugate(v_to, i_to), times_conjugate(v_to, v_from) * np.exp(-1j * shift)
    w, square = times_conjugate(v_to, v_to).real, times_conjugate(i_to, i_to).real
    return np.stack([w, power.real, power.imag, square, turn.real, turn.imag], axis=1)


def _add_branches(draft: Draft, case: Snapshot, known: Magnitudes, w: list[int], leaving: Sums) -> Angles:
    network, taps = case.network, {tap.place: tap for tap in case.taps()}
    loops, shifts = find_loops(network, case.point.v_set)
    in_loop = np.isin(np.arange(network.branch_count), loops.col)
    shift, flow, one, angles = (
        np.angle(-network.admittance[:, 0] / network.admittance[:, 1]),
        most_flow(network),
        draft.sum([], 1.0),
        [],
    )
    for branch, buses in enumerate(zip(network.from_bus.tolist(), network.to_bus.tolist(), strict=True)):
        current = known.current[branch]
        power = current[0] * known.vm_max[buses[0]]
        near = [w[buses[0]], *(draft.unknown(-power, power) for _ in "pq"), draft.unknown(0, current[0] ** 2)]
        draft.cone(near[3], near[1], near[2], near[0])

        tap: Switch | None = taps.get(branch)
        table = _far_end(tap.admittances if tap else network.admittance[branch, None], shift[branch])
        table = table[:, : 6 if in_loop[branch] else 4]
        if tap:
            far = draft.switched(near, tap.control, tap.positions, table)
        else:
            far = [draft.sum(zip(near, row, strict=True)) for row in table[0].tolist()]
        draft.equate([(far[0], 1.0), (w[buses[1]], -1.0)])
        if in_loop[branch]:
            angles.append((draft.unknown(-np.pi, np.pi), far[4], far[5]))

        for end, (_, p, q, square, *_) in enumerate((near, far)):
            leaving[buses[end]][0].append((p, 1.0))
            leaving[buses[end]][1].append((q, 1.0))
            draft.limit(square, current[end] ** 2)
            if network.limits_power[branch] and np.isfinite(flow[branch, end]):
                draft.limit(apparent := draft.unknown(0.0, flow[branch, end] ** 2))
                draft.cone(apparent, p, q, one)
    return Angles(
        np.array(angles, np.int64).reshape(-1, 3), loops.tocsc()[:, in_loop].tocoo(), shifts + loops @ shift
    )


def _add_units(draft: Draft, case: Snapshot, w: list[int], leaving: Sums) -> Sums:
    """Add shunts and generators to `leaving`. Return the feed-in that follows the buses' ZIP shares."""
    wiring, shunt = case.wiring, case.network.shunt
    fed: Sums = [([], []) for _ in w]
    for bus in np.flatnonzero(shunt).tolist():
        leaving[bus][0].append((w[bus], shunt[bus].real))
        leaving[bus][1].append((w[bus], -shunt[bus].imag))
    for bus, control, positions, y in case.shunts():
        drawn = draft.switched([w[bus]], control, positions, np.stack([y.real, -y.imag], axis=1))
        for terms, variable in zip(leaving[bus], drawn, strict=True):
            terms.append((variable, 1.0))
    for (bus, control, in_demand), gain in zip(wiring.injections.tolist(), case.point.gain, strict=True):
        sums, signed = (fed, gain) if in_demand else (leaving, -gain)
        sums[bus][0].append((control, signed.real))
        sums[bus][1].append((control, signed.imag))
    for bus, control, curve in wiring.laws.tolist():
        argument = draft.root(w[bus]) if control == FOLLOWS_VOLTAGE else control
        fed[bus][1].append((draft.curve(wiring.curves[curve], argument), 1.0))
    return fed


def _add_balances(draft: Draft, case: Snapshot, w: list[int], leaving: Sums, fed: Sums) -> None:
    network, point = case.network, case.point
    for bus, kind in enumerate(network.bus_kind.tolist()):
        if kind != PQ:
            draft.equate([(w[bus], 1.0)], abs(point.v_set[bus]) ** 2)
        demand, generation = (point.demand[bus].real, point.demand[bus].imag), (point.generation[bus], 0.0)
        for part in range(2 if kind == PQ else 0 if kind == SLACK else 1):
            terms, constant = fed[bus][part], -demand[part]
            linear, square = network.zip_shares[bus, 2 * part : 2 * part + 2]
            if linear or square:
                factor = draft.sum([(draft.root(w[bus]), linear), (w[bus], square)], 1 - linear - square)
                terms, constant = [(draft.product(draft.sum(terms, constant), factor), 1.0)], 0.0
            draft.equate([*leaving[bus][part], *((v, -a) for v, a in terms)], constant + generation[part])


def lift(case: Snapshot) -> System:
    """Raises `Empty` if the limits contradict each other."""
    network = case.network
    if not network.admittance[:, 1].all():
        raise Refused("a branch has no admittance between its ends")
    known = magnitudes(case)
    if unlimited := int(np.isinf(known.vm_max).sum()):
        raise Refused(f"no limit keeps the voltage finite at {unlimited} of {network.bus_count} buses")
    draft = Draft(case.controls)
    w = list(map(draft.unknown, known.vm_min**2, known.vm_max**2))
    for variable in w:
        draft.limit(variable)
    leaving: Sums = [([], []) for _ in w]
    angles = _add_branches(draft, case, known, w, leaving)
    _add_balances(draft, case, w, leaving, _add_units(draft, case, w, leaving))
    return draft.finished(angles)
