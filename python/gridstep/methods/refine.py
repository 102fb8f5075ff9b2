"""Linearise at an AC point, solve over all steps, check in AC, repeat.

A linear model overstates how the voltage rises, and so can rule out the true optimum. Each limit is
therefore moved out by a multiple of the error that the model has shown on the settings checked so far,
and all the cheap combinations that this lets in go through one batch of power flows.
"""

from dataclasses import dataclass

import numpy as np

from gridstep.methods.linear.model import LinearModel, Search
from gridstep.methods.problem import Dispatch, Problem
from gridstep.methods.relaxation import settle
from gridstep.model.arrays import Floats

_ROUNDS = 12
_FIRST_BATCH = 32
_LARGEST_BATCH = 4096
_OVERSHOOT = 1.5
_CORRECTIONS = 3
_SETTLED_PER_ROUND = 3
_WITNESSES = 256
_BETTER = 1e-7


@dataclass(frozen=True)
class _Checked:
    """Settings with their power flows, none diverged."""

    settings: Floats
    quantities: Floats

    def joined(self, other: "_Checked") -> "_Checked":
        keep = np.unique(
            np.linspace(0, len(other.settings) - 1, min(_WITNESSES, len(other.settings))).astype(int)
        )
        return _Checked(
            np.vstack([self.settings, other.settings[keep]]),
            np.vstack([self.quantities, other.quantities[keep]]),
        )


def _check(problem: Problem, model: LinearModel, settings: Floats) -> _Checked:
    quantities = problem.engine.power_flows(settings)
    for _ in range(_CORRECTIONS if problem.controls.candidates.continuous.any() else 0):
        settings = model.corrected(settings, quantities)
        quantities = problem.engine.power_flows(settings)
    converged = ~np.isnan(quantities[:, 0])
    return _Checked(settings[converged], quantities[converged])


def _best_checked(problem: Problem, checked: _Checked, best: Dispatch, settled: set[bytes]) -> Dispatch:
    violations, candidates = problem.limits.violation(checked.quantities), problem.controls.candidates
    if not candidates.continuous.any():
        return problem.best(best, problem.pick(checked.settings, violations))
    # The continuous controls are only nearly right, so a trace of violation does not rule a setting out.
    objectives = problem.controls.objective(checked.settings)
    merits = objectives + problem.penalty * np.maximum(violations - 1e-3, 0)
    tried = 0
    for i in np.argsort(merits, kind="stable"):
        if tried == _SETTLED_PER_ROUND or (best.feasible and merits[i] > best.objective * (1 + 1e-4)):
            break
        if (key := checked.settings[i, candidates.stepwise].tobytes()) not in settled:
            settled.add(key)
            best, tried = (
                problem.best(best, settle(problem, Dispatch(checked.settings[i], np.inf, np.inf))),
                tried + 1,
            )
    return best


def _improves(problem: Problem, new: Dispatch, old: Dispatch) -> bool:
    return new.feasible > old.feasible or problem.merit(new) < problem.merit(old) * (1 - _BETTER)


def refine(
    problem: Problem, relaxed: Dispatch, best: Dispatch, search: Search, *, elastic: bool = False
) -> tuple[Dispatch, bool]:
    """Improve on `best`. Also returns whether the last search ran to its end.

    With `elastic`, settings that break limits compete too, at the price of their violation.
    """
    point = problem.linearisation(relaxed)
    if point is None:
        return best, False
    witnesses = _Checked(point.setting[None], point.quantities[None])
    largest = min(_LARGEST_BATCH, len(problem.batches(np.empty((_LARGEST_BATCH, 0)))[0]))
    wanted, proven = min(_FIRST_BATCH, largest), False
    settled: set[bytes] = set()
    for attempt in range(_ROUNDS):
        if problem.out_of_time():
            break
        model = LinearModel(problem, point)
        pessimism = model.pessimism(witnesses.settings, witnesses.quantities).max(axis=0, initial=0.0)
        overshoot = _OVERSHOOT * pessimism + 0.9e-5 / model.rows.length * (
            not problem.controls.candidates.continuous.any()
        )
        # The first batch reaches past the best known, to learn how the model errs around the optimum.
        cutoff = problem.merit(best) * (1 - _BETTER) if attempt and (best.feasible or elastic) else np.inf
        z, complete, proven = search(model, model.lp(overshoot, elastic=elastic), cutoff, wanted)
        before = best
        checked = _check(problem, model, model.settings(z)) if len(z) else witnesses
        if len(z) and len(checked.settings):
            best, witnesses = _best_checked(problem, checked, best, settled), witnesses.joined(checked)
        problem.record(best, "refined")
        if _improves(problem, best, before) or attempt == 0:
            point = problem.linearisation(best) or point
        elif (complete and (model.pessimism(checked.settings, checked.quantities) <= overshoot + 1e-9).all()) or not proven or (not complete and wanted == largest):
            break
        wanted = min(wanted * (2 if complete else 4), largest)
    return best, proven
