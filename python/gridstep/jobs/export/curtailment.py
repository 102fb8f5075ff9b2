"""The curtailment problem with its steps relaxed: each controlled unit is a generator with a linear cost."""

import numpy as np

from gridstep.core.objective import CostCurve
from gridstep.core.powermodels import Data
from gridstep.errors import Fault, InputError
from gridstep.grid.controllers import with_regulators
from gridstep.grid.controls.rows import UNITS
from gridstep.grid.controls.table import read_controls
from gridstep.grid.internals import Net
from gridstep.grid.state import read_state
from gridstep.grid.validate import validate_grid
from gridstep.jobs.export.case import Solution
from gridstep.jobs.export.plain import cost_fields, plain_grid, with_generators
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.tables import Row, broken_rows
from gridstep.jobs.solver import ControlsTable
from gridstep.verify.check import measure


class CurtailmentCase:
    def __init__(self, net: Net, controls: ControlsTable, apparent_power: bool = False) -> None:
        if faults := validate_grid(net):
            raise InputError(faults)
        rows = read_controls(controls, net)
        units = [row for row in rows if row.element in UNITS]
        if curved := [row.label for row in units if row.q_of_u or row.cos_phi_of_p]:
            raise InputError(Fault("PowerModels has no reactive curves", element=label) for label in curved)
        if not units:
            raise InputError(
                "the controls hold no sgen, gen, load or storage, and PowerModels moves nothing else"
            )

        self._model = model = GridModel(with_regulators(net, run_control=False), units, apparent_power)
        self._state = read_state(net)
        formulation = model.formulation(self._state)
        self._controls, point = formulation.variables, formulation.scenarios[0].point
        self._gain = point.gain
        self._live = np.flatnonzero(point.gain[: len(units)]).tolist()
        self._reactive = {int(model.owners[c]): c for c in range(len(units), len(model.owners))}
        """For each unit with a free reactive range, that control."""

        notes = model.notes()
        if any(row.steps_percent for row in units):
            notes.append(
                "Steps are relaxed: a stepwise unit may lie anywhere between its lowest and highest level."
            )
        if held := [row.label for row in rows if row.element not in UNITS]:
            notes.append(f"Taps and shunts stay where they are: {', '.join(held)}.")
        if any(row.curative for row in rows):
            notes.append("The file holds the intact grid alone, so it cannot state curative moves.")
        grid = plain_grid(model, formulation)
        self.data = with_generators(
            grid, [self._generator(unit) for unit in self._live], "curtailment", notes
        )

    def _generator(self, unit: int) -> Data:
        """A consumer is a generator of negative power."""
        row, controls, gain = self._model.rows[unit], self._controls, complex(self._gain[unit])
        lower, upper, levels = (
            controls.candidates.lower,
            controls.candidates.upper,
            controls.candidates.levels,
        )
        present = float(controls.present[unit])
        generator: Data = {
            "name": row.name or row.label,
            "element": row.element,
            "element_index": int(row.index),
            "gen_bus": int(self._model.wiring.injections[unit, 0]) + 1,
            "cost": [-row.price / gain.real, row.price * present],
        }
        reactive = self._reactive.get(unit, unit)
        for power, control, factor in (("p", unit, gain.real), ("q", reactive, self._gain[reactive].imag)):
            low, now, high = (float(factor * x[control]) for x in (lower, controls.present, upper))
            generator |= {f"{power}g": now, f"{power}min": min(low, high), f"{power}max": max(low, high)}
        if row.price_up is not None:
            kinks = ((present, row.price + row.price_up),) * (row.price + row.price_up > 0)
            curve = CostCurve((row.price * present, -row.price), kinks).of_multiple(1 / gain.real)
            generator |= cost_fields(curve, generator["pmin"], generator["pmax"], row.label)
        if reactive == unit:
            generator["q_per_p"] = gain.imag / gain.real
        if row.steps_percent is not None:
            generator["steps_percent"] = list(row.steps_percent)
            generator["pg_levels"] = sorted((gain.real * levels[unit][~np.isnan(levels[unit])]).tolist())
        return generator

    def check(self, solution: Solution) -> list[Row] | None:
        model, candidates, setting = self._model, self._controls.candidates, self._controls.present.copy()
        for place, unit in enumerate(self._live, start=-len(self._live)):
            setting[unit] = solution.pg[place] / self._gain[unit].real
            if unit in self._reactive and not np.isnan(solution.qg[place]):
                setting[self._reactive[unit]] = solution.qg[place] / self._gain[self._reactive[unit]].imag
        setting = np.clip(setting, candidates.lower, candidates.upper)
        values = measure(model.net, model.setpoints(self._state, setting, solution.vm)[1], model.watchlist)
        if np.isnan(values).all():
            return None
        return broken_rows(model.watchlist, values)
