"""The ways in which an operator may answer an outage: what is switched, and which controls may then move."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import NamedTuple, Protocol

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.jobs.instant.contingencies import Contingencies
from gridstep.optimise.problem import Problem

_LISTED_SUBSETS = 32


class Operation(NamedTuple):
    row: int
    """Of the controls table."""
    closes: bool


@dataclass(frozen=True, eq=False)
class CurativeOption:
    stage: Callable[[], tuple[Contingencies, int]]
    """The grid after the operations, and the outage's number there. It is built on first use."""
    held: Bools
    """The controls that stay at their preventive set points, curative or not."""
    operations: tuple[Operation, ...] = ()
    """In the order in which to carry them out."""
    price: float = 0.0
    unsupplied_mw: float = 0.0
    """With `resupply`: the load that stays dark, though switching could reach it."""
    cut_off_mw: tuple[float, float] | None = None
    """After any operations: all load and all generation that is dark."""

    @property
    def key(self) -> tuple[object, ...]:
        return self.operations, self.held.tobytes()


class Reconfigurations(Protocol):
    """Curative switching, for one state of a grid."""

    def unsupplied_mw(self, outage: int) -> float:
        """As of an option without operations."""

    def options(self, outage: int, settings: Floats, most: float) -> list[CurativeOption]:
        """With 1 to `most` operations: those that resupply most first, and then the cheapest.

        The first setting is the preventive one. Any others show what the controls could add.
        """


def _greedy(problem: Problem, devices: Ints, count: int) -> list[int]:
    """One by one, the devices whose whole range takes most off the violation."""
    box, setting, chosen = problem.variables.candidates, problem.variables.present, list[int]()
    for _ in range(count):
        free = np.flatnonzero((box.upper > box.lower) & ~np.isin(devices, chosen))
        trials = np.tile(setting, (2 * len(free), 1))
        trials[np.arange(len(trials)), np.tile(free, 2)] = np.append(box.lower[free], box.upper[free])
        left = [problem.limits.violation(problem.power_flows(batch)) for batch in problem.batches(trials)]
        best = int(np.concatenate(left).argmin())
        setting = trials[best]
        chosen.append(int(devices[free[best % len(free)]]))
    return chosen


def with_few_devices(
    option: CurativeOption, problem: Problem, devices: Ints, count: int, unlimited: Floats
) -> Iterator[CurativeOption]:
    """The option with no more than `count` devices free: every choice of them, or two promising ones.

    `devices` names the device of each control, and `unlimited` is the answer to `problem` with all free.
    """
    box = problem.variables.candidates
    free = np.unique(devices[box.upper > box.lower])
    if comb(len(free), count) <= _LISTED_SUBSETS:
        subsets = [list(subset) for subset in combinations(free.tolist(), min(count, len(free)))]
    else:
        moved = np.bincount(devices, np.abs(unlimited - problem.variables.present))[free]
        subsets = [_greedy(problem, devices, count), free[np.argsort(-moved, kind="stable")[:count]].tolist()]
    return (replace(option, held=option.held | ~np.isin(devices, subset)) for subset in subsets)
