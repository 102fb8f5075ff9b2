"""How deflation rates a candidate level. The candidate with the highest score is dropped."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridstep.methods.problem import Dispatch, Problem
from gridstep.model.arrays import Floats
from gridstep.model.controls import Candidates


@dataclass(frozen=True, eq=False)
class Trials:
    """One power flow for each candidate: its control at that level, all others at the relaxed optimum.

    The public fields have one value for each trial. The violations are summed over the grid.
    """

    cost: Floats
    voltage_violation_v2: Floats
    """Squared, in volts."""
    loading_violation_kva2: Floats
    """Squared, in kVA at rated voltage."""
    _problem: Problem
    _candidates: Candidates
    _relaxed: Dispatch
    _settings: Floats
    _quantities: Floats


Score = Callable[[Trials], Floats]


def run_trials(problem: Problem, candidates: Candidates, relaxed: Dispatch, settings: Floats) -> Trials:
    limits, quantities = problem.limits, problem.engine.power_flows(settings)
    squares = (np.maximum(limits.excess(quantities), 0.0) * (limits.unit / limits.weight)) ** 2
    voltage, loading = squares @ limits.is_voltage, squares @ ~limits.is_voltage
    return Trials(
        problem.controls.cost(settings), voltage, loading, problem, candidates, relaxed, settings, quantities
    )


def paper(trials: Trials) -> Floats:
    """The weights of Heid et al.: 1e10 per V², 1e6 per kW² and 10 per kW."""
    return 1e10 * trials.voltage_violation_v2 + 1e6 * trials.loading_violation_kva2 + 10 * 1e3 * trials.cost


SCORES: dict[str, Score] = {"paper": paper}
