"""An order of operations in which no bus loses its supply."""

import numpy as np

from gridstep.core.arrays import Bools
from gridstep.jobs.switching.graph import SwitchGraph


def safe_order(graph: SwitchGraph, target: Bools) -> list[int]:
    """The switches that differ in `target`, in the order in which to operate them.

    Make before break: a switch opens as soon as every bus has another supply, and otherwise the next one
    closes. So a radial grid has one loop at a time. With all closings done, every opening is safe, since
    the grid then holds the whole target.
    """
    topology, order = graph.present.copy(), list[int]()
    while len(left := np.flatnonzero(topology != target)):
        after = topology ^ (np.arange(len(target)) == left[:, None])
        can_open = topology[left] & (graph.survey(after).islands == 0)
        if can_open.any():
            step = int(can_open.argmax())
        else:
            # A branch with several open switches is finished before the next one is begun.
            begun = graph.branch_of[left] == graph.branch_of[order[-1]] if order else False
            step = int((~topology[left] * (1 + begun)).argmax())
        topology = after[step]
        order.append(int(left[step]))
    return order
