"""What a method sees: the controls, the limits, and the engine's operations on them."""

import logging
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridstep.engines.protocol import Engine, Linearisation
from gridstep.methods.linear.rows import Frame
from gridstep.model.arrays import Floats
from gridstep.model.controls import Controls
from gridstep.model.limits import TOLERANCE, Limits

_Item = TypeVar("_Item", bound=np.generic)
_log = logging.getLogger(__name__)

_VALUES_PER_BATCH = 4_000_000
_WORK = 25_000_000
_WORK_PER_CALL = 4000


class Dispatch(NamedTuple):
    """A setting, and what its power flow showed."""

    setting: Floats
    objective: float
    violation: float
    """0 if it clears the grid, infinite if its power flow diverges."""
    linearisation: Linearisation | None = None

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
    engine: Engine
    controls: Controls
    limits: Limits
    deadline: float = np.inf
    """On the clock of `time.monotonic`."""
    ipopt: bool = False
    """Whether Ipopt solves every relaxation, and not only those on which sequential LPs stall."""
    trace: list[TraceStep] = field(default_factory=list)
    notes: set[str] = field(default_factory=set)
    timed_out: bool = False

    @cached_property
    def frame(self) -> Frame:
        objective, span, limits = self.controls.objective, self.controls.span, self.limits
        return Frame(objective.rest, span, objective.weight * span, limits.lower, limits.upper, limits.weight)

    @cached_property
    def penalty(self) -> float:
        """The objective that one unit of violation is worth: the dearest control's range per tolerance."""
        return max(float(self.frame.weight.max(initial=0.0)), 1.0) / TOLERANCE

    @cached_property
    def relaxation_budget(self) -> int:
        """The relaxations that take about half a second. Unlike a clock, a count repeats exactly."""
        return _WORK // (len(self.limits.lower) * len(self.controls.present) + _WORK_PER_CALL)

    def out_of_time(self) -> bool:
        """Ask only when there is work left: a yes marks the answer as cut short."""
        self.timed_out |= time.monotonic() > self.deadline
        return self.timed_out

    def record(self, dispatch: Dispatch, event: str, control: int = -1, level: float = np.nan) -> None:
        cost = float(self.controls.cost(dispatch.setting)) if dispatch.feasible else np.nan
        _log.debug("%s: cost %.6g, violation %.3g", event, cost, dispatch.violation)
        self.trace.append(TraceStep(cost, control, level, event))

    def merit(self, dispatch: Dispatch) -> float:
        return dispatch.objective + self.penalty * dispatch.violation

    def best(self, *dispatches: Dispatch) -> Dispatch:
        """The cheapest that clears the grid or, if none does, the least violating. The first among equals."""
        return min(dispatches, key=lambda dispatch: (not dispatch.feasible, self.merit(dispatch)))

    @property
    def batch_size(self) -> int:
        """How many power flows' quantities fit in memory at once."""
        return max(_VALUES_PER_BATCH // len(self.limits.lower), 1)

    def batches(self, settings: NDArray[_Item]) -> list[NDArray[_Item]]:
        return [
            settings[first : first + self.batch_size] for first in range(0, len(settings), self.batch_size)
        ]

    def best_of(self, settings: Floats) -> Dispatch:
        """Run a power flow for each setting, and return the best."""
        flows = (self.limits.violation(self.engine.power_flows(batch)) for batch in self.batches(settings))
        return self.pick(settings, np.concatenate(list(flows)))

    def pick(self, settings: Floats, violations: Floats) -> Dispatch:
        objectives = self.controls.objective(settings)
        i = np.lexsort((objectives + self.penalty * violations, violations > 0))[0]
        return Dispatch(settings[i], float(objectives[i]), float(violations[i]))

    def check(self, setting: Floats) -> Dispatch:
        return self.best_of(setting[None])

    def judge(self, point: Linearisation) -> Dispatch:
        objective, violation = self.controls.objective(point.setting), self.limits.violation(point.quantities)
        return Dispatch(point.setting, float(objective), float(violation), point)

    def improves(self, new: Dispatch, old: Dispatch) -> bool:
        if new.feasible != old.feasible:
            return new.feasible
        return self.merit(new) < self.cutoff(old)

    def cutoff(self, dispatch: Dispatch) -> float:
        """The merit below which a setting is better, and not just the same within rounding."""
        return self.merit(dispatch) * (1 - 1e-7)

    def linearisation(self, dispatch: Dispatch) -> Linearisation | None:
        return dispatch.linearisation or self.engine.linearise(dispatch.setting)
