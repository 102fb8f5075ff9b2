"""A model for each topology that the profiles bring about, by taking elements out of service."""

from functools import lru_cache

import numpy as np

from gridstep.grid.internals import working_copy
from gridstep.grid.state import State, read_state
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.series.study import Setup

Topology = tuple[tuple[str, str, int], ...]
"""The cells of the net that a state switches over, as (element, column, row)."""

_KEPT = 8


class Topologies:
    """A model depends on its topology alone, and not on the step that first asks for it."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._scaling = setup, read_state(setup.net)["sgen", "scaling"]
        curved = [row.index for row in setup.controls if row.q_of_u or row.cos_phi_of_p]
        self._has_curve = setup.net.sgen.index.isin(curved)
        self._models = lru_cache(_KEPT)(self._build)
        self._optimisers = lru_cache(_KEPT)(lambda topology: setup.optimiser(self._models(topology)))

    def of(self, state: State) -> Topology:
        """A reactive curve cannot act through a `scaling` of 0, so that changes the model too."""
        changed = {
            (element, column): (values != 0) != self._setup.net[element][column].to_numpy(bool)
            for (element, column), values in sorted(state.items())
            if column == "in_service"
        } | {("sgen", "scaling"): self._has_curve & ((state["sgen", "scaling"] == 0) != (self._scaling == 0))}
        return tuple(
            (element, column, row)
            for (element, column), rows in changed.items()
            for row in np.flatnonzero(rows).tolist()
        )

    def _build(self, topology: Topology) -> GridModel:
        net = working_copy(self._setup.net) if topology else self._setup.net
        for element, column, row in topology:
            values = net[element][column].to_numpy(bool if column == "in_service" else float, copy=True)
            values[row] = not values[row]
            net[element][column] = values
        return GridModel(net, self._setup.controls, self._setup.apparent_power)

    def model(self, state: State) -> GridModel:
        return self._models(self.of(state))

    def optimiser(self, state: State) -> Optimiser:
        return self._optimisers(self.of(state))
