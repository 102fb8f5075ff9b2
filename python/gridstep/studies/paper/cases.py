"""The study's cases: a time step, and how many of the wind farms move in steps."""

from collections.abc import Sequence

import numpy as np

from gridstep.errors import EngineError, Fault, InputError
from gridstep.grid.controls.template import select_controls
from gridstep.grid.internals import Net
from gridstep.grid.profiles import profiles_of
from gridstep.grid.state import State, read_state
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.solver import build_optimiser
from gridstep.optimise.options import Options

GRID = "1-HV-urban--1-no_sw"


class Cases:
    """All wind farms of a net with profiles are controls, under apparent-power limits."""

    def __init__(self, net: Net, engine: str = "embedded") -> None:
        self._net, self.engine = net, engine
        self._profiles, self._state = profiles_of(net), read_state(net)
        self._farms = select_controls(net, wind=True)
        self.farm_count = len(self._farms)
        self._continuous = self.optimiser(0)

    def optimiser(self, stepwise: int) -> Optimiser:
        """The last `stepwise` farms move in steps, the others continuously."""
        controls = self._farms.copy()
        controls.loc[controls.index[: self.farm_count - stepwise], "steps"] = None
        return build_optimiser(self._net, controls, self.engine, apparent_power=True)

    def state(self, time_step: int) -> State:
        return {**self._state, **{key: rows[0] for key, rows in self._profiles.absolute([time_step]).items()}}

    def draw_time_steps(self, count: int, seed: int) -> list[int]:
        """Shuffle the year, and take the first steps that are congested and whose relaxation is feasible."""
        chosen: list[int] = []
        # Unlike default_rng, RandomState promises the same order in every version of numpy.
        for time_step in np.random.RandomState(seed).permutation(len(self._profiles)).tolist():
            if self._objection(time_step) is None:
                chosen.append(time_step)
            if len(chosen) == count:
                return sorted(chosen)
        raise InputError(
            f"{count} time steps are wanted, but only {len(chosen)} are congested with a feasible relaxation"
        )

    def check(self, time_steps: Sequence[int], counts: Sequence[int]) -> None:
        faults = [
            Fault(f"{count} is out of range: 1 to {self.farm_count} farms can be stepwise", field="counts")
            for count in counts
            if not 1 <= count <= self.farm_count
        ]
        faults += [
            Fault(f"{time_step} {objection}", field="time steps")
            for time_step in time_steps
            if (objection := self._objection(time_step))
        ]
        if faults:
            raise InputError(faults)

    def _objection(self, time_step: int) -> str | None:
        """Why the methods cannot be compared on a time step. The relaxation is the same for every count."""
        if not 0 <= time_step < len(self._profiles):
            return f"is out of range: the grid has 0 to {len(self._profiles) - 1}"
        run = self._continuous.run(self.state(time_step), Options("two-step"))
        if run.error:
            raise EngineError(f"time step {time_step}: {run.error}")
        if run.outcome is None:
            return "is not congested"
        return None if run.outcome.relaxed.feasible else "cannot be cleared even without steps"
