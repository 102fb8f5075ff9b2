"""The linear model as a MILP for HiGHS, which the method `refine` asks for."""

import logging
import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import EngineError
from gridstep.optimise.linear.milp import Milp
from gridstep.optimise.linear.simplex import optimum

_log = logging.getLogger(__name__)

_NODE_LIMIT = 300
_GAP = 1e-4
_ROUNDS_OF_LIMITS = 8
_SLACK_ROWS = 12
_COST_SCALE = 1e3
"""Lifts the weights that break ties above HiGHS's tolerances."""
_STATUS = highspy.HighsModelStatus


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


def _for_highs(columns: _Columns, milp: Milp, limits: Ints) -> Any:
    count, elastic = len(columns.cost), bool(np.isfinite(milp.penalty).any())
    order = sparse.lil_array((len(columns.ordered), count))
    for row, (earlier, later) in enumerate(columns.ordered):
        order[row, earlier], order[row, later] = -1, 1
    matrix = sparse.vstack([sparse.csr_array(milp.a[limits]) @ columns.to_z, order])
    slacks = len(limits) if elastic else 0
    matrix = sparse.hstack([matrix, -sparse.eye_array(matrix.shape[0], slacks)], format="csr")

    problem = highspy.HighsLp()
    problem.num_row_, problem.num_col_ = matrix.shape
    problem.col_cost_ = _COST_SCALE * np.append(columns.cost, milp.penalty[limits[:slacks]])
    problem.offset_ = _COST_SCALE * columns.origin @ np.where(columns.origin > 0, milp.rise, milp.fall)
    problem.col_lower_, problem.col_upper_ = (
        np.zeros(count + slacks),
        np.append(columns.upper, [np.inf] * slacks),
    )
    problem.integrality_ = [highspy.HighsVarType(int(whole)) for whole in [*columns.whole, *[False] * slacks]]
    problem.row_lower_ = np.full(matrix.shape[0], -np.inf)
    problem.row_upper_ = np.append(
        milp.b[limits] - milp.a[limits] @ columns.origin, np.zeros(len(columns.ordered))
    )
    problem.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    problem.a_matrix_.start_, problem.a_matrix_.index_, problem.a_matrix_.value_ = (
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    return problem


def _solve(columns: _Columns, milp: Any, cutoff: float, seconds: float) -> Floats:
    """Each solution that improved on the last, the best first."""
    highs = highspy.Highs()
    options = {"output_flag": False, "mip_rel_gap": _GAP, "mip_abs_gap": 1e-3, "mip_max_nodes": _NODE_LIMIT}
    options |= {
        "mip_improving_solution_save": True,
        "objective_bound": _COST_SCALE * cutoff,
        "time_limit": seconds,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(milp)
    highs.run()
    status = highs.getModelStatus()
    ended = (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kObjectiveBound)
    if status not in (*ended, _STATUS.kSolutionLimit, _STATUS.kTimeLimit):
        raise EngineError(f"the MILP broke down (HiGHS: {highs.modelStatusToString(status)})")
    found = [saved.col_value for saved in highs.getSavedMipSolutions()[::-1]]
    if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
        found.insert(0, highs.getSolution().col_value)
    values = np.array(found).reshape(len(found), milp.num_col_)
    values = values[values @ milp.col_cost_ + milp.offset_ < _COST_SCALE * cutoff, : len(columns.cost)]
    _log.debug(
        "HiGHS: %d limits, %d nodes, %d solutions", milp.num_row_, highs.getInfo().mip_node_count, len(values)
    )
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
        z = _solve(columns, _for_highs(columns, milp, limits), cutoff, max(deadline - time.monotonic(), 1e-3))
        over = z @ milp.a.T - milp.b
        over[:, limits] = 0
        if not len(z) or over[0].max(initial=0) <= 1e-7 or time.monotonic() > deadline:
            break
        worst = np.argsort(-over, axis=1)[:, :3]
        limits = np.union1d(limits, worst[np.take_along_axis(over, worst, axis=1) > 1e-7])
    return z
