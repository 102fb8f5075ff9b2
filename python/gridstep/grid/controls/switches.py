"""The rows of the controls table that open and close."""

from collections.abc import Sequence

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.rows import SWITCHES, ControlRow
from gridstep.grid.internals import Net, working_copy
from gridstep.grid.state import State


class Switches:
    """A line counts as a switch, which is closed while the line is in service.

    A *topology* holds one flag for each of them, True where it is closed.
    """

    def __init__(self, table: Sequence[ControlRow], net: Net) -> None:
        self.places = np.flatnonzero([row.element in SWITCHES for row in table])
        """In the controls table."""
        self.rows = [table[place] for place in self.places.tolist()]
        self.prices = np.array([row.price for row in self.rows], float)
        self._index = np.array([row.index for row in self.rows], np.int64)
        self._cells = {
            (element, column): (mine, net[element].index.get_indexer(self._index[mine]))
            for element, column in SWITCHES.items()
            if len(mine := np.flatnonzero([row.element == element for row in self.rows]))
        }
        self.columns = {key: net[key[0]][key[1]].to_numpy(bool).astype(float) for key in self._cells}
        """Those of the net that hold their positions, as part of a `State`."""
        self.present = self.topology({})

    def __len__(self) -> int:
        return len(self.rows)

    def topology(self, state: State) -> Bools:
        """Where a state is silent, the net's."""
        topology = np.zeros(len(self), bool)
        for key, (mine, rows) in self._cells.items():
            topology[mine] = state.get(key, self.columns[key])[rows]
        return topology

    def switched(self, state: State, topology: Bools) -> State:
        columns = {key: state.get(key, self.columns[key]).copy() for key in self._cells}
        for key, (mine, rows) in self._cells.items():
            columns[key][rows] = topology[mine]
        return {**state, **columns}

    def report(self, state: State) -> dict[str, Floats]:
        """The columns of the set points table, for the operations that lead from a state to the net."""
        before, after = self.topology(state).astype(float), self.present.astype(float)
        return {"position_before": before, "position": after, "cost": np.abs(after - before) * self.prices}

    def changes(self, topology: Bools) -> list[Change]:
        return [
            Change(*key, self._index[mine], topology[mine].astype(float))
            for key, (mine, _) in self._cells.items()
        ]

    def applied(self, net: Net, topology: Bools) -> Net:
        """A copy of the net in that topology."""
        net = working_copy(net)
        write_changes(net, self.changes(topology))
        return net

    def held_open(self, net: Net) -> list[str]:
        """The controls whose line stays open, whatever they do."""
        listed = {element: [row.index for row in self.rows if row.element == element] for element in SWITCHES}
        line_of = net.switch.loc[net.switch["et"] == "l", "element"]
        is_closed = net.switch.loc[line_of.index, "closed"].astype(bool)
        blocked = line_of[~is_closed].drop(listed["switch"], errors="ignore")
        retired = net.line.index[~net.line["in_service"].astype(bool)].difference(listed["line"])
        idle = {
            "line": set(blocked) & set(listed["line"]),
            "switch": set(line_of.index[line_of.isin(retired)]),
        }
        return [row.label for row in self.rows if row.index in idle[row.element]]
