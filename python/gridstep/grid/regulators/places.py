"""The cells of some devices in a `State`."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Net
from gridstep.grid.regulators.objects import INVERTER
from gridstep.grid.regulators.reading import Controller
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


class Settled:
    """What the regulators hand from one time step to the next, as one vector, the same for any topology.

    It has each position, and then the reactive power of each inverter that has a Q model.
    """

    def __init__(self, net: Net, acting: Sequence[Controller]) -> None:
        positioned = sorted({d for c in acting if c.kind != INVERTER for d in c.devices})
        inverters = sorted(
            {d for c in acting if c.kind == INVERTER and c.object.q_model is not None for d in c.devices}
        )
        self.devices, self._split = [*positioned, *inverters], len(positioned)
        self._positions, self._inverters = Places(net, positioned), Places(net, inverters)
        self.columns = {(e, POSITION_COLUMN[e]) for e, _ in positioned} | {
            (e, "q_mvar") for e, _ in inverters
        }

    def __len__(self) -> int:
        return len(self.devices)

    def read(self, state: State) -> Floats:
        return np.append(self._positions.read(state), self._inverters.read(state, "q_mvar"))

    def written(self, state: State, values: Floats) -> State:
        positions = self._positions.written(state, values[: self._split])
        return {**state, **positions, **self._inverters.written(state, values[self._split :], "q_mvar")}

    def changes(self, values: Floats) -> list[Change]:
        return [
            *self._positions.changes(values[: self._split]),
            *self._inverters.changes(values[self._split :], "q_mvar"),
        ]

    def from_table(self, state: State, table: pd.DataFrame, *, before: bool) -> Floats:
        """By the rows of a result's `regulators`; as in the state for a device that has none."""
        rows = (
            table.drop_duplicates(["element", "index"]).set_index(["element", "index"]).reindex(self.devices)
        )
        position, q_mvar = (
            rows[["position_before", "q_before_mvar"] if before else ["position", "q_mvar"]].to_numpy(float).T
        )
        scaling = self._inverters.read(state, "scaling")
        values = np.append(
            position[: self._split], q_mvar[self._split :] / np.where(scaling, scaling, np.nan)
        )
        return np.where(np.isnan(values), self.read(state), values)
