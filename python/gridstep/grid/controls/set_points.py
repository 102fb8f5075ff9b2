"""The voltage that a regulator is sent, as a control with a price for each change."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.variables import Candidates, Variables
from gridstep.grid.controls.parts import Change, WiringDraft
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net
from gridstep.grid.regulators.objects import SET_POINT
from gridstep.grid.state import State


class SetPoints:
    """Adds one control for each row. Its levels are the row's and the present one."""

    def __init__(self, rows: Sequence[ControlRow], net: Net, draft: WiringDraft) -> None:
        self._indices = np.array([row.index for row in rows], np.int64)
        self._table_rows = net.controller.index.get_indexer(self._indices) if rows else self._indices
        self._price = np.array([row.price for row in rows], float)
        self._listed = np.full(
            (len(rows), max((len(row.vm_set_pu or ()) for row in rows), default=0)), np.nan
        )
        for levels, row in zip(self._listed, rows, strict=True):
            levels[: len(row.vm_set_pu or ())] = row.vm_set_pu or ()
        self.controls = {row.index: draft.add_control(self._listed.shape[1] + 1) for row in rows}
        """By the controller's index."""

    def present(self, state: State) -> Floats:
        return state[SET_POINT][self._table_rows] if self.controls else np.zeros(0)

    def variables(self, state: State) -> Variables:
        present = self.present(state)
        others = np.where(self._listed == present[:, None], np.nan, self._listed)
        levels, free = np.sort(np.column_stack([others, present])), np.zeros(len(present))
        candidates, none = Candidates(levels[:, 0], np.fmax.reduce(levels, axis=1), levels), free != 0
        return Variables(
            candidates, present, free, free, none, none, none, ~none, price_per_change=self._price
        )

    def positioned(self, state: State, setting: Floats) -> State:
        if not self.controls:
            return state
        column = state[SET_POINT].copy()
        column[self._table_rows] = setting
        return {**state, SET_POINT: column}

    def report(self, state: State, setting: Floats) -> dict[str, Floats]:
        before = self.present(state)
        return {"position_before": before, "position": setting, "cost": (setting != before) * self._price}

    def changes(self, setting: Floats) -> Iterator[Change]:
        if self.controls:
            yield Change(*SET_POINT, self._indices, setting.copy())
