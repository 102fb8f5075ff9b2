"""Which limit each control was moved for."""

from typing import NamedTuple

import numpy as np

from gridstep.model.limits import TOLERANCE
from gridstep.model.stacking import origins
from gridstep.solving.optimiser import Optimiser, Run

_CONTINUOUS_STEP = 0.02


class Cause(NamedTuple):
    outage: int
    """-1 for the intact grid."""
    entry: int
    """In the watchlist."""
    is_upper: bool
    value: float
    """At the set points."""


def find_causes(optimiser: Optimiser, run: Run) -> dict[int, Cause]:
    """For each moved control, the limit that breaks most when it alone goes one step back, if any does."""
    problem, setting, contingencies = run.problem, run.after.setting, optimiser.contingencies
    moved, steps_back = problem.controls.steps_back(setting, _CONTINUOUS_STEP)
    settings = np.vstack([setting, steps_back])
    here, *trials = (row for batch in problem.batches(settings) for row in problem.engine.power_flows(batch))
    excess_here = np.maximum(problem.limits.excess(here), 0.0)
    cases, numbers = origins(
        optimiser.model.network, [contingencies.outages[outage] for outage in run.outages]
    )

    causes = {}
    for control, quantities in zip(moved.tolist(), trials, strict=True):
        worse = np.nan_to_num(problem.limits.excess(quantities) - excess_here)
        if worse[q := int(worse.argmax())] > TOLERANCE / 100:
            outage = run.outages[cases[q]] if cases[q] >= 0 else -1
            watchlist = contingencies.watchlist if outage >= 0 else optimiser.model.watchlist
            entries = np.flatnonzero((watchlist.quantities == numbers[q]).any(axis=1))
            is_upper = bool(quantities[q] > problem.limits.upper[q])
            entry = int(
                entries[(watchlist.upper[entries] if is_upper else -watchlist.lower[entries]).argmin()]
            )
            own = (cases == cases[q]) & np.isin(numbers, watchlist.quantities[entry])
            causes[control] = Cause(
                outage, entry, is_upper, float(here[own].max() * watchlist.per_quantity[entry])
            )
    return causes
