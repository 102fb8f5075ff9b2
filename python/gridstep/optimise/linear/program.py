"""The front end to HiGHS: a sparse linear program that grows by columns and rows, some columns whole."""

import time
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import EngineError

_COST_SCALE = 100.0
"""Lifts the weights that break ties above HiGHS's tolerances."""
_ABSOLUTE_GAP = 2e-6
"""Less than the weight of a free move."""
_SUB_MILPS = (
    "mip_allow_restart",
    *(f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost")),
)
_STATUS = highspy.HighsModelStatus
_ENDED = (_STATUS.kOptimal, _STATUS.kSolutionLimit, _STATUS.kTimeLimit)


class Program:
    def __init__(
        self, node_limit: int = 0, gap: float = 0.0, *, sub_milps: bool = True, **options: Any
    ) -> None:
        """`options` are HiGHS's own."""
        self._highs, self._whole = highspy.Highs(), set[int]()
        options |= {"output_flag": False, "mip_max_nodes": node_limit, "mip_rel_gap": gap}
        options |= {"mip_abs_gap": _COST_SCALE * _ABSOLUTE_GAP} | dict.fromkeys(_SUB_MILPS, sub_milps)
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def columns(self, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """The arguments are broadcast to the shape of the numbers returned."""
        parts = np.broadcast_arrays(_COST_SCALE * np.asarray(cost, float), lower, upper)
        new, nothing = self._highs.getNumCol() + np.arange(parts[0].size), np.zeros(0, np.int32)
        self._highs.addCols(
            len(new), *(p.astype(float).ravel() for p in parts), 0, nothing, nothing, np.zeros(0)
        )
        numbers: Ints = new.reshape(parts[0].shape)
        return numbers

    def rows(self, columns: ArrayLike, factors: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        """lower ≤ Σ factors · columns ≤ upper, summed along the last axis."""
        numbers, values = np.broadcast_arrays(columns, np.asarray(factors, float))
        count, width = int(np.prod(numbers.shape[:-1])), numbers.shape[-1]
        parts = values.flatten(), numbers.flatten(), np.arange(count + 1) * width
        bounds = (np.broadcast_to(bound, numbers.shape[:-1]).ravel() for bound in (lower, upper))
        self.matrix(csr_array(parts, (count, self._highs.getNumCol())), *bounds)

    def matrix(self, matrix: csr_array, lower: Floats, upper: Floats) -> None:
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        starts, numbers = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        bounds = np.array(lower, float), np.array(upper, float)
        if (
            self._highs.addRows(len(starts), *bounds, matrix.nnz, starts, numbers, matrix.data)
            == highspy.HighsStatus.kError
        ):
            raise EngineError("HiGHS refuses a linear program: its numbers are out of range")

    def make_whole(self, columns: Ints) -> None:
        self._whole.update(columns.tolist())
        self._highs.changeColsIntegrality(
            len(columns), columns.astype(np.int32), np.ones(len(columns), np.uint8)
        )

    def bound(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def price(self, costs: Floats) -> None:
        """New costs for all columns."""
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), _COST_SCALE * costs)

    def fix(self, columns: Ints, values: Floats) -> None:
        numbers = columns.astype(np.int32)
        self._whole.difference_update(columns.tolist())
        self.bound(columns, values, values)
        self._highs.changeColsIntegrality(len(numbers), numbers, np.zeros(len(numbers), np.uint8))

    def suggest(self, columns: Ints, values: Floats) -> None:
        """Values of the whole columns from which HiGHS may start."""
        self._highs.setSolution(len(columns), columns.astype(np.int32), values.astype(float))

    def solve(self, deadline: float = np.inf) -> Floats | None:
        """The best solution found, or None."""
        # HiGHS times a MILP from the start of its run, and an LP over all runs.
        seconds = max(deadline - time.monotonic(), 1e-3) + (0.0 if self._whole else self._highs.getRunTime())
        self._highs.setOptionValue("time_limit", seconds)
        self._highs.run()
        found = self._highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        if found and self._highs.getModelStatus() in _ENDED:
            return np.array(self._highs.getSolution().col_value)
        return None

    def solutions(self, cutoff: float, deadline: float) -> Floats:
        """Of a MILP: each below the cutoff that improved on the last, the best first."""
        self._highs.setOptionValue("mip_improving_solution_save", True)
        self._highs.setOptionValue("objective_bound", _COST_SCALE * cutoff)
        best, status = self.solve(deadline), self._highs.getModelStatus()
        if status not in (*_ENDED, _STATUS.kInfeasible, _STATUS.kObjectiveBound):
            raise EngineError(f"the MILP broke down (HiGHS: {self._highs.modelStatusToString(status)})")
        found = [
            *([] if best is None else [best]),
            *(s.col_value for s in self._highs.getSavedMipSolutions()[::-1]),
        ]
        values = np.array(found).reshape(len(found), self._highs.getNumCol())
        return np.asarray(values[values @ self._highs.getLp().col_cost_ < _COST_SCALE * cutoff])

    def last_iterate(self) -> tuple[Floats | None, Floats | None]:
        """Of an LP, however it ended: the columns' values, and the fall in cost as each row's bound rises."""
        solution = self._highs.getSolution()
        values = np.array(solution.col_value) if solution.value_valid else None
        return values, -np.array(solution.row_dual) / _COST_SCALE if solution.dual_valid else None

    def farkas_multipliers(self) -> Floats | None:
        """Of the rows of an LP that has ended infeasible."""
        if self._highs.getModelStatus() != _STATUS.kInfeasible:
            return None
        _, found, ray = self._highs.getDualRay()
        return -np.asarray(ray) if found else None
