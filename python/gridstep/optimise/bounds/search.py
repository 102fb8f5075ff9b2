"""Branch and bound over the controls' ranges. The least bound of the open nodes is valid at any moment."""

import heapq
import itertools
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.optimise.bounds.box import Box, Empty
from gridstep.optimise.bounds.enclosure import Singular
from gridstep.optimise.bounds.program import BoundingLp, Solution
from gridstep.optimise.bounds.tightening import Tightener, blame

_log = logging.getLogger(__name__)

_ON_LEVEL = 1e-6
"""Of a control's span."""
_PROBINGS = 20
_WORTH_PROBING = 0.05
"""Probing goes on while it closes this share of the node's gap, or shrinks the hidden cost as much."""
_KEPT, _NEARLY_KEPT = 1e-8, 1e-4
"""Excesses over the limits, as shares of them."""
_LEAST_GAP = 1e-6
_MOST_NODES = 200_000
_MOST_VALUES = 20_000_000
"""Variables summed over the programs that were built, which limits the memory."""


class Node(NamedTuple):
    """Ranges for the controls, and a program that was built for these or for wider ones."""

    bound: float
    ranges: Box
    program: BoundingLp | None
    fresh: bool = False
    """Whether the program was built for these very ranges."""


class Search:
    """Looks for a setting that is cheaper than the budget. What it cannot rule out is the bound."""

    def __init__(self, tightener: Tightener, gap: float) -> None:
        self._tightener, self._system, self._budget = tightener, tightener.system, tightener.budget
        self._precision = max(min(gap, 1.0), _LEAST_GAP) * self._budget
        self._root, self._values = Node(0.0, self._system.box.at(self._system.moving), None), 0
        self.complete = False
        """Whether more time would not raise the bound by more than the gap."""

    def tighten(self, node: Node | None = None) -> Node:
        """Build a node, by default the root, a program of its own."""
        node = node or self._root
        system, tightener, bound, hidden = self._system, self._tightener, node.bound, np.inf
        box = node.program.enclosure.box if node.program else system.box
        box = box.within(node.ranges, system.moving)
        for _ in range(_PROBINGS):
            program = BoundingLp(tightener.swept(box), self._budget)
            solution = program.cheapest(self._precision)
            gained, bound = solution.bound - bound, max(bound, solution.bound)
            before, hidden = hidden, float(blame(program, solution).sum())
            _log.debug("lower bound: tightened to %.6g, with %.3g hidden in slabs", bound, hidden)
            pays = gained > _WORTH_PROBING * (self._budget - bound) or hidden < (1 - _WORTH_PROBING) * before
            if not pays or bound >= self._budget - self._precision or tightener.out_of_time():
                break
            box = tightener.probed(program, solution)
        self._values += len(box.lower)
        return Node(bound, program.enclosure.box.at(system.moving), program, fresh=True)

    def _affordable(self, program: BoundingLp, solution: Solution, ranges: Box) -> Box:
        """The ranges without the parts that the reduced costs alone put above the budget."""
        moving = self._system.moving
        reduced, radius = solution.reduced_costs[moving], program.enclosure.box.radius[moving]
        reach = (self._budget - solution.bound) * radius / np.maximum(np.abs(reduced), 1e-100)
        lower = np.where(reduced < 0, ranges.upper - reach, -np.inf)
        upper = np.where(reduced > 0, ranges.lower + reach, np.inf)
        return self._system.on_levels(ranges.within(Box(lower, upper)))

    def _split(self, node: Node, control: int, at: float) -> Iterator[Node]:
        candidates = self._system.controls.candidates
        levels, below, above = candidates.levels[control], at, at
        if candidates.stepwise[control]:
            below, above = levels[levels <= at].max(), levels[levels > at].min()
        for lower, upper in ((-np.inf, below), (above, np.inf)):
            ranges = node.ranges.within(Box(np.array([lower]), np.array([upper])), np.array([control]))
            yield Node(node.bound, ranges, node.program)

    def _between_levels(self, setting: Floats) -> int | None:
        """The control that is furthest, in cost, from its nearest level."""
        controls = self._system.controls
        below, above = controls.candidates.around(setting, 0.0)
        distance = np.minimum(setting - below, above - setting)
        off = distance > _ON_LEVEL * controls.span
        return (
            int(np.where(off, distance * np.maximum(controls.price, controls.price_up), -1.0).argmax())
            if off.any()
            else None
        )

    def _attained(self, program: BoundingLp, solution: Solution) -> bool:
        """Whether a true power flow comes within the gap of this solution. That only ends the search."""
        excess = self._tightener.worst_excess(program.enclosure, solution.t)
        hidden = blame(program, solution).sum()
        return bool(excess < _KEPT or (excess < _NEARLY_KEPT and 0 < hidden <= self._precision))

    def _halved(self, node: Node, solution: Solution, program: BoundingLp) -> list[Node] | None:
        """Halve the range that matters most, for thinner slabs. None if that has no more to give."""
        system, width = self._system, node.ranges.radius / self._system.controls.span
        unpriced = (system.cost_slopes(node.ranges) == 0) & (
            system.controls.price + system.controls.price_up > 0
        )
        if (open_switches := system.switches[width[system.switches] > 0]).size:
            control = open_switches[width[open_switches].argmax()]
        elif (unpriced & (width > 0)).any():
            control = (width * unpriced).argmax()
        elif width.max(initial=0.0) > _ON_LEVEL and not self._attained(program, solution):
            control = (node.ranges.radius * (width > _ON_LEVEL)).argmax()
        else:
            return None
        return list(self._split(node, int(control), node.ranges.middle[control]))

    def _children(self, node: Node) -> list[Node] | None:
        """Nodes that hold all that this one may hold. None if its bound is as good as it gets."""
        program, system = node.program, self._system
        if program is None:
            return [self.tighten(node)]
        program.restrict(node.ranges)
        solution = program.cheapest()
        if solution.bound > self._budget:
            raise Empty
        whole = program.enclosure.box.at(system.moving)
        setting = whole.middle + whole.radius * solution.t[system.moving]
        raised = node._replace(bound=max(node.bound, solution.bound))
        control = self._between_levels(np.clip(setting, *node.ranges))
        # While a tap is open the slabs are too thick for branching on units to pay.
        if control is not None and not whole.radius[system.switches].any():
            children = self._split(raised, control, setting[control])
            return list(self._within(children, self._affordable(program, solution, node.ranges)))
        return self._halved(raised, solution, program) if node.fresh else [self.tighten(raised)]

    @staticmethod
    def _within(nodes: Iterator[Node], ranges: Box) -> Iterator[Node]:
        for node in nodes:
            if (node.ranges.lower <= ranges.upper).all() and (ranges.lower <= node.ranges.upper).all():
                yield node._replace(ranges=node.ranges.within(ranges))

    def run(self) -> float:
        """The bound, which is the budget itself if nothing cheaper is left."""
        order = itertools.count(0, -1)  # the newest among equals
        queue = [(0.0, next(order), self._root)]
        while queue and queue[0][0] < self._budget - self._precision:
            bound, _, node = heapq.heappop(queue)
            if self._tightener.out_of_time() or len(queue) > _MOST_NODES or self._values > _MOST_VALUES:
                return bound
            try:
                children = self._children(node)
            except Empty:
                continue
            except Singular:
                return bound
            if children is None:
                self.complete = True
                return bound
            for child in children:
                heapq.heappush(queue, (child.bound, next(order), child))
        self.complete = True
        return min(queue[0][0], self._budget) if queue else self._budget
