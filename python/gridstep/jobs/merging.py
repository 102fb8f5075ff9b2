"""The runs of a grid's parts, as one run of the whole."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.grid.state import State
from gridstep.jobs.instant.causes import find_causes
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.instant.run import Cause, Hints, Run
from gridstep.optimise.options import Options
from gridstep.optimise.problem import Dispatch
from gridstep.optimise.run import Outcome


class PartRun(NamedTuple):
    optimiser: Optimiser
    run: Run
    rows: Ints
    """The places of its rows in the whole controls table."""


def merged(whole: Optimiser, state: State, options: Options, parts: Sequence[PartRun]) -> Run:
    """Only the power flows and the curative actions are found anew."""
    model, present = whole.model, whole.model.present(state)
    controls = [np.flatnonzero(np.isin(model.owners, part.rows)) for part in parts]
    outage_of = {one.label: at for at, one in enumerate(whole.contingencies.listed)}

    def joined(settings: Iterable[Floats]) -> Floats:
        setting = present.copy()
        for own, values in zip(controls, settings, strict=True):
            setting[own] = values
        return setting

    setting, causes = joined(part.run.after.setting for part in parts), dict[int, Cause]()
    outages, cured, cures = list[int](), list[int](), dict[int, Floats]()
    for (optimiser, run, _), own in zip(parts, controls, strict=True):
        numbers = [*(outage_of[one.label] for one in optimiser.contingencies.listed), -1]
        outages += [numbers[outage] for outage in run.outages]
        cured += [numbers[outage] for outage in run.cured]
        for outage, cure in run.after.cures.items():
            cures[numbers[outage]] = setting.copy()
            cures[numbers[outage]][own] = cure.setting
        for control, cause in find_causes(optimiser, run).items() if run.outcome else ():
            causes[int(own[control])] = cause._replace(outage=numbers[cause.outage])
    run = whole.given(state, setting, options, Hints(cures=cures))
    problem, runs = run.problem, [part.run for part in parts]
    problem.notes, problem.relaxed_by = (
        set[str]().union(*(getattr(r.problem, name) for r in runs)) for name in ("notes", "relaxed_by")
    )
    problem.timed_out = any(r.problem.timed_out for r in runs)
    problem.relaxation_cut_short = any(r.problem.relaxation_cut_short for r in runs)
    if error := next(filter(None, (r.error or r.stall for r in runs)), None):
        return Run(state, problem, (), run.before, run.before, error=error)

    def dispatch(name: str) -> Dispatch:
        own = [getattr(r.outcome, name) if r.outcome else Dispatch(r.after.setting, 0.0, 0.0) for r in runs]
        return problem.check(joined(one.setting for one in own))._replace(
            violation=sum(one.violation for one in own)
        )

    outcome = (
        Outcome(dispatch("best"), dispatch("relaxed"), dispatch("rounded"))
        if any(r.outcome for r in runs)
        else None
    )
    if outcome:
        problem.record(outcome.best, "final")
    return replace(run, outages=(*outages,), cured=(*cured,), outcome=outcome, is_given=False, causes=causes)
