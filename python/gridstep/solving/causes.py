"""Which limit each control was moved for."""

from typing import NamedTuple

import numpy as np

from gridstep.model.limits import TOLERANCE, limits_of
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
    moved, steps_back = problem.variables.steps_back(setting, _CONTINUOUS_STEP)
    settings, limits = np.vstack([setting, steps_back]), limits_of(problem.network)
    here, *trials = (row for batch in problem.batches(settings) for row in problem.engine.power_flows(batch))
    excess_here = np.maximum(limits.excess(here), 0.0)
    scenarios, numbers = origins(problem.formulation.scenarios)

    causes = {}
    for control, quantities in zip(moved.tolist(), trials, strict=True):
        worse = np.nan_to_num(limits.excess(quantities) - excess_here)
        if worse[q := int(worse.argmax())] > TOLERANCE / 100:
            outage = (-1, *run.outages)[scenarios[q]]
            watchlist = contingencies.watchlist if outage >= 0 else optimiser.model.watchlist
            entries = np.flatnonzero((watchlist.quantities == numbers[q]).any(axis=1))
            is_upper = bool(quantities[q] > limits.upper[q])
            tightness = (watchlist.upper if is_upper else -watchlist.lower) / watchlist.per_quantity
            entry = int(entries[tightness[entries].argmin()])
            own = (scenarios == scenarios[q]) & np.isin(numbers, watchlist.quantities[entry])
            causes[control] = Cause(
                outage, entry, is_upper, float(here[own].max() * watchlist.per_quantity[entry])
            )
    return causes


def limits_reached(optimiser: Optimiser, run: Run) -> list[Cause]:
    """The limits that the set points are on, which is what holds back a cost that is more than movement."""
    intact, screening, found = optimiser.model.watchlist, run.after.screening, []
    values = intact.values(run.after.quantities)
    for watchlist, value, excess, outages in (
        (intact, values, intact.excess(values), np.full(len(values), -1)),
        (
            optimiser.contingencies.watchlist,
            screening.worst_value,
            screening.worst_excess,
            screening.worst_outage,
        ),
    ):
        found += [
            Cause(
                int(outages[i]),
                i,
                bool(watchlist.upper[i] - value[i] <= value[i] - watchlist.lower[i]),
                float(value[i]),
            )
            for i in np.flatnonzero(np.abs(excess) <= 1).tolist()
        ]
    return found
