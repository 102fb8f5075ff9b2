"""The search over topologies: all of them where they are few, and best-first search where they are many."""

import heapq
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.jobs.switching.descent import Descent, margin
from gridstep.jobs.switching.space import Space

_PROPOSALS = 6
"""In each round, so many of the topologies with the best estimates are relaxed."""
_PATIENCE = 10
"""The search ends after so many rounds in a row without a better topology."""
_FINALISTS, _TAKEN_BACK = 20, 4
"""So many get their steps: of all relaxed topologies, and of the winner's with fewer operations."""
_KICKS_PER_LOOP = 6
_KICKS_TIMES_BRANCHES = 40_000
"""Keeps the kicks' work in bounds on a large grid."""
_ITERATED_SEARCHES = 3
_STEPS_UNTRUSTED = 2
_EQUAL_VIOLATION, _NO_CHANGE, _ALIKE = 1e-3, 1e-3, 1e-4
"""As shares of a violation, an estimate and a relaxed cost."""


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
    screening_is_cheap: bool
    """Whether screening all neighbours of a topology takes less time than its relaxation."""

    def optimise(self, topology: Bools) -> Trial: ...

    def relax(self, topology: Bools) -> Trial:
        """Without steps, which is quicker and no dearer."""

    def estimate_at(self, topology: Bools) -> Estimate: ...

    def out_of_time(self) -> bool: ...

    def time_share(self, share: float) -> Callable[[], bool]:
        """What tells when that share of the time that is left now has passed."""


class Search:
    def __init__(self, space: Space, judge: Judge, *, goes_on: bool = False) -> None:
        """One that `goes_on` from the search of the time step before is short, since little has changed."""
        self._goes_on = goes_on
        self._space, self._judge = space, judge
        self._relaxed: dict[bytes, Trial] = {}
        self._optimised: dict[bytes, Trial] = {}
        self._estimates: dict[bytes, float] = {}
        self._screened: set[bytes] = set()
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
        """It may take half of the time that is left, since estimates alone are no answer."""
        return Descent(self._space, estimate, self._judge.time_share(0.5))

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
        leader, fruitless = self._relax(start), 0
        time_for_steps = self._judge.time_share(0.75)
        while fruitless < (1 if self._goes_on else _PATIENCE) and not time_for_steps():
            for anchor in self._anchors(leader, fruitless):
                self._screen_around(anchor.topology, descend=anchor is leader)
            waiting = (key for key in self._estimates if key not in self._relaxed)
            fruitless += 1
            for key in heapq.nsmallest(_PROPOSALS, waiting, self._estimates.__getitem__):
                if self._judge.out_of_time():
                    break
                if (trial := self._relax(np.frombuffer(key, bool))).beats(leader):
                    leader, fruitless = trial, 0
        for trial in self._finalists(leader):
            # The leader gets its steps however late it is, or the whole search would be lost.
            if trial.beats(self._best) and (trial is leader or not self._judge.out_of_time()):
                self._optimise(trial.topology)
        self._take_back()

    def _finalists(self, leader: Trial) -> list[Trial]:
        """The best relaxations, and one for many that cost the same, as those tend to share their steps."""
        finalists = [leader]
        for trial in sorted(self._relaxed.values(), key=Trial.rank):
            if not np.allclose(trial[1:3], finalists[-1][1:3], rtol=_ALIKE, atol=0.0):
                finalists.append(trial)
        return finalists[: 1 if self._goes_on else _FINALISTS]

    def _anchors(self, leader: Trial, fruitless: int) -> list[Trial]:
        """The topologies whose neighbours are screened next.

        The best ones tend to be the leader with small changes. So every other round takes the one that has
        least in common with it.
        """
        waiting = [t for key, t in self._relaxed.items() if key not in self._screened and t.cost < np.inf]
        waiting.sort(key=lambda trial: (trial is not leader, trial.rank()))
        if not self._screened:
            return [leader]
        if self._judge.screening_is_cheap:
            return waiting
        if fruitless % 2:
            operated = leader.topology != self._space.graph.present
            waiting.sort(key=lambda trial: (trial.topology == leader.topology)[operated].sum())
        return waiting[:1]

    def _screen_around(self, anchor: Bools, *, descend: bool) -> None:
        """Estimate the neighbours and, with `descend`, where a local search on the estimates ends."""
        self._screened.add(anchor.tobytes())
        if self._judge.out_of_time():
            return
        estimate = self._judge.estimate_at(anchor)
        descent, found = self._descent(estimate), self._space.neighbours(anchor)
        # Operations that change next to nothing, as at an open line's other end, would fill the queue.
        here, space = descent.values(anchor[None])[0], self._space
        values = descent.values(found)
        if np.isfinite(above_floor := here - self._judge.floor):
            no_change = np.abs(values - here) < _NO_CHANGE * above_floor
            found = found[~(no_change & (space.operations(found) > space.operations(anchor)))]
        if descend:
            if estimate.trusted_far:
                reached = descent.iterate(anchor, self._kicks(anchor, estimate))
            else:
                reached = descent.descend(anchor, _STEPS_UNTRUSTED)
            found = np.vstack([found, reached, *descent.replacements(anchor, found)])
        for topology, value in zip(found, descent.values(found).tolist(), strict=True):
            if value < self._estimates.get(key := topology.tobytes(), np.inf):
                self._estimates[key] = value

    def _kicks(self, anchor: Bools, estimate: Estimate) -> int:
        setting = estimate.setting.tobytes()
        if self._goes_on or setting in self._iterated or len(self._iterated) >= _ITERATED_SEARCHES:
            return 0
        self._iterated.add(setting)
        loops = len(self._space.loops_to_close(anchor))
        return min(_KICKS_PER_LOOP * loops, _KICKS_TIMES_BRANCHES // len(self._space.graph.ends))

    def _take_back(self) -> None:
        """Steps make many topologies cost the same, so see whether fewer operations do."""
        best = None
        while best is not self._best:
            best = self._best
            neighbours = self._space.neighbours(best.topology)
            fewer = neighbours[self._space.operations(neighbours) < best.operations]
            relaxed = [self._relax(topology) for topology in fewer if not self._judge.out_of_time()]
            for trial in sorted(relaxed, key=Trial.rank)[:_TAKEN_BACK]:
                if best is self._best:
                    self._challenge(trial.topology)

    def rivals(self, at_most: int) -> Bools | None:
        """If the best costs so little that only a few topologies could beat it: those, and itself."""
        space, best = self._space, self._best
        spare, lowest_price = best.cost - self._judge.floor, space.prices.min()
        if best.violation > 0 or not np.isfinite(spare) or (lowest_price == 0 and spare > margin(0.0)):
            return None
        operations = int((spare + margin(spare)) / lowest_price) if lowest_price else best.operations - 1
        fewer = replace(space, max_operations=min(operations, space.max_operations)).everything(at_most)
        return None if fewer is None else np.vstack([fewer, best.topology])
