"""The embedded engine behind the `Engine` protocol."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.network import Network, OperatingPoint, Outage, Wiring
from gridstep.core.objective import Objective
from gridstep.core.variables import Candidates
from gridstep.physics.embedded.equations import new_chunk
from gridstep.physics.embedded.flows import batch_flows
from gridstep.physics.embedded.layout import Layout, after, lay_out
from gridstep.physics.embedded.sensitivities import find_gradient
from gridstep.physics.protocol import Linearisation, Optimum

if TYPE_CHECKING:
    from gridstep.physics.embedded.nlp import Nlp


def _batch(points: OperatingPoint) -> OperatingPoint:
    demand, generation, v_set, gain = (np.atleast_2d(part) for part in points)
    return OperatingPoint(
        np.array(demand, complex, order="C"),
        np.array(generation, float, order="C"),
        np.array(v_set, complex, order="C"),
        np.array(gain, complex, order="C"),
    )


class EmbeddedEngine:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        self._layout = lay_out(network, wiring)
        self._chunk = new_chunk(self._layout)
        self._lu = np.zeros((len(self._layout.y), 4))
        self._starts = np.array([network.v_start, network.v_start])
        self._quantity_count = network.blocks.count

    @cached_property
    def _nlp(self) -> "Nlp":
        from gridstep.physics.embedded.nlp import Nlp  # most solves never need casadi

        return Nlp(self._network, self._wiring)

    def load(self, point: OperatingPoint) -> None:
        self._point, self._points = point, _batch(point)
        self._starts[:] = self._network.v_start

    def relax(
        self,
        candidates: Candidates,
        objective: Objective,
        start: Floats,
        couplings: Couplings | None = None,
        seconds: float = np.inf,
    ) -> Optimum:
        start = np.clip(start, candidates.lower, candidates.upper)
        voltages = self.voltages(start)
        v_start = self._starts[1] if voltages is None else voltages
        optimum = self._nlp.solve(self._point, candidates, objective, couplings, start, v_start, seconds)
        if optimum.status == "optimal":
            self._starts[:] = optimum.voltages
        return optimum

    def power_flows(self, settings: Floats, points: OperatingPoint | None = None) -> Floats:
        return self._flows(self._layout, self._points if points is None else _batch(points), settings)

    def linearise(self, setting: Floats, rows: Ints | None = None) -> Linearisation | None:
        quantities = self.power_flows(setting[None])[0]
        if np.isnan(quantities[0]):
            return None
        setting, every = np.array(setting, float), np.arange(self._quantity_count)
        rows = every if rows is None else every[rows]  # the kernels do not check their indices
        gradient = find_gradient(self._layout, self._chunk, self._lu, setting, self._points.gain[0], rows)
        return Linearisation(setting, quantities, gradient)

    def voltages(self, setting: Floats) -> Complexes | None:
        if np.isnan(self.power_flows(setting[None])[0, 0]):
            return None
        return self._chunk.v[:, 0, 0] + 1j * self._chunk.v[:, 1, 0]

    def outage_flows(self, setting: Floats, outages: Sequence[Outage]) -> Floats:
        self.power_flows(setting[None])
        intact = self._starts[0].copy()
        out = np.empty((len(outages), self._quantity_count))
        for row, outage in enumerate(outages):
            v_set = self._points.v_set.copy()
            v_set[0, outage.dead_buses] = intact[outage.dead_buses]
            out[row] = self._flows(
                after(self._layout, outage), self._points._replace(v_set=v_set), setting[None]
            )
            self._starts[0] = intact
        return out

    def _flows(self, layout: Layout, points: OperatingPoint, settings: Floats) -> Floats:
        # The kernels do not check their indices.
        if settings.shape[1] != self._wiring.control_count or len(points.demand) not in (1, len(settings)):
            raise ValueError(f"settings of shape {settings.shape} do not fit this engine or these points")
        out = np.empty((len(settings), self._quantity_count))
        batch_flows(
            layout, self._chunk, points, np.array(settings, float, order="C"), self._starts, self._lu, out
        )
        return out
