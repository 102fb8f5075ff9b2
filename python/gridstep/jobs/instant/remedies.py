"""Which devices outside the controls table would do most for a grid that cannot be cleared."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.core.variables import Variables
from gridstep.grid.columns import names, numbers
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.positioners import lowest_step
from gridstep.grid.controls.rows import UNITS, ControlRow
from gridstep.grid.controls.table import read_controls
from gridstep.grid.controls.tap_data import shared_table_faults, tap_repairs
from gridstep.grid.controls.template import controls_template
from gridstep.grid.internals import Net
from gridstep.grid.state import FEED_IN_SIGN, read_state
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser, Run
from gridstep.optimise.problem import Problem
from gridstep.verify.check import net_in

_LARGEST_UNITS = 2000
_SHOWN = 10
_BUDGETS = 2
"""The trials may take the power flows of this many searches."""
_WORTH_SHOWING = 0.001


def _other_devices(optimiser: Optimiser, run: Run, net: Net) -> list[ControlRow]:
    units = []
    for element in UNITS:
        table, power = net[element], run.state[element, "p_mw"] * run.state[element, "scaling"]
        movable = (optimiser.model.injections.nodes[element] >= 0) & (power != 0)
        if element == "gen":
            movable &= ~table["slack"].to_numpy(bool)
        rows = zip(table.index.tolist(), names(table), np.abs(power).tolist(), movable, strict=True)
        units += [(mw, ControlRow(element, index, name)) for index, name, mw, use in rows if use]
    taken = {(row.element, row.index) for row in optimiser.model.rows}
    units = sorted(
        (unit for unit in units if (unit[1].element, unit[1].index) not in taken), key=lambda unit: -unit[0]
    )
    taken |= set(optimiser.model.regulators.devices)
    positioners = [row for row in _positioners(net) if (row.element, row.index) not in taken]
    refused = {fault.element for fault in shared_table_faults(positioners, net)}
    return [row for _, row in units[:_LARGEST_UNITS]] + [r for r in positioners if r.label not in refused]


def _positioners(net: Net) -> list[ControlRow]:
    template, shunts = controls_template(net), Catalog(net, "shunt")
    taps = read_controls(template[template["element"].isin(("trafo", "trafo3w"))], net)
    return [*taps] + [
        ControlRow("shunt", index, shunts.name(index))
        for index in shunts.indices
        if not shunts.complaints(index) and shunts.value(index, "step") >= lowest_step(net, index)
    ]


def _ignored_taps_at_neutral(rows: Sequence[ControlRow], net: Net) -> list[Change]:
    """A position that `runpp` ignores must not start to act merely because its tap is tried."""
    return [
        Change(element, "tap_pos", indices, np.round(numbers(net[element].loc[indices], "tap_neutral")))
        for element, _, indices, _ in tap_repairs(rows, net)
    ]


def _values_to_try(variables: Variables, control: int) -> Floats:
    """Nearest to the present value first, so that the smaller move wins a tie."""
    levels, present = variables.candidates.levels[control], variables.present[control]
    values: Floats = (
        levels[~np.isnan(levels)]
        if variables.candidates.stepwise[control]
        else present * np.array([0.6, 0.3, 0])
    )
    nearest_first: Floats = values[np.argsort(np.abs(values - present), kind="stable")]
    return nearest_first


def _outages_to_relieve(run: Run) -> Sequence[int]:
    """Other devices are tried without curative moves, so only on the worst outages that those fail on."""
    if run.second is None:
        return run.outages
    screening = run.after.screening
    worst = {outage for stage in screening.stages for outage in stage.most_violating(())}
    return sorted(outage for outage in worst if np.isfinite(screening.excess[outage]))


def _most_promising_first(problem: Problem) -> list[int]:
    """By the violation that each variable would remove to first order. In their order if all fit."""
    variables = problem.variables
    fit = np.maximum(variables.candidates.counts, 3).sum() <= _BUDGETS * problem.flow_budget
    if fit or (point := problem.tangent(variables.present)) is None:
        return list(range(len(variables.present)))
    values, (upper, lower) = point.quantities[point.rows, None], problem.frame.limits[:, point.rows, None]
    left = []
    for end in (variables.candidates.lower, variables.candidates.upper):
        for share in (0.1, 0.4, 1.0):
            moved = values + point.gradient * (share * (end - variables.present))
            left.append(
                problem.limits.weight[point.rows] @ np.maximum(np.maximum(moved - upper, lower - moved), 0)
            )
    order: list[int] = np.argsort(np.min(left, axis=0), kind="stable").tolist()
    return order


def find_remedies(optimiser: Optimiser, run: Run, changes: Sequence[Change]) -> list[dict[str, Any]]:
    """Move each other device alone, from the least violating set points, and rank by the gain."""
    if time.monotonic() > run.problem.deadline:
        run.problem.notes.add("No time was left to look for other devices that would help.")
        return []
    net = net_in(optimiser.model, run.state)
    write_changes(net, changes)
    if not (rows := _other_devices(optimiser, run, net)):
        return []
    write_changes(net, _ignored_taps_at_neutral(rows, net))
    model = GridModel(net, rows, optimiser.model.apparent_power)
    outages = _outages_to_relieve(run)
    wider = Optimiser(model, optimiser.engine_name, *optimiser.contingencies.only(outages))
    state = read_state(net)
    problem = wider.pose(wider.secured(model.formulation(state), tuple(range(len(outages))), state))
    variables = problem.variables
    now = problem.check(variables.present).violation

    found, budget = [], _BUDGETS * problem.flow_budget
    for control in _most_promising_first(problem):
        if budget <= 0 or time.monotonic() > run.problem.deadline:
            run.problem.notes.add("Of the other devices that might help, only the most promising were tried.")
            break
        owner, values = int(model.owners[control]), _values_to_try(variables, control)
        budget -= len(values)
        settings = np.tile(variables.present, (len(values), 1))
        settings[:, control] = values
        left = problem.limits.violation(problem.engine.power_flows(settings))
        best = int(left.argmin())
        if left[best] < now * (1 - _WORTH_SHOWING):
            row, is_position = rows[owner], bool(variables.candidates.stepwise[control])
            sign = (
                1 if is_position else FEED_IN_SIGN[row.element] * (1 if variables.feeds_in[control] else -1)
            )
            found.append(
                {
                    "element": row.element,
                    "index": row.index,
                    "name": row.name,
                    "moves_with": ", ".join(
                        rows[i].label for i in np.flatnonzero(model.control_of == control) if i != owner
                    ),
                    "quantity": "position" if is_position else "p_mw",
                    "before": sign * variables.present[control],
                    "value": sign * values[best] + 0.0,
                    "violation_removed_percent": 100 * (1 - left[best] / now),
                }
            )
    return sorted(found, key=lambda remedy: -remedy["violation_removed_percent"])[:_SHOWN]
