"""The lower bound for one run of the optimiser, with what the user should know about it."""

import time
from typing import NamedTuple

import numpy as np

from gridstep.bounds.box import Empty
from gridstep.bounds.devices import Case
from gridstep.bounds.lifting import Refused, lift
from gridstep.bounds.search import Search
from gridstep.bounds.tightening import Tightener
from gridstep.model.stacking import stack, stack_point
from gridstep.solving.optimiser import Optimiser, Run

DEFAULT_SECONDS = 60.0
"""Without a time limit. The search could otherwise go on for ever."""


class Proof(NamedTuple):
    lower_bound: float | None
    notes: tuple[str, ...] = ()


def prove(case: Case, budget: float, gap: float, deadline: float) -> tuple[float, bool]:
    """A bound of at most `budget`, and whether the search ran to its end.

    The bound is valid for any budget. The nearer that is to the optimum, the shorter the search.
    """
    try:
        search = Search(Tightener(lift(case), budget, deadline), gap)
    except Empty:
        return budget, True
    return search.run(), search.complete


def case_of(optimiser: Optimiser, run: Run) -> Case:
    """The intact grid and the outages that the run found to matter. To leave out the rest is a relaxation."""
    model, contingencies = optimiser.model, optimiser.contingencies
    outages = [contingencies.outages[outage] for outage in run.outages]
    network, wiring = stack(model.network, contingencies.network, model.wiring, outages)
    return Case(network, wiring, stack_point(model.point(run.state), len(outages)), run.problem.controls)


def lower_bound(optimiser: Optimiser, run: Run, cleared: bool, gap: float) -> Proof:
    """It gets the time that the method has left over."""
    controls, deadline = run.problem.controls, run.problem.deadline
    ends = np.array([controls.candidates.lower, controls.candidates.upper])
    dearest = float(np.abs(ends - controls.present).max(axis=0) @ controls.price)
    budget = float(controls.cost(run.after.setting)) if cleared else 2 * dearest + 1
    if budget == 0:
        return Proof(0.0)
    if deadline == np.inf:
        deadline = time.monotonic() + DEFAULT_SECONDS
    try:
        bound, complete = prove(case_of(optimiser, run), budget, gap, deadline)
    except Refused as reason:
        return Proof(None, (f"There is no lower bound: {reason}.",))
    if not cleared and bound > dearest + 0.5:
        return Proof(None, ("It is proven that no set points of these controls clear the grid.",))
    early = "The search for a lower bound stopped early. The bound is valid, but a higher one may be too."
    return Proof(float(bound), () if complete else (early,))
