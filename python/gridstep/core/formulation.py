"""The one statement of a problem, which every job builds and every method, bound and export reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridstep.core.arrays import Floats
from gridstep.core.network import Network, Wiring
from gridstep.core.objective import Costs, Objective
from gridstep.core.sharing import Sharing
from gridstep.core.stacking import Scenario, stack_reading_costs
from gridstep.core.variables import Variables

# Ties are broken by weights so small that they give up at most this share of the cost of curtailing the
# largest unit completely at the lowest price.
_TIE_PER_MOVE = 1e-5
_TIE_PER_REACTIVE_RANGE = 2e-6
_TIE_BY_ORDER = 1e-7
_FINEST_SHARE_OF_CURVES = 1e-3
"""A tap position changes the losses by about this much of 1 pu, so ties must weigh that much less."""


class Couplings(NamedTuple):
    """lower ≤ matrix · x ≤ upper between the variables, each to within `limits.TOLERANCE`."""

    matrix: csr_array
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Formulation:
    """Choose the variables at least cost, so that every scenario keeps its limits and the couplings hold."""

    wiring: Wiring
    variables: Variables
    scenarios: tuple[Scenario, ...]
    couplings: Couplings | None = None
    sharing: Sharing | None = None
    """A rule that ties some units to one path, whatever that costs."""

    @property
    def network(self) -> Network:
        """That of the first scenario."""
        return self.scenarios[0].network

    @cached_property
    def reading_costs(self) -> Costs | None:
        """On the readings of all scenarios, in the order of their stack."""
        return stack_reading_costs(self.scenarios)

    def cost(self, settings: Floats, readings: Floats) -> Floats:
        """In the user's currency, for one setting or a batch. `readings` are those of the stack."""
        cost = self.variables.cost(settings)
        if self.reading_costs is not None:
            cost = cost + self.reading_costs.each(np.nan_to_num(readings)).sum(axis=-1)
        return cost

    @cached_property
    def _curve_scale(self) -> float:
        """The cost of 1 pu more on the steepest cost curve, or 0 if there is none."""
        scales = [0.0]
        for costs, unit in ((self.variables.costs, self.network.base_mva), (self.reading_costs, 1.0)):
            if costs is not None:
                slopes = costs.slopes(np.full(len(costs.polynomial), unit))
                scales.append(unit * float(np.abs([*slopes, costs.polynomial[:, 1]]).max(initial=0.0)))
        return max(scales)

    @cached_property
    def cost_scale(self) -> float:
        """The cost that the objective counts as 1, so that the answer is the same in any currency."""
        return max(self.variables.movement_scale, self._curve_scale) or 1.0

    @cached_property
    def objective(self) -> Objective:
        variables, scale = self.variables, self.cost_scale
        scales = (variables.movement_scale, _FINEST_SHARE_OF_CURVES * self._curve_scale)
        finest = min((part for part in scales if part), default=scale) / scale * variables.tie_weight
        tie = variables.reactive * _TIE_PER_REACTIVE_RANGE / variables.span
        tie += variables.positions * _TIE_PER_MOVE
        free_power = 10 * _TIE_PER_MOVE / variables.span[variables.active].max(initial=1e-300)
        # Equal devices would otherwise be chosen by rounding errors. The first in the table moves first.
        order = 1 + _TIE_BY_ORDER * np.arange(len(tie)) / max(len(tie), 1)
        up, down = (
            (price / scale + finest * np.where(variables.active & (price == 0), free_power, tie)) * order
            for price in (variables.price_up, variables.price)
        )
        costs, reading_costs = (
            None if curves is None else curves.times(1 / scale)
            for curves in (variables.costs, self.reading_costs)
        )
        return Objective(variables.rest, up, down, costs, reading_costs)
