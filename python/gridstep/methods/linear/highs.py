"""The linear model as a MILP for HiGHS, whose cuts and heuristics cope with many controls."""

import logging
import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from gridstep.errors import EngineError
from gridstep.methods.linear import simplex
from gridstep.methods.linear.model import LinearModel
from gridstep.methods.linear.simplex import Lp
from gridstep.model.arrays import Floats, Ints

_log = logging.getLogger(__name__)

_NODE_LIMIT = 300
_GAP = 1e-4
_ROUNDS_OF_LIMITS = 8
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

    def __init__(self, model: LinearModel, lp: Lp) -> None:
        self.origin = np.clip(0.0, lp.lower, lp.upper)
        stretches: list[tuple[int, float, float, float, bool]] = []  # variable, z, cost, most, is whole
        self.ordered: list[tuple[int, int]] = []
        for k, count in enumerate(model.counts.tolist()):
            ends = model.levels[k, :count] if count else np.array([lp.lower[k], lp.upper[k]])
            # Steps up and down must not add up to a value between two levels, so uneven ones only go up.
            inside = count and ends[0] < 0 < ends[-1]
            one_way = inside and not (0 in ends and _all_equal(np.diff(ends)))
            self.origin[k] = ends[0] if one_way else self.origin[k]
            for side in (ends[ends > self.origin[k]], ends[ends < self.origin[k]][::-1]):
                points = np.append(self.origin[k], side)
                widths, costs = (
                    np.diff(points),
                    np.diff(points * np.where(points > 0, lp.rise[k], lp.fall[k])),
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
        self.to_z = sparse.csr_array((width, (control, np.arange(len(width)))), (len(lp.z), len(width)))


def _milp(columns: _Columns, lp: Lp, limits: Ints) -> Any:
    count, elastic = len(columns.cost), bool(np.isfinite(lp.penalty).any())
    order = sparse.lil_array((len(columns.ordered), count))
    for row, (earlier, later) in enumerate(columns.ordered):
        order[row, earlier], order[row, later] = -1, 1
    matrix = sparse.vstack([sparse.csr_array(lp.a[limits]) @ columns.to_z, order])
    slacks = len(limits) if elastic else 0
    matrix = sparse.hstack([matrix, -sparse.eye_array(matrix.shape[0], slacks)], format="csr")

    milp = highspy.HighsLp()
    milp.num_row_, milp.num_col_ = matrix.shape
    milp.col_cost_ = _COST_SCALE * np.append(columns.cost, lp.penalty[limits[:slacks]])
    milp.offset_ = _COST_SCALE * columns.origin @ np.where(columns.origin > 0, lp.rise, lp.fall)
    milp.col_lower_, milp.col_upper_ = np.zeros(count + slacks), np.append(columns.upper, [np.inf] * slacks)
    milp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in [*columns.whole, *[False] * slacks]]
    milp.row_lower_ = np.full(matrix.shape[0], -np.inf)
    milp.row_upper_ = np.append(lp.b[limits] - lp.a[limits] @ columns.origin, np.zeros(len(columns.ordered)))
    milp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    milp.a_matrix_.start_, milp.a_matrix_.index_, milp.a_matrix_.value_ = (
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    return milp


def _solve(columns: _Columns, milp: Any, cutoff: float, seconds: float) -> tuple[Floats, bool]:
    """Each solution that improved on the last, the best first, and whether HiGHS ran to its end."""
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
    ended = status in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kObjectiveBound)
    if not ended and status not in (_STATUS.kSolutionLimit, _STATUS.kTimeLimit):
        raise EngineError(f"the MILP broke down (HiGHS: {highs.modelStatusToString(status)})")
    found = [saved.col_value for saved in highs.getSavedMipSolutions()[::-1]]
    if highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
        found.insert(0, highs.getSolution().col_value)
    values = np.array(found).reshape(len(found), milp.num_col_)
    values = values[values @ milp.col_cost_ + milp.offset_ < _COST_SCALE * cutoff, : len(columns.cost)]
    _log.debug(
        "HiGHS: %d limits, %d nodes, %d solutions", milp.num_row_, highs.getInfo().mip_node_count, len(values)
    )
    return columns.origin + np.where(columns.whole, np.round(values), values) @ columns.to_z.T, ended


def solve_milp(model: LinearModel, lp: Lp, cutoff: float) -> tuple[Floats, bool]:
    """Solutions below the cutoff, the best first, and whether HiGHS ran to its end.

    It gets only the limits that have mattered so far, and more as its solutions break them.
    """
    simplex.solve(lp)
    columns, limits = _Columns(model, lp), model.limits_that_matter(lp)
    for _ in range(_ROUNDS_OF_LIMITS):
        seconds = max(model.problem.deadline - time.monotonic(), 1e-3)
        z, ended = _solve(columns, _milp(columns, lp, limits), cutoff, seconds)
        over = z @ lp.a.T - lp.b
        over[:, limits] = 0
        if not len(z) or over[0].max(initial=0) <= 1e-7 or model.problem.out_of_time():
            break
        worst = np.argsort(-over, axis=1)[:, :3]
        limits = np.union1d(limits, worst[np.take_along_axis(over, worst, axis=1) > 1e-7])
    model.remember(limits)
    return z, ended
