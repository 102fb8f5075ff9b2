"""How deflation rates a candidate level. The candidate with the highest score is dropped."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.variables import Candidates
from gridstep.optimise.problem import Dispatch, Problem
from gridstep.optimise.response import estimated_merits, respond


class Trials:
    """One power flow for each candidate: its control at that level, all others at the relaxed optimum.

    Each public attribute has a value for each trial. A violation is squared, and summed over the grid.
    """

    def __init__(
        self, problem: Problem, candidates: Candidates, relaxed: Dispatch, controls: Ints, levels: Floats
    ) -> None:
        self._problem, self._candidates, self._relaxed = problem, candidates, relaxed
        self._held = np.arange(len(relaxed.setting)) == controls[:, None]
        self._settings = np.where(self._held, levels[:, None], relaxed.setting)

    @cached_property
    def _quantities(self) -> Floats:
        return self._problem.power_flows(self._settings)

    @cached_property
    def cost(self) -> Floats:
        formulation = self._problem.formulation
        if formulation.reading_costs is None:
            return formulation.variables.cost(self._settings)
        return formulation.cost(self._settings, self._quantities[:, self._problem.network.blocks.readings])

    @cached_property
    def _squares(self) -> Floats:
        limits = self._problem.limits
        excess = limits.excess(self._quantities)
        return (np.maximum(excess, 0.0) / limits.weight) ** 2

    @property
    def voltage_violation_pu2(self) -> Floats:
        return self._squares @ self._problem.limits.is_voltage

    @property
    def voltage_violation_v2(self) -> Floats:
        limits = self._problem.limits
        return self._squares @ (limits.is_voltage * limits.unit**2)

    @property
    def loading_violation_percent2(self) -> Floats:
        return 1e4 * self._squares @ ~self._problem.limits.is_voltage

    @property
    def loading_violation_kva2(self) -> Floats:
        """At rated voltage."""
        limits = self._problem.limits
        return self._squares @ (~limits.is_voltage * limits.unit**2)

    def _after_response(self, *, stepwise_too: bool) -> Floats:
        problem, candidates = self._problem, self._candidates
        held = self._held if stepwise_too else self._held | candidates.stepwise
        point = problem.linearisation(self._relaxed)
        if point is None:
            return np.full(len(held), np.inf)
        return estimated_merits(problem, *respond(problem, candidates, point, self._settings, held))


Score = Callable[[Trials], Floats]


def paper(trials: Trials) -> Floats:
    """The weights of Heid et al.: 1e10 per V², 1e6 per kW² and 10 per kW."""
    return 1e10 * trials.voltage_violation_v2 + 1e6 * trials.loading_violation_kva2 + 10 * 1e3 * trials.cost


def soft(trials: Trials) -> Floats:
    """The same form, with weights at which a small violation no longer outweighs every cost."""
    return 1e10 * trials.voltage_violation_pu2 + 1e6 * trials.loading_violation_percent2 + 1e3 * trials.cost


def responsive(trials: Trials) -> Floats:
    """The cost once the continuous controls have responded to the candidate."""
    return trials._after_response(stepwise_too=False)


def lookahead(trials: Trials) -> Floats:
    """The cost once all other controls have responded, each within the levels that it has left."""
    return trials._after_response(stepwise_too=True)


SCORES: dict[str, Score] = {score.__name__: score for score in (paper, soft, responsive, lookahead)}

FOLLOW_THE_CANDIDATES = (lookahead,)
"""The scores that a drop can change although the relaxed optimum stays."""
