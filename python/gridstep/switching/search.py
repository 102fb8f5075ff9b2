"""The search over topologies: all of them where they are few, and best-first search where they are many."""

from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from gridstep.model.arrays import Bools, Floats
from gridstep.switching.descent import Descent, margin
from gridstep.switching.space import Space

_PROPOSALS = 6
"""Neighbours that are optimised for each topology that the search goes on from."""
_PATIENCE = 6
"""The search ends when it has gone on from so many topologies in a row without finding a better one."""
_FINALISTS = 12
_KICKS_PER_LOOP = 6
_KICKS_TIMES_BRANCHES = 40_000
"""Keeps the kicks' work in bounds on a large grid."""
_ITERATED_SEARCHES = 3
_EQUAL_VIOLATION = 1e-3


class Trial(NamedTuple):
    """What optimising one topology gave."""

    topology: Bools
    violation: float
    """0 if every limit holds."""
    cost: float
    """With the price of the operations."""
    operations: int

    @classmethod
    def at_best(cls, space: Space, topology: Bools, floor: float) -> Self:
        """The most that can be hoped for, if nothing but the operations costs more than `floor`."""
        return cls(topology, 0.0, floor + float(space.price(topology)), int(space.operations(topology)))

    def beats(self, other: "Trial") -> bool:
        """Less violation, then less cost, then fewer operations."""
        lower, higher = sorted((self.violation, other.violation))
        if lower * (1 + _EQUAL_VIOLATION) < higher:
            return self.violation < other.violation
        if self.operations == other.operations or abs(self.cost - other.cost) > margin(other.cost):
            return self.cost < other.cost - 1e-3 * margin(other.cost)
        return self.operations < other.operations

    def rank(self) -> tuple[float, float]:
        """An order for sorting, which `beats` is not, as it takes close values as equal."""
        return self.violation, self.cost + self.operations * margin(self.cost)


class Estimate(Protocol):
    """The cost of each topology of a batch, as far as one power flow each can tell."""

    setting: Floats
    """The set points of those power flows."""
    trusted_far: bool
    """Whether it stays good many operations away from the topology that it was made at."""

    def __call__(self, topologies: Bools) -> Floats: ...


class Judge(Protocol):
    """What the search asks about a topology."""

    floor: float
    """No topology costs less than this plus the price of its operations."""

    def optimise(self, topology: Bools) -> Trial: ...

    def relax(self, topology: Bools) -> Trial:
        """Without steps, which is quicker and no dearer."""

    def estimate_at(self, topology: Bools) -> Estimate: ...

    def out_of_time(self) -> bool: ...


class Search:
    def __init__(self, space: Space, judge: Judge) -> None:
        self._space, self._judge = space, judge
        self._relaxed: dict[bytes, Trial] = {}
        self._optimised: dict[bytes, Trial] = {}
        self._iterated: set[bytes] = set()
        """The set points at which an iterated local search has run."""

    @property
    def tried(self) -> int:
        return len(self._relaxed.keys() | self._optimised.keys())

    def ranking(self) -> list[Trial]:
        """The optimised topologies, the best first."""
        return sorted(self._optimised.values(), key=lambda t: (t is not self._best, t.rank()))

    def _relax(self, topology: Bools) -> Trial:
        if (key := topology.tobytes()) not in self._relaxed:
            self._relaxed[key] = self._judge.relax(topology)
        return self._relaxed[key]

    def _optimise(self, topology: Bools) -> None:
        if (key := topology.tobytes()) not in self._optimised:
            trial = self._optimised[key] = self._judge.optimise(topology)
            if len(self._optimised) == 1 or trial.beats(self._best):
                self._best: Trial = trial

    def _descent(self, estimate: Estimate) -> Descent:
        return Descent(self._space, estimate, self._judge.out_of_time)

    def _challenge(self, topology: Bools) -> None:
        """Optimise a topology, unless its operations alone or its relaxation show that it cannot win."""
        hope = Trial.at_best(self._space, topology, self._judge.floor)
        if (
            hope.beats(self._best)
            and not self._judge.out_of_time()
            and self._relax(topology).beats(self._best)
        ):
            self._optimise(topology)

    def try_all(self, topologies: Bools) -> None:
        """The promising ones come first, so that few of the others get past their relaxation."""
        first = topologies[self._space.operations(topologies).argmin()]
        self._optimise(first)
        values = self._descent(self._judge.estimate_at(first)).values(topologies)
        for topology in topologies[np.argsort(values, kind="stable")]:
            self._challenge(topology)

    def explore(self) -> None:
        """Best-first search on the relaxed costs, after which the best topologies get their steps."""
        space, start = self._space, self._space.graph.present
        if not space.admits(start[None])[0]:
            start = space.made_radial(self._descent(self._judge.estimate_at(start)).values)
        self._optimise(start)
        leader, expanded, fruitless = self._relax(start), set[bytes](), 0
        while fruitless < _PATIENCE and not self._judge.out_of_time():
            if not (waiting := [trial for key, trial in self._relaxed.items() if key not in expanded]):
                break
            anchor = min(waiting, key=Trial.rank).topology
            expanded.add(anchor.tobytes())
            proposals, fruitless = self._proposals(anchor, thorough=fruitless == 0), fruitless + 1
            for topology in proposals:
                if not self._judge.out_of_time() and (trial := self._relax(topology)).beats(leader):
                    leader, fruitless = trial, 0
        for place, trial in enumerate(sorted(self._relaxed.values(), key=Trial.rank)[:_FINALISTS]):
            if trial.beats(self._best) and not (place and self._judge.out_of_time()):
                self._optimise(trial.topology)
        self._take_back()

    def _proposals(self, anchor: Bools, *, thorough: bool) -> list[Bools]:
        """The neighbours with the best estimates, and where a descent on the estimates ends."""
        estimate = self._judge.estimate_at(anchor)
        descent, neighbours = self._descent(estimate), self._space.neighbours(anchor)
        values = descent.values(neighbours)
        ranked = (neighbours[i] for i in np.argsort(values, kind="stable") if np.isfinite(values[i]))
        near = [topology for topology in ranked if topology.tobytes() not in self._relaxed][:_PROPOSALS]
        if not thorough:
            return near
        kicks, basis = 0, estimate.setting.tobytes()
        if estimate.trusted_far and basis not in self._iterated and len(self._iterated) < _ITERATED_SEARCHES:
            self._iterated.add(basis)
            loops = len(self._space.loops_to_close(anchor))
            kicks = min(_KICKS_PER_LOOP * loops, _KICKS_TIMES_BRANCHES // len(self._space.graph.ends))
        return [descent.iterate(anchor, kicks), *near]

    def _take_back(self) -> None:
        """Steps make many topologies cost the same, so see whether fewer operations do."""
        best = None
        while best is not self._best:
            best = self._best
            neighbours = self._space.neighbours(best.topology)
            for topology in neighbours[self._space.operations(neighbours) < best.operations]:
                self._challenge(topology)

    def rivals(self, at_most: int) -> Bools | None:
        """If the best costs so little that only a few topologies could beat it: those, and itself."""
        space, best = self._space, self._best
        spare, lowest_price = best.cost - self._judge.floor, space.prices.min()
        if best.violation > 0 or not np.isfinite(spare) or (lowest_price == 0 and spare > margin(0.0)):
            return None
        operations = int((spare + margin(spare)) / lowest_price) if lowest_price else best.operations - 1
        fewer = replace(space, max_operations=min(operations, space.max_operations)).everything(at_most)
        return None if fewer is None else np.vstack([fewer, best.topology])
