"""What a result says of each outage: its effect, its curative moves, and the set points for after it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.grid.columns import names
from gridstep.grid.controls.parts import Change
from gridstep.grid.controls.rows import SWITCHES
from gridstep.jobs.instant.contingencies import Contingencies
from gridstep.jobs.instant.curative import MOVED, CurativeAction
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.jobs.instant.run import Cause


def _setpoints_at(
    stage: tuple[Contingencies, int], run: Run, setting: Floats, quantities: Floats, *, switched: bool = False
) -> tuple[dict[str, Floats], list[Change]]:
    """Of an outage's power flow only the regulators count, and the voltages that Q(U) curves follow."""
    model, seen = stage[0].model, (quantities if switched else run.after.quantities).copy()
    live = np.delete(np.arange(model.network.bus_count), stage[0].outages[stage[1]].dead_buses)
    seen[model.network.blocks.vm][live] = quantities[model.network.blocks.vm][live]
    seen[model.regulators.readings] = quantities[model.regulators.readings]
    return model.setpoints(run.state, setting, seen)


def changes_at(optimiser: Optimiser, run: Run, outage: int, quantities: Floats) -> list[Change]:
    """What writes the set points to the net, for the power flow that they have right after an outage."""
    return _setpoints_at((optimiser.contingencies, outage), run, run.after.setting, quantities)[1]


def after_cure(
    optimiser: Optimiser, run: Run, cure: CurativeAction
) -> tuple[dict[str, Floats], list[Change]]:
    """The columns of the set points table after the curative moves, and what writes them to the net."""
    switches, operations = optimiser.model.switches, cure.option.operations
    columns, changes = _setpoints_at(
        cure.option.stage(), run, cure.setting, cure.quantities, switched=bool(operations)
    )
    topology = switches.present.copy()
    for row, closes in operations:
        topology[switches.places == row] = closes
    columns["position"][switches.places] = topology
    return columns, [
        change for change in changes if SWITCHES.get(change.element) != change.column
    ] + switches.changes(topology)


def playbook_of(
    optimiser: Optimiser, run: Run, preventive: Mapping[str, Floats]
) -> tuple[list[tuple[Any, ...]], dict[int, list[Change]]]:
    """The rows of the playbook, and the set points after each outage for which they differ.

    `preventive` has the columns of the set points table.
    """
    model, contingencies, after = optimiser.model, optimiser.contingencies, run.after
    rows, changes = [], {}
    if model.follows_voltage and len(contingencies) and not run.error:
        outages = range(len(contingencies))
        for outage, found in enumerate(
            contingencies.quantities(optimiser.engine, after.setting, outages, run.state)
        ):
            if not np.isnan(found).any():
                changes[outage] = changes_at(optimiser, run, outage, found)
    for outage, cure in sorted(after.cures.items()):
        columns, changes[outage] = after_cure(optimiser, run, cure)
        moved = cure.setting - after.setting
        raised_mw = np.append(moved * run.problem.variables.active, 0.0)[model.control_of]
        controls = np.flatnonzero(np.abs(moved) > MOVED)
        devices = np.union1d(model.owners[controls], np.flatnonzero(np.isin(model.control_of, controls)))
        for i in (*devices.tolist(), *(operation.row for operation in cure.option.operations)):
            p, q, position = (
                (preventive[name][i], columns[name][i]) for name in ("p_mw", "q_mvar", "position")
            )
            device = model.rows[i].element, model.rows[i].index, model.rows[i].name
            amounts = max(0.0, -raised_mw[i]), max(0.0, raised_mw[i]), columns["step_percent"][i]
            rows.append((contingencies.label(outage), *device, *p, *amounts, *q, *position))
    return rows, changes


def _cut_off_mw(optimiser: Optimiser, run: Run) -> dict[str, list[float]]:
    """Counted before any curtailment. A generator that trips is not cut off."""
    model, cures = optimiser.model, run.after.cures
    lost = np.zeros((len(optimiser.contingencies), 2))
    if len(lost):
        power_mw = model.injections.load_and_generation_mw(run.state, model.network.bus_count)
        for outage, (_, dead) in enumerate(optimiser.contingencies.outages):
            switched = cures[outage].option.cut_off_mw if outage in cures else None
            lost[outage] = switched or power_mw[:, dead].sum(axis=1)
    return {"lost_load_mw": lost[:, 0].tolist(), "lost_generation_mw": lost[:, 1].tolist()}


def outage_columns(optimiser: Optimiser, run: Run, causes: Mapping[int, Cause]) -> dict[str, Any]:
    """Several elements that fail together are a `group`, whose index is its row."""
    listed, screening, cures = optimiser.contingencies.listed, run.after.screening, run.after.cures
    tables = {element: optimiser.model.net[element] for c in listed for element, _ in c.elements}
    named = {e: dict(zip(table.index.tolist(), names(table), strict=True)) for e, table in tables.items()}
    devices = [c.elements[0] if len(c.elements) == 1 else ("group", row) for row, c in enumerate(listed)]
    binding = {cause.outage for cause in causes.values()}
    binding |= {outage for outage in run.outages if screening.preventive.excess[outage] > -1}
    binding |= {outage for outage in run.cured if screening.excess[outage] > -1}
    binding |= {outage for outage, cure in cures.items() if not cure.cleared}
    return {
        "element": [element for element, _ in devices],
        "index": [index for _, index in devices],
        "name": [
            c.label if c.name or element == "group" else named[element][index]
            for c, (element, index) in zip(listed, devices, strict=True)
        ],
        "binding": [outage in binding for outage in range(len(listed))],
        "secure": screening.secure,
        **_cut_off_mw(optimiser, run),
        "outage": [contingency.label for contingency in listed],
        "curative_mw": [cures[outage].size[1] if outage in cures else 0.0 for outage in range(len(listed))],
        "temporary_loading_percent": screening.preventive.loading,
        "loading_percent": screening.loading,
    }
