"""The problem of generator costs, which is PowerModels' own."""

import copy

import numpy as np
import pandas as pd

from gridstep.core.powermodels import Data
from gridstep.errors import Fault, InputError
from gridstep.grid.controllers import with_regulators
from gridstep.grid.internals import Net
from gridstep.grid.regulation import dc_terminals
from gridstep.grid.state import read_state
from gridstep.jobs.export.case import Solution
from gridstep.jobs.export.plain import cost_fields, plain_grid, with_generators
from gridstep.jobs.instant.tables import Row, broken_rows
from gridstep.jobs.solver import build_optimiser, require_net
from gridstep.verify.check import measure


class CostCase:
    def __init__(self, net: Net, apparent_power: bool = False) -> None:
        require_net(net)
        net = copy.copy(with_regulators(net, run_control=False))
        net["dcline"] = net.dcline.assign(controllable=False)
        optimiser = build_optimiser(net, pd.DataFrame(), apparent_power=apparent_power, generator_costs=True)
        self._model, self._state = optimiser.model, read_state(net)
        assert self._model.dispatched is not None
        self._dispatched = dispatched = self._model.dispatched
        if len(priced := dispatched.units.loc[dispatched.costs[1].priced]):
            raise InputError(
                Fault("PowerModels has no costs of reactive power", element=f"{element} {index}")
                for element, index in zip(priced["element"], priced["index"], strict=True)
            )
        units, terminals = dispatched.units, dc_terminals(net, self._model.internals)[0]
        if len(
            shared := units[
                (units["holds_voltage"] & units["node"].isin(terminals)) | (units["element"] == "dcline")
            ]
        ):
            raise InputError(
                Fault(
                    "a DC line is exported only without a cost, and without a gen at its buses",
                    element=f"{element} {index}",
                )
                for element, index in zip(shared["element"], shared["index"], strict=True)
            )
        grid = plain_grid(self._model, self._model.formulation(self._state))
        generators = [self._generator(*unit) for unit in enumerate(dispatched.units.to_dict("records"))]
        self.data = with_generators(grid, generators, "costs", self._model.notes())

    def _generator(self, place: int, unit: Data) -> Data:
        """A consumer is a generator of negative power."""
        label, per_unit = f"{unit['element']} {unit['index']}", unit["sign"] / self._model.network.base_mva
        generator: Data = {
            "name": unit["name"] or label,
            "element": unit["element"],
            "element_index": int(unit["index"]),
            "gen_bus": int(unit["node"]) + 1,
        }
        for power, column in (("p", "p_mw"), ("q", "q_mvar")):
            low, high = sorted(per_unit * unit[f"{side}_{column}"] for side in ("min", "max"))
            now = float(np.clip(per_unit * np.nan_to_num(unit[column]), low, high))
            generator |= {f"{power}g": now, f"{power}min": low, f"{power}max": high}
        if not np.isnan(unit["tan_phi"]):
            generator["q_per_p"] = unit["tan_phi"]
        curve = self._dispatched.costs[0].curve(place).of_multiple(1 / per_unit)
        return generator | cost_fields(curve, generator["pmin"], generator["pmax"], label)

    def check(self, solution: Solution) -> list[Row] | None:
        model, dispatched, variables = self._model, self._dispatched, self._dispatched.variables
        per_unit = dispatched.units["sign"].to_numpy() / model.network.base_mva
        setting = dispatched.setting_of(np.array([solution.pg, solution.qg]) / per_unit, solution.vm)
        start = np.clip(variables.present, variables.candidates.lower, variables.candidates.upper)
        setting = np.where(np.isnan(setting), start, setting)
        changes = model.setpoints(self._state, setting, np.full(model.network.blocks.count, np.nan))[1]
        values = measure(model.net, changes, model.watchlist) - model.unseen(setting)
        return None if np.isnan(values).all() else broken_rows(model.watchlist, values)
