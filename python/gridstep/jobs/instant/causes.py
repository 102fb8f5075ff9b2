"""Which limit each control was moved for."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.limits import TOLERANCE, limits_of
from gridstep.core.stacking import origins
from gridstep.grid.watchlist import Watchlist
from gridstep.jobs.instant.joint import Joint
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.run import Cause
from gridstep.optimise.problem import Problem

_CONTINUOUS_STEP = 0.02


def find_causes(optimiser: Optimiser, run: Run) -> dict[int, Cause]:
    """For each moved control, the limit that breaks most when it alone goes one step back, if any does."""
    if run.causes is not None:
        return dict(run.causes)
    after, curative = run.after, optimiser.contingencies.curative
    watchlist_of = optimiser.contingencies.watchlist_of
    stages = [(-1, False, watchlist_of(-1)), *((o, curative, watchlist_of(o, curative)) for o in run.outages)]
    causes = _causes_in(optimiser, run.problem, after.setting, stages)
    if run.second and run.cured:
        run.second.join(run.cured, after.setting)
        joint = Joint(run.second, run.problem.formulation, run.cured)
        for outage, (stage, number) in zip(run.cured, (one.stage() for one in joint.options), strict=True):
            stages.append((outage, False, stage.watchlist_of(number)))
        setting = joint.setting(after.setting)
        causes = _causes_in(optimiser, optimiser.pose(joint.formulation()), setting, stages) | causes
    return causes


def _causes_in(
    optimiser: Optimiser, problem: Problem, setting: Floats, stages: Sequence[tuple[int, bool, Watchlist]]
) -> dict[int, Cause]:
    """`stages` has for each scenario its outage, whether its limits are the temporary ones, and those."""
    moved, steps_back = problem.variables.steps_back(setting, _CONTINUOUS_STEP)
    preventive = moved < len(optimiser.model.owners)
    moved, settings = moved[preventive], np.vstack([setting, steps_back[preventive]])
    limits = limits_of(problem.network)
    here, *trials = (row for batch in problem.batches(settings) for row in problem.engine.power_flows(batch))
    excess_here = np.maximum(limits.excess(here), 0.0)
    scenarios, numbers = origins(problem.formulation.scenarios)

    @cache
    def cause(q: int, is_upper: bool) -> Cause:
        outage, temporary, watchlist = stages[scenarios[q]]
        entries = np.flatnonzero((watchlist.quantities == numbers[q]).any(axis=1))
        tightness = (watchlist.upper if is_upper else -watchlist.lower) / watchlist.per_quantity
        entry = int(entries[tightness[entries].argmin()])
        own = (scenarios == scenarios[q]) & (numbers[:, None] == watchlist.quantities[entry]).any(axis=1)
        value = float(here[own].max() * watchlist.per_quantity[entry])
        return Cause(outage, entry, is_upper, value, temporary, watchlist)

    causes = {}
    for control, quantities in zip(moved.tolist(), trials, strict=True):
        worse = np.fmax(limits.excess(quantities) - excess_here, 0.0)
        if worse[q := int(worse.argmax())] > TOLERANCE / 100:
            causes[control] = cause(q, bool(quantities[q] > limits.upper[q]))
    return causes


def limits_reached(optimiser: Optimiser, run: Run) -> list[Cause]:
    """The limits that the set points are on, which is what holds back a cost that is more than movement."""
    intact, screening = optimiser.model.watchlist, run.after.screening
    values = intact.values(run.after.quantities)
    stages = [(values, intact.excess(values), np.full(len(values), -1), False)]
    stages += [(s.worst_value, s.worst_excess, s.worst_outage, s is not screening) for s in screening.stages]
    found = []
    for value, excess, outages, temporary in stages:
        for i in np.flatnonzero(np.abs(excess) <= 1).tolist():
            # Curative moves end on a limit because they are the least, which holds nothing back.
            if temporary or outages[i] in run.cured or outages[i] not in run.after.cures:
                watchlist = optimiser.contingencies.watchlist_of(int(outages[i]), temporary)
                is_upper = bool(watchlist.upper[i] - value[i] <= value[i] - watchlist.lower[i])
                found.append(Cause(int(outages[i]), i, is_upper, float(value[i]), temporary, watchlist))
    return found
