"""The Julia engine behind the `Engine` protocol."""

from collections.abc import Sequence

import numpy as np

from gridstep.core.arrays import Complexes, Floats, Ints
from gridstep.core.formulation import Couplings
from gridstep.core.network import Network, OperatingPoint, Outage, Wiring
from gridstep.core.objective import Objective
from gridstep.core.stacking import Scenario, origins, stack
from gridstep.core.variables import Candidates
from gridstep.physics.julia.arrays import as_batch, floats, grid_arguments, integers, numbered, point_of
from gridstep.physics.julia.calls import Kept
from gridstep.physics.julia.ipopt import IpoptModels
from gridstep.physics.protocol import Linearisation, Optimum

_VAIN_RESCUES = 3
"""Ipopt gets the flows that Newton loses until it has failed on this many since the last `load`.

A flow that Newton loses mostly has no solution, and each try costs as much as thousands of flows.
"""


class JuliaEngine:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        self._julia = Kept("new_engine", *grid_arguments(network, wiring))
        self._ipopt = IpoptModels(self._julia, network, wiring)
        self._all_rows = np.arange(network.blocks.count, dtype=np.int64)

    def load(self, point: OperatingPoint) -> None:
        self._point, self._points = point, as_batch(point)
        self._julia.call("load!", *self._points)
        self._rescues_left = _VAIN_RESCUES

    def relax(
        self,
        candidates: Candidates,
        objective: Objective,
        start: Floats,
        couplings: Couplings | None = None,
        seconds: float = np.inf,
    ) -> Optimum:
        return self._ipopt.relax(candidates, objective, start, couplings, seconds)

    def power_flows(self, settings: Floats, points: OperatingPoint | None = None) -> Floats:
        settings, out = floats(settings), self._blank(len(settings))
        batch = None if points is None else as_batch(points)
        if self._julia.call("power_flows!", out, settings, *(batch or ())):
            for row in np.flatnonzero(np.isnan(out[:, 0])).tolist():
                self._rescue(out[row], settings[row], point_of(batch or self._points, row))
        return out

    def linearise(self, setting: Floats, rows: Ints | None = None) -> Linearisation | None:
        setting, quantities = np.array(setting, float), self._blank()
        rows = self._all_rows if rows is None else integers(rows)
        gradient = np.empty((len(rows), len(setting)))
        if not self._julia.call("linearise!", quantities, gradient, rows, setting):
            if not self._rescue(quantities, setting, self._points):
                return None
            self._julia.call("gradient!", gradient, rows)
        return Linearisation(setting, quantities, gradient)

    def voltages(self, setting: Floats) -> Complexes | None:
        return None if np.isnan(self.power_flows(setting[None])[0, 0]) else self._last_voltages()

    def outage_flows(self, setting: Floats, outages: Sequence[Outage]) -> Floats:
        setting, out = floats(setting), self._blank(len(outages))
        branches, dead_buses = (
            numbered([o.branches for o in outages]),
            numbered([o.dead_buses for o in outages]),
        )
        if self._julia.call("outage_flows!", out, setting, branches, dead_buses):
            for row in np.flatnonzero(np.isnan(out[:, 0])).tolist():
                self._rescue_outage(out[row], setting, outages[row])
        return out

    def _blank(self, *rows: int) -> Floats:
        return np.empty((*rows, len(self._all_rows)))

    def _last_voltages(self) -> Complexes:
        voltages = np.empty(self._network.bus_count, complex)
        self._julia.call("voltages!", voltages)
        return voltages

    def _rescue(self, quantities: Floats, setting: Floats, point: OperatingPoint) -> bool:
        """Solve a flow through JuMP and Ipopt, and finish it with Newton. On failure it stays NaN."""
        if not self._rescues_left or not all(np.isfinite(part).all() for part in (setting, *point)):
            return False
        voltages = self._ipopt.power_flow(setting, point)
        if voltages is not None and self._julia.call("polish!", quantities, voltages, setting, *point):
            return True
        self._rescues_left -= 1
        return False

    def _rescue_outage(self, quantities: Floats, setting: Floats, outage: Outage) -> None:
        """The kept model has every branch, so the outage gets an engine of its own."""
        if not self._rescues_left:
            return
        scenarios = [Scenario(self._network, self._point, outage)]
        stacked = JuliaEngine(*stack(self._wiring, scenarios))
        stacked.load(self._point)
        found = stacked.power_flows(setting[None])[0]
        if np.isnan(found[0]):
            self._rescues_left -= 1
            return
        quantities[:] = 0.0
        quantities[origins(scenarios)[1]] = found
