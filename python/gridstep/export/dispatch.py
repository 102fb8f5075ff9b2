"""The problem of generator costs, which is PowerModels' own."""

import numpy as np

from gridstep.costs.check import measure_dispatch
from gridstep.costs.problem import CostProblem
from gridstep.costs.units import Q_COSTS
from gridstep.errors import Fault, InputError
from gridstep.export.case import Solution
from gridstep.export.plain import plain_grid, with_generators
from gridstep.grid.internals import Net
from gridstep.model.network import PV
from gridstep.model.powermodels import Data
from gridstep.solving.tables import Row


class DispatchCase:
    def __init__(self, net: Net, apparent_power: bool = False) -> None:
        self._problem = problem = CostProblem(net, apparent_power)
        units = problem.units
        if len(priced := units[units[Q_COSTS].any(axis=1)]):
            raise InputError(
                Fault("PowerModels has no costs of reactive power", element=f"{element} {index}")
                for element, index in zip(priced["element"], priced["index"], strict=True)
            )
        grid = plain_grid(problem.model, problem.network, problem.point)
        for node in units.loc[units["holds_voltage"], "node"].tolist():
            bus = grid["bus"][str(node + 1)]
            bus["bus_type"] = max(bus["bus_type"], PV)
        self.data = with_generators(grid, [self._generator(i) for i in units.index], "costs", problem.notes())

    def _generator(self, place: int) -> Data:
        """A consumer is a generator of negative power."""
        problem = self._problem
        element, index, name, node, sign = problem.units.loc[
            place, ["element", "index", "name", "node", "sign"]
        ]
        generator: Data = {
            "name": name or f"{element} {index}",
            "element": element,
            "element_index": int(index),
            "gen_bus": int(node) + 1,
            "cost": (problem.polynomial[place] * sign ** np.arange(3))[::-1].tolist(),
        }
        values = (problem.candidates.lower, problem.start, problem.candidates.upper)
        for power, control in (("p", place), ("q", place + len(problem.units))):
            low, now, high = (float(sign * x[control]) for x in values)
            generator |= {f"{power}g": now, f"{power}min": min(low, high), f"{power}max": max(low, high)}
        return generator

    def check(self, solution: Solution) -> list[Row] | None:
        problem, sign = self._problem, self._problem.units["sign"].to_numpy()
        setting = np.concatenate([sign * power[-len(sign) :] for power in (solution.pg, solution.qg)])
        setting = np.where(np.isnan(setting), problem.start, setting)
        vm = np.where(np.isnan(solution.vm), np.abs(problem.point.v_set), solution.vm)
        measurement = measure_dispatch(problem, problem.changes(setting, vm))
        return None if measurement is None else measurement.violations
