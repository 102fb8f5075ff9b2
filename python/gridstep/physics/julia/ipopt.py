"""The PowerModels problems of an engine. Each is built at its first use, and JuMP loads only then."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gridstep.core.arrays import Complexes, Floats
from gridstep.core.formulation import Couplings
from gridstep.core.network import Network, OperatingPoint, Wiring
from gridstep.core.objective import Costs, Objective
from gridstep.core.variables import Candidates
from gridstep.physics.julia.arrays import floats, integers
from gridstep.physics.julia.calls import Kept
from gridstep.physics.julia.extension import load_extension, on_one_thread
from gridstep.physics.protocol import Optimum
from gridstep_bridge.arguments import Argument

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")
_KEPT_MODELS = 4
_NO_COSTS = Costs.of(0, [])
_NO_COUPLINGS = Couplings(csr_array((0, 0)), np.zeros(0), np.zeros(0))


def _curves(costs: Costs | None) -> list[Argument]:
    costs = costs or _NO_COSTS
    return [
        floats(costs.polynomial),
        integers(costs.kink_item),
        floats(costs.kink_at),
        floats(costs.kink_rise),
    ]


def _limits(network: Network) -> tuple[Floats, Floats]:
    blocks = network.blocks
    lower, upper = np.full(blocks.count, -np.inf), np.empty(blocks.count)
    lower[blocks.vm], upper[blocks.vm] = network.vm_min, network.vm_max
    upper[blocks.loading] = network.max_loading.T.ravel()
    lower[blocks.readings], upper[blocks.readings] = network.reading_min, network.reading_max
    return lower, upper


class IpoptModels:
    def __init__(self, engine: Kept, network: Network, wiring: Wiring) -> None:
        self._engine, self._network, self._wiring = engine, network, wiring
        self._relaxed_opfs: dict[tuple[bytes, ...], Kept] = {}

    def _build(self, builder: str, *arguments: Argument) -> Kept:
        load_extension()
        return Kept(f"Extension.{builder}", self._engine.handle, *arguments)

    def _relaxed_opf(self, matrix: csr_array) -> Kept:
        """One model for each matrix of couplings."""
        key = tuple(part.tobytes() for part in (matrix.indptr, matrix.indices, matrix.data))
        if key not in self._relaxed_opfs:
            if len(self._relaxed_opfs) == _KEPT_MODELS:
                self._relaxed_opfs.clear()
            entries = matrix.tocoo()
            self._relaxed_opfs[key] = self._build(
                "new_relaxed_opf",
                integers(self._wiring.level_slots),
                *_limits(self._network),
                int(matrix.shape[0]),
                integers(np.column_stack([entries.row, entries.col])),
                floats(entries.data),
            )
        return self._relaxed_opfs[key]

    @cached_property
    def _power_flow(self) -> Kept:
        return self._build("new_power_flow")

    def relax(
        self,
        candidates: Candidates,
        objective: Objective,
        start: Floats,
        couplings: Couplings | None,
        seconds: float,
    ) -> Optimum:
        """At the point that the engine has loaded."""
        couplings = couplings or _NO_COUPLINGS
        setting = floats(np.clip(start, candidates.lower, candidates.upper))
        voltages = np.empty(self._network.bus_count, complex)
        status = on_one_thread(
            "Extension.relax!",
            self._relaxed_opf(couplings.matrix).handle,
            setting,
            voltages,
            float(seconds),
            *map(floats, (candidates.lower, candidates.upper, candidates.levels)),
            *map(floats, (couplings.lower, couplings.upper, objective.rest, objective.up, objective.down)),
            *_curves(objective.costs),
            *_curves(objective.reading_costs),
        )
        setting, message = np.clip(setting, candidates.lower, candidates.upper), f"Ipopt: {status}"
        if status in _CONVERGED:
            return Optimum("optimal", setting, voltages, message)
        infeasible = status == "Infeasible_Problem_Detected"
        return Optimum("infeasible" if infeasible else "failed", setting, voltages, message)

    def power_flow(self, setting: Floats, point: OperatingPoint) -> Complexes | None:
        """The voltages for a batch of one point, or None if Ipopt finds none."""
        voltages = np.empty(self._network.bus_count, complex)
        status = on_one_thread("Extension.power_flow!", self._power_flow.handle, voltages, setting, *point)
        return voltages if status in _CONVERGED else None
