"""The cells of some devices in a `State`."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Net
from gridstep.grid.state import POSITION_COLUMN, State


class Places:
    """Values come and go in the order of the devices. The column is by default that of their position."""

    def __init__(self, net: Net, devices: Sequence[tuple[str, int]]) -> None:
        self._count, self._indices = len(devices), np.array([index for _, index in devices], np.int64)
        self._tables = {
            element: (mine, net[element].index.get_indexer(self._indices[mine]))
            for element in dict(devices)
            if len(mine := np.flatnonzero([own == element for own, _ in devices]))
        }

    def read(self, state: State, column: str = "") -> Floats:
        found = [
            (mine, state[element, column or POSITION_COLUMN[element]][..., rows])
            for element, (mine, rows) in self._tables.items()
        ]
        values = np.zeros((*np.broadcast_shapes(*(part.shape[:-1] for _, part in found)), self._count))
        for mine, part in found:
            values[..., mine] = part
        return values

    def written(self, state: State, values: Floats, column: str = "") -> dict[tuple[str, str], Floats]:
        """Those columns of the state that the values go into."""
        columns = {}
        for element, (mine, rows) in self._tables.items():
            key = element, column or POSITION_COLUMN[element]
            columns[key] = state[key].copy()
            columns[key][rows] = values[mine]
        return columns

    def changes(self, values: Floats, column: str = "", where: Bools | None = None) -> Iterator[Change]:
        for element, (mine, _) in self._tables.items():
            if len(some := mine if where is None else mine[where[mine]]):
                yield Change(element, column or POSITION_COLUMN[element], self._indices[some], values[some])
