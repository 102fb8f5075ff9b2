"""An optimisation of one state, as the engine saw it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.limits import TOLERANCE
from gridstep.grid.state import State
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.curative import CurativeAction, SecondStage
from gridstep.jobs.instant.screening import Screening
from gridstep.optimise.problem import Problem
from gridstep.optimise.run import Outcome


@dataclass(frozen=True)
class Flows:
    """The power flows of one setting: the intact grid's quantities, and all outages."""

    setting: Floats
    quantities: Floats
    screening: Screening
    cures: Mapping[int, CurativeAction] = field(default_factory=dict)
    """The curative moves that the screening counts on, by outage."""


class Cause(NamedTuple):
    outage: int
    """-1 for the intact grid."""
    entry: int
    """In the `watchlist`."""
    is_upper: bool
    value: float
    """At the set points."""
    temporary: bool
    """Whether the limit is one that holds until the curative moves."""
    watchlist: Watchlist


class Hints(NamedTuple):
    """What the search for a setting has learnt of its outages."""

    outages: tuple[int, ...] = ()
    cured: tuple[int, ...] = ()
    """These two are the ones that may bind, before and after their curative actions."""
    cures: Mapping[int, Floats] = MappingProxyType({})
    """For some outages, a setting that has cleared them."""


@dataclass(frozen=True)
class Run:
    """With no outcome, the grid is uncongested or `error` is set. All its variables are preventive."""

    state: State
    problem: Problem
    outages: tuple[int, ...]
    """The outages of `problem`'s scenarios, which follow that of the intact grid."""
    before: Flows
    after: Flows
    outcome: Outcome | None = None
    error: str | None = None
    second: SecondStage | None = None
    cured: tuple[int, ...] = ()
    """The outages whose curative stage was optimised together with `problem`."""
    is_given: bool = False
    """Whether the setting comes from a plan, and so has no outcome of its own."""
    causes: Mapping[int, Cause] | None = None
    """Where parts of the grid were solved apart. Then `problem` has the intact grid alone."""

    @property
    def imbalance_mw(self) -> float:
        """By how much the set points miss the balance; 0 if they keep it, or if none is asked for."""
        if (couplings := self.problem.formulation.couplings) is None:
            return 0.0
        sums = couplings.matrix @ self.after.setting
        missed = sums - np.clip(sums, couplings.lower, couplings.upper)
        return float(missed[np.abs(missed) > TOLERANCE].sum())

    @property
    def stall(self) -> str | None:
        """Why nothing is known of a grid that was not cleared: no relaxation came to an end."""
        problem, outcome = self.problem, self.outcome
        if not outcome or outcome.best.feasible or outcome.relaxed.feasible or problem.timed_out:
            return None
        if problem.has_concluded or problem.last_stall is None:
            return None
        return f"the solvers stalled before they cleared the grid or ruled that out ({problem.last_stall})"

    @property
    def time_is_the_cause(self) -> bool:
        """For a grid that was not cleared: whether the time ran out before the relaxation ruled that out."""
        return self.problem.relaxation_cut_short or (self.problem.timed_out and self.relaxation_feasible)

    @property
    def relaxation_feasible(self) -> bool:
        """An outage whose power flow never converges is left out of the problem, so it counts here."""
        if self.outcome is None:
            return self.error is None
        if any(cure.beyond_reach for cure in self.after.cures.values()) or self.after.screening.unsupplied_mw:
            return False
        return self.outcome.relaxed.feasible and bool(np.isfinite(self.after.screening.excess).all())
