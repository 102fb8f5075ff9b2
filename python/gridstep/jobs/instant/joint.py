"""The preventive problem together with the lasting stage of some outages, each with variables of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from gridstep.core.arrays import Floats, Ints
from gridstep.core.formulation import Couplings, Formulation
from gridstep.jobs.instant.curative import SecondStage

_TIE_WEIGHT = 1e-2
"""In the preventive problem a curative move is free, and must not outweigh even a tie of that problem."""


class Joint:
    """Each outage is answered by the option that is `chosen` for it when this is made."""

    def __init__(self, second: SecondStage, preventive: Formulation, outages: Sequence[int]) -> None:
        self._second, self._preventive, self.outages = second, preventive, outages
        self.options = [second.chosen[outage] for outage in outages]
        self._count = len(preventive.variables.present)
        own = [np.flatnonzero(second.movable(option)) for option in self.options]
        self.origins: Ints = np.concatenate([np.arange(self._count), *own])
        """For each variable, the preventive one of the same control."""
        self._drives, first = np.tile(np.arange(self._count), (len(own), 1)), self._count
        for drives, movable in zip(self._drives, own, strict=True):
            drives[movable], first = first + np.arange(len(movable)), first + len(movable)

    def formulation(self) -> Formulation:
        """The couplings hold after each outage too."""
        preventive, origins = self._preventive, self.origins
        own, variables = np.arange(len(origins)) < self._count, preventive.variables.taking(origins)
        costs = preventive.variables.costs
        variables = replace(
            variables,
            price=variables.price * own,
            price_up=variables.price_up * own,
            costs=costs and replace(costs, polynomial=costs.polynomial[origins] * own[:, None]),
            tie_weight=np.where(own, 1.0, _TIE_WEIGHT),
        )
        scenarios = [
            replace(self._second.scenario(option), drives=mine)
            for option, mine in zip(self.options, self._drives, strict=True)
        ]
        couplings = preventive.couplings
        if couplings is not None:
            matrix, stages = couplings.matrix, [np.arange(self._count), *self._drives]
            shape = (matrix.shape[0], len(origins))
            blocks = [csr_array((matrix.data, mine[matrix.indices], matrix.indptr), shape) for mine in stages]
            couplings = Couplings(
                vstack(blocks, "csr"), *(np.tile(end, len(stages)) for end in couplings[1:])
            )
        return replace(
            preventive,
            variables=variables,
            scenarios=(*preventive.scenarios, *scenarios),
            couplings=couplings,
        )

    def cures_in(self, setting: Floats) -> dict[int, Floats]:
        return dict(zip(self.outages, setting[self._drives], strict=True))

    def setting(self, preventive: Floats) -> Floats:
        """With the curative moves that follow from it."""
        setting = preventive[self.origins]
        for outage, option, drives in zip(self.outages, self.options, self._drives, strict=True):
            setting[drives] = self._second.carry_out(outage, option, preventive).setting
        return setting
