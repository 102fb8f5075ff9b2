"""What a method sees: a formulation, and an engine's operations on it."""

import logging
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridstep.core.arrays import Floats
from gridstep.core.formulation import Formulation
from gridstep.core.limits import TOLERANCE, Limits, limits_of
from gridstep.core.network import Network
from gridstep.core.objective import Objective
from gridstep.core.variables import Variables
from gridstep.optimise.linear.rows import Frame
from gridstep.optimise.monitoring import Monitor, Tangent
from gridstep.physics.protocol import Engine
from gridstep.progress import SEARCHING, watched

_Item = TypeVar("_Item", bound=np.generic)
_log = logging.getLogger(__name__)

_VALUES_PER_BATCH = 4_000_000
_VALUES_PER_SEARCH = 4_000_000
_VALUES_PER_CALL = 100
_LEAST_FLOWS = 256
_FLOWS_PER_RELAXATION = 32
_IPOPT_BUDGET = 200

GRACE_S = 0.25
"""What the search for a first answer may take, however short the time limit."""


class Dispatch(NamedTuple):
    """A setting, and what its power flow showed."""

    setting: Floats
    objective: float
    violation: float
    """0 if it clears the grid, infinite if its power flow diverges."""
    linearisation: Tangent | None = None

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @classmethod
    def unchecked(cls, setting: Floats) -> Self:
        """A setting to start from."""
        return cls(setting, np.inf, np.inf)


class TraceStep(NamedTuple):
    """One iteration of a method: the cost reached, and the candidate that was dropped next, if any."""

    cost: float
    control: int = -1
    level: float = np.nan
    event: str = ""


@dataclass(eq=False)
class Problem:
    """Its quantities are those of the engine's network, followed by one for each coupling."""

    engine: Engine
    """Of the formulation's stacked scenarios, with their injections loaded."""
    network: Network
    """The engine's."""
    formulation: Formulation
    deadline: float = np.inf
    """On the clock of `time.monotonic`."""
    ipopt: bool = False
    """Whether Ipopt solves every relaxation, and not only those on which sequential LPs stall."""
    gap: float = 0.0
    """The share of the cost by which an answer may lie above the relaxed optimum for a search to end."""
    trace: list[TraceStep] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)
    relaxed_by: set[str] = field(default_factory=set)
    """The solvers that have taken part in a relaxation."""
    timed_out: bool = False
    _best_told: float = np.inf
    has_concluded: bool = False
    """Whether some solver has taken a relaxation over all candidates to its end."""
    last_stall: str | None = None
    """What Ipopt said of the last such relaxation that did not clear the grid."""
    relaxation_cut_short: bool = False
    seeks_least_violation: bool = True
    """Whether the steps are searched even where the relaxation shows that none clear the grid."""

    @property
    def variables(self) -> Variables:
        return self.formulation.variables

    @property
    def objective(self) -> Objective:
        return self.formulation.objective

    @property
    def has_generator_costs(self) -> bool:
        """Their optimum is far from any vertex, in many variables at once, which only Ipopt copes with."""
        return self.variables.costs is not None

    @cached_property
    def limits(self) -> Limits:
        limits, couplings = limits_of(self.network), self.formulation.couplings
        return limits if couplings is None else limits.followed_by(couplings.lower, couplings.upper)

    def power_flows(self, settings: Floats) -> Floats:
        """[setting, quantity]; a diverged row is NaN in the network's quantities."""
        quantities, couplings = self.engine.power_flows(settings), self.formulation.couplings
        return quantities if couplings is None else np.hstack([quantities, (couplings.matrix @ settings.T).T])

    @cached_property
    def monitor(self) -> Monitor:
        costs = self.objective.reading_costs
        priced = np.zeros(0, np.int64) if costs is None else self.network.blocks.readings.start + costs.priced
        return Monitor(self.engine, self.limits, self.formulation.couplings, priced)

    def linearise(self, setting: Floats) -> Tangent | None:
        """As `tangent`, with the gradients of all quantities."""
        every = np.arange(len(self.limits.lower))
        return Monitor(self.engine, self.limits, self.formulation.couplings, every).linearise(setting)

    def tangent(self, setting: Floats) -> Tangent | None:
        """One power flow with the gradients of the monitored quantities, or None if it diverges."""
        return self.monitor.linearise(setting)

    def objectives(self, settings: Floats, quantities: Floats) -> Floats:
        """For one setting with its power flow, or for a batch."""
        return self.objective(settings, quantities[..., self.network.blocks.readings])

    def cost(self, dispatch: Dispatch) -> float:
        """In the user's currency, without the terms that break ties."""
        cost = float(self.variables.cost(dispatch.setting))
        if self.objective.reading_costs is None or dispatch.violation == np.inf:
            return cost
        of_readings = dispatch.objective - float(self.objective.of_variables(dispatch.setting))
        return cost + of_readings * self.formulation.cost_scale

    @cached_property
    def frame(self) -> Frame:
        """With the prices of movement alone."""
        objective, span, limits = self.objective, self.variables.span, self.limits
        slopes = -objective.down * span, objective.up * span
        return Frame(
            objective.rest, span, *slopes, 0.0, np.array([limits.upper, limits.lower]), limits.weight
        )

    def frame_at(self, point: Tangent) -> Frame:
        """With the whole objective, linearised at one power flow."""
        if self.objective.movement_only:
            return self.frame
        readings, span = self.network.blocks.readings, self.variables.span
        gradient = np.zeros((readings.stop - readings.start, len(span)))
        monitored = (readings.start <= point.rows) & (
            point.rows < readings.stop
        )  # as the priced ones all are
        gradient[point.rows[monitored] - readings.start] = point.gradient[monitored]
        kink, fall, rise = self.objective.tangent(point.setting, point.quantities[readings], gradient)
        moved = point.setting - kink
        offset = self.objectives(point.setting, point.quantities) - moved @ np.where(moved > 0, rise, fall)
        return self.frame._replace(rest=kink, rise=rise * span, fall=fall * span, offset=float(offset))

    @cached_property
    def penalty(self) -> float:
        """The objective that one unit of violation is worth: the dearest variable's range per tolerance."""
        return float(np.maximum(self.frame.rise, -self.frame.fall).max(initial=1.0)) / TOLERANCE

    @property
    def flow_budget(self) -> int:
        """The power flows that one search may spend. Unlike a clock, a count repeats exactly."""
        return max(_VALUES_PER_SEARCH // (len(self.limits.lower) + _VALUES_PER_CALL), _LEAST_FLOWS)

    @property
    def relaxation_budget(self) -> int:
        """The relaxations that one search may spend."""
        return _IPOPT_BUDGET if self.has_generator_costs else self.flow_budget // _FLOWS_PER_RELAXATION

    def note_budget(self, search: str) -> None:
        self.notes.add(f"{search} ended at its budget, so better set points may exist.")

    def closes_gap(self, best: Dispatch, relaxed: Dispatch, share: float = 0.0) -> bool:
        """Whether `best` is within `gap`, or else this share of its cost, of the relaxed optimum."""
        above = best.objective - relaxed.objective
        return (
            best.feasible and relaxed.feasible and above <= max(self.gap, share, 1e-7) * abs(best.objective)
        )

    def out_of_time(self) -> bool:
        """Ask only when there is work left: a yes marks the answer as cut short."""
        self.timed_out |= time.monotonic() > self.deadline
        return self.timed_out

    def record(self, dispatch: Dispatch, event: str, control: int = -1, level: float = np.nan) -> None:
        cost = self.cost(dispatch) if dispatch.feasible else np.nan
        _log.debug("%s: cost %.6g, violation %.3g", event, cost, dispatch.violation)
        self.trace.append(TraceStep(cost, control, level, event))

    def merit(self, dispatch: Dispatch) -> float:
        return dispatch.objective + self.penalty * dispatch.violation

    def best(self, *dispatches: Dispatch) -> Dispatch:
        """The cheapest that clears the grid or, if none does, the least violating. The first among equals."""
        best = min(dispatches, key=lambda dispatch: (not dispatch.feasible, self.merit(dispatch)))
        self._tell(best)
        return best

    def _tell(self, dispatch: Dispatch) -> None:
        """Keep whoever waits informed. A relaxed optimum between the steps is no answer."""
        search = dispatch.feasible and dispatch.objective < self._best_told and watched(SEARCHING)
        if search and np.array_equal(*self.variables.candidates.around(dispatch.setting, 0.0)):
            self._best_told, search.detail = dispatch.objective, f"best cost so far {self.cost(dispatch):.6g}"

    @property
    def batch_size(self) -> int:
        """How many power flows' quantities fit in memory at once."""
        return max(_VALUES_PER_BATCH // len(self.limits.lower), 1)

    def batches(self, settings: NDArray[_Item]) -> list[NDArray[_Item]]:
        return [
            settings[first : first + self.batch_size] for first in range(0, len(settings), self.batch_size)
        ]

    def best_of(self, settings: Floats) -> Dispatch:
        """Run a power flow for each setting while there is time, and return the best."""
        first, *others = self.batches(settings)
        best = self.pick(first, self.power_flows(first))
        for batch in others:
            if self.out_of_time():
                break
            best = self.best(best, self.pick(batch, self.power_flows(batch)))
        return best

    def pick(self, settings: Floats, quantities: Floats) -> Dispatch:
        """The best of some settings whose power flows have been run."""
        objectives, violations = self.objectives(settings, quantities), self.limits.violation(quantities)
        i = np.lexsort((objectives + self.penalty * violations, violations > 0))[0]
        return Dispatch(settings[i], float(objectives[i]), float(violations[i]))

    def check(self, setting: Floats) -> Dispatch:
        return self.best_of(setting[None])

    def judge(self, point: Tangent) -> Dispatch:
        objective = self.objectives(point.setting, point.quantities)
        return Dispatch(
            point.setting, float(objective), float(self.limits.violation(point.quantities)), point
        )

    def improves(self, new: Dispatch, old: Dispatch) -> bool:
        if new.feasible != old.feasible:
            return new.feasible
        return self.merit(new) < self.cutoff(old)

    def cutoff(self, dispatch: Dispatch) -> float:
        """The merit below which a setting is better, and not just the same within rounding."""
        merit = self.merit(dispatch)
        return merit * (1 - 1e-7 if merit > 0 else 1 + 1e-7)

    def linearisation(self, dispatch: Dispatch) -> Tangent | None:
        return dispatch.linearisation or self.tangent(dispatch.setting)
