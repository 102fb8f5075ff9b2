"""The linear model as a MILP for HiGHS, which the method `refine` asks for."""

import time

import numpy as np
from scipy import sparse

from gridstep.core.arrays import Floats, Ints
from gridstep.optimise.linear.milp import Milp
from gridstep.optimise.linear.program import Program
from gridstep.optimise.linear.simplex import optimum

_NODE_LIMIT = 300
_GAP = 1e-4
_ROUNDS_OF_LIMITS = 8
_SLACK_ROWS = 12


def _all_equal(widths: Floats) -> bool:
    return np.allclose(widths, widths[0], rtol=1e-9, atol=0)


class _Columns:
    """z = origin + to_z @ columns, where each column is a stretch of one control away from z = 0.

    The stretches of a stepwise control go from level to level and are taken in order. Equal ones are
    merged into one integer column.
    """

    def __init__(self, milp: Milp) -> None:
        self.origin = np.clip(0.0, milp.lower, milp.upper)
        stretches: list[tuple[int, float, float, float, bool]] = []  # variable, z, cost, most, is whole
        self.ordered: list[tuple[int, int]] = []
        for k, count in enumerate(milp.counts.tolist()):
            ends = milp.levels[k, :count] if count else np.array([milp.lower[k], milp.upper[k]])
            # Steps up and down must not add up to a value between two levels, so uneven ones only go up.
            inside = count and ends[0] < 0 < ends[-1]
            one_way = inside and not (0 in ends and _all_equal(np.diff(ends)))
            self.origin[k] = ends[0] if one_way else self.origin[k]
            for side in (ends[ends > self.origin[k]], ends[ends < self.origin[k]][::-1]):
                points = np.append(self.origin[k], side)
                widths, costs = (
                    np.diff(points),
                    np.diff(points * np.where(points > 0, milp.rise[k], milp.fall[k])),
                )
                if len(widths) and not one_way and _all_equal(widths):
                    stretches.append((k, widths[0], costs[0], len(widths), count > 0))
                else:
                    self.ordered += [
                        (len(stretches) + i, len(stretches) + i + 1) for i in range(len(widths) - 1)
                    ]
                    stretches += [
                        (k, width, cost, 1, True) for width, cost in zip(widths, costs, strict=True)
                    ]
        control, width, self.cost, self.upper, self.whole = (
            np.array(part) for part in zip(*stretches, strict=True)
        )
        self.to_z = sparse.csr_array((width, (control, np.arange(len(width)))), (len(milp.lower), len(width)))


def _solve(columns: _Columns, milp: Milp, limits: Ints, cutoff: float, deadline: float) -> Floats:
    """With these of its rows. Each solution that improved on the last, the best first."""
    program, a = Program(_NODE_LIMIT, _GAP), milp.a[limits]
    own = program.columns(columns.cost, 0.0, columns.upper)
    program.make_whole(own[columns.whole])
    is_elastic = bool(np.isfinite(milp.penalty).any())
    slacks = program.columns(milp.penalty[limits] if is_elastic else [], 0.0, np.inf)
    matrix = sparse.hstack(
        [sparse.csr_array(a) @ columns.to_z, -sparse.eye_array(len(a), len(slacks))], format="csr"
    )
    program.matrix(matrix, np.full(len(a), -np.inf), milp.b[limits] - a @ columns.origin)
    program.rows(np.array(columns.ordered, np.int64).reshape(-1, 2), [-1.0, 1.0], -np.inf, 0.0)
    values = program.solutions(cutoff - milp.cost(columns.origin), deadline)[:, own]
    z: Floats = columns.origin + np.where(columns.whole, np.round(values), values) @ columns.to_z.T
    return z


def solve_milp(milp: Milp, cutoff: float, deadline: float) -> Floats:
    """Solutions below the cutoff, the best first.

    HiGHS gets only the rows that are tightest at the LP's optimum, and more as its solutions break them.
    """
    if np.isnan(relaxed := optimum(milp.lp())).any():
        return np.empty((0, len(relaxed)))
    slack, columns = milp.b - milp.a @ relaxed, _Columns(milp)
    limits = np.argsort(slack, kind="stable")[: _SLACK_ROWS + (slack < 1e-7).sum()]
    for _ in range(_ROUNDS_OF_LIMITS):
        z = _solve(columns, milp, limits, cutoff, deadline)
        over = z @ milp.a.T - milp.b
        over[:, limits] = 0
        if not len(z) or over[0].max(initial=0) <= 1e-7 or time.monotonic() > deadline:
            break
        worst = np.argsort(-over, axis=1)[:, :3]
        limits = np.union1d(limits, worst[np.take_along_axis(over, worst, axis=1) > 1e-7])
    return z
