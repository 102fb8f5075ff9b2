"""The rows of the controls table that open and close."""

from collections.abc import Sequence

import numpy as np

from gridstep.core.arrays import Bools
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.rows import SWITCHES, ControlRow
from gridstep.grid.internals import Net, working_copy


class Switches:
    """A line counts as a switch, which is closed while the line is in service."""

    def __init__(self, table: Sequence[ControlRow], net: Net) -> None:
        self.places = np.flatnonzero([row.element in SWITCHES for row in table])
        """In the controls table."""
        self.rows = [table[place] for place in self.places.tolist()]
        self.prices = np.array([row.price for row in self.rows], float)
        self.present = np.array([net[r.element].at[r.index, SWITCHES[r.element]] for r in self.rows], bool)
        self.held_open = self._held_open(net)
        """The controls whose line stays open, whatever they do."""

    def _held_open(self, net: Net) -> list[str]:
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

    def applied(self, net: Net, topology: Bools) -> Net:
        """A copy of the net in that topology."""
        net = working_copy(net)
        write_changes(net, self.changes(topology))
        return net

    def changes(self, topology: Bools) -> list[Change]:
        indices = np.array([row.index for row in self.rows], np.int64)
        return [
            Change(element, column, indices[mine], topology[mine].astype(float))
            for element, column in SWITCHES.items()
            if (mine := np.array([row.element == element for row in self.rows], bool)).any()
        ]
