"""The two PowerModels problems of an engine. Each is built at its first use, and JuMP loads only then."""

import json
from functools import cached_property

import numpy as np

from gridstep.engines.julia.arrays import floats, integers
from gridstep.engines.julia.calls import Kept, include
from gridstep.engines.protocol import Optimum
from gridstep.model.arrays import Complexes, Floats
from gridstep.model.network import Network, OperatingPoint, Wiring
from gridstep.model.powermodels import to_powermodels
from gridstep.model.variables import Candidates, Objective
from gridstep_bridge.arguments import Argument

_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


class IpoptModels:
    def __init__(self, engine: Kept, network: Network, wiring: Wiring) -> None:
        self._engine, self._network, self._wiring = engine, network, wiring

    def _build(self, builder: str, *arguments: Argument) -> Kept:
        include("opf/Optimisation.jl")
        # JSON has no infinity. The dictionary holds none of the user's text, so the word is always a number.
        text = json.dumps(to_powermodels(self._network, extended=True)).replace("Infinity", "1e20")
        return Kept(f"Optimisation.{builder}", self._engine.handle, text, *arguments)

    @cached_property
    def _relaxed_opf(self) -> Kept:
        return self._build("new_relaxed_opf", integers(self._wiring.level_slots))

    @cached_property
    def _power_flow(self) -> Kept:
        return self._build("new_power_flow")

    def relax(self, candidates: Candidates, objective: Objective, start: Floats, v: Complexes) -> Optimum:
        """At the point that the engine has loaded."""
        setting, voltages = np.array(start, float), np.array(v, complex)
        polynomial = np.zeros((len(start), 0)) if objective.polynomial is None else objective.polynomial
        data = (candidates.lower, candidates.upper, candidates.levels, objective.weight, objective.rest)
        status = self._relaxed_opf.call(
            "Optimisation.relax!", setting, voltages, *map(floats, data), floats(polynomial)
        )
        setting, message = np.clip(setting, candidates.lower, candidates.upper), f"Ipopt: {status}"
        if status in _CONVERGED:
            return Optimum("optimal", setting, voltages, message)
        infeasible = status == "Infeasible_Problem_Detected"
        return Optimum("infeasible" if infeasible else "failed", setting, voltages, message)

    def power_flow(self, setting: Floats, point: OperatingPoint) -> Complexes | None:
        """The voltages for a batch of one point, or None if Ipopt finds none."""
        voltages = np.empty(self._network.bus_count, complex)
        status = self._power_flow.call("Optimisation.power_flow!", voltages, setting, *point)
        return voltages if status in _CONVERGED else None
