"""Local search for many units: exchange steps in the linear model, and linearise again where that leads.

The model is exact at its own point, so the smaller the last change, the smaller its error. A proposal
that breaks a limit by that error is therefore repaired at its own linearisation, and not given up.
"""

import numpy as np

from gridstep.optimise.linear.neighbourhoods import NeighbourhoodSearch
from gridstep.optimise.problem import Dispatch
from gridstep.optimise.refinement import Refinement

_REPAIRS = 8
_DESCENTS = 6
_RESTARTS = (0.5, 1.0, 0.25)
"""The shares of the linearisation error by which the limits are moved out to find another start."""
_LEAST_GAIN = 1e-4
_LEAP = 1e-3
"""The share of the cost that a restart, or a tree over all variables, must be able to save."""


def _step(
    work: Refinement, error_share: float = 0.0, *, improve: bool, leap: bool = False
) -> Dispatch | None:
    """Move the point to the model's answer. None if that is where it stands, or if its flow diverges."""
    problem, (model, overshoot) = work.problem, work.model(error_share)
    milp, start = model.milp(overshoot, elastic=True), model.scaled(work.point.setting)
    search = NeighbourhoodSearch(milp, start, len(problem.trace), problem.out_of_time)
    search.repair()
    if improve:
        merit = abs(model.offset + (milp.value(search.z) if work.elastic else milp.cost(search.z)))
        enough = max(problem.gap, _LEAST_GAIN) * merit
        search.improve(enough, work.nodes)
        if leap and not problem.out_of_time() and search.leap(max(enough, _LEAP * merit), milp.node_limit):
            search.improve(enough, work.nodes)
        work.nodes -= search.nodes
    if np.abs(search.z - start).max(initial=0.0) < 1e-9 and work.best.violation < np.inf:
        return None
    checked = work.check(model.settings(search.z[None]))
    if not len(checked.settings):
        return None
    setting = checked.settings[0]
    if problem.variables.candidates.continuous.any():
        setting = work.settled(setting).setting
    problem.record(work.best, "exchanged")
    if (point := problem.tangent(setting)) is None:
        return None
    work.point = point
    return problem.judge(point)


def repair(work: Refinement) -> Dispatch | None:
    """From the point to steps nearby that clear the grid, or the last that were tried."""
    reached, work.cuts = None, []
    for _ in range(_REPAIRS):
        if work.problem.out_of_time() or (step := _step(work, improve=False)) is None:
            break
        if (reached := step).feasible:
            break
        work.cut_off(work.point)
    return reached


def _descend(work: Refinement, error_share: float, *, leap: bool) -> None:
    """Improve and repair in turn, for as long as the pair gains on this descent's last answer."""
    problem, last = work.problem, None
    for _ in range(_DESCENTS):
        work.cuts = []
        if problem.out_of_time() or (reached := _step(work, error_share, improve=True, leap=leap)) is None:
            return
        if not reached.feasible and not work.elastic:
            reached = repair(work) or reached
        if last and problem.merit(reached) > problem.merit(last) - _LEAST_GAIN * abs(problem.merit(last)):
            return
        last, error_share, leap = reached, 0.0, False


def exchange(work: Refinement, relaxed: Dispatch, *, listed: bool) -> None:
    """Descend from the relaxed optimum, from the best so far, and from what an optimistic model prefers.

    If the model's own solutions have been `listed` already, only the last is left to do.
    """
    problem = work.problem
    if not listed:
        work.point = problem.linearisation(relaxed) or work.point
        _descend(work, 0.0, leap=False)
    for error_share in _RESTARTS if listed else (0.0, *_RESTARTS):
        if problem.closes_gap(work.best, relaxed, _LEAP if error_share else 0.0) or problem.out_of_time():
            return
        if work.nodes <= 0:
            problem.note_budget("The exchange of steps")
            return
        work.move_to_best()
        _descend(work, error_share, leap=not listed)
