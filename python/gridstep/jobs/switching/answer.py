"""The verdict on the chosen topology, retold as an answer for the net as it was given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.grid.controls.switches import Switches
from gridstep.jobs.switching.choice import Finding
from gridstep.jobs.topologies import Topologies
from gridstep.result import Result, Status, TableData

_LIMIT = ["element", "index", "quantity"]
_CLEARED = ("solved", "uncongested")
_LABELS_SHOWN = 5


def _reason(unswitched: Result, result: Result, finding: Finding) -> str | None:
    """Why anything is switched at all, in the words of `because_of`."""
    if len(unswitched.violations_before) and not result.generator_costs:
        worst = unswitched.violations_before.iloc[0]
        side = "max" if worst["value"] > worst["limit"] else "min"
        text = f"{worst['element']} {worst['index']} {side}_{worst['quantity']}"
        return f"{text} without {worst['outage']}" if isinstance(worst["outage"], str) else text
    if unswitched.status not in _CLEARED:  # its power flow diverges
        return "costs" if result.generator_costs else None
    if not finding.tried:
        return "plan"
    if unswitched.cost <= result.cost:
        return "radial"
    return "costs" if result.generator_costs else "losses"


def _setpoints(result: Result, unswitched: Result, switches: Switches, finding: Finding) -> TableData:
    columns, was = (dict(cast(Mapping[str, Any], one._tables["setpoints"])) for one in (result, unswitched))
    if result.generator_costs:  # what the sources fed in before depends on the topology
        before = unswitched.setpoints.set_index(["element", "index"])
        before = before.reindex(pd.MultiIndex.from_frame(result.setpoints[["element", "index"]]))
        columns |= {
            name: before[name].to_numpy() for name in ("p_before_mw", "q_before_mvar", "vm_before_pu")
        }
    reasons, reason = list(columns["because_of"]), _reason(unswitched, result, finding)
    for at in switches.places.tolist():
        reasons[at] = reason if columns["position"][at] != was["position"][at] else None
    return columns | {"because_of": reasons}


def _limits(result: Result, unswitched: Result) -> pd.DataFrame:
    """Those of both topologies. A branch that is open in one of them carries nothing there."""
    old, new = unswitched.limits.set_index(_LIMIT), result.limits.set_index(_LIMIT)
    limits = pd.concat([old, new[~new.index.isin(old.index)]])
    is_loading = limits.index.get_level_values("quantity") == "loading_percent"
    for column, table in (("before", old), ("value", new)):
        absent = is_loading & ~limits.index.isin(table.index) & table[column].notna().any()
        limits[column] = np.where(absent, 0.0, table[column].reindex(limits.index))
    return limits.reset_index()


def _listed(labels: list[str]) -> str:
    more = f" and {len(labels) - _LABELS_SHOWN} more" if len(labels) > _LABELS_SHOWN else ""
    return ", ".join(labels[:_LABELS_SHOWN]) + more


def _notes(result: Result, unswitched: Result, held_open: list[str], finding: Finding) -> list[str]:
    notes = []
    if finding.tried and not finding.exhaustive:
        notes.append(
            f"The topology is heuristic: {finding.tried} were optimised, and a better one may exist."
        )
    if held_open:
        notes.append(
            f"These stay open at a switch or by in_service that is no control: {_listed(held_open)}."
        )
    if finding.order and len(result.outages):
        lost = [table.set_index("outage") for table in (result.outages, unswitched.outages)]
        new, old = (table[["lost_load_mw", "lost_generation_mw"]].astype(float) for table in lost)
        worse = new.index[(new > old.reindex(new.index, fill_value=0.0) + 1e-9).any(axis=1)]
        if len(worse):
            labels = _listed(list(worse))
            notes.append(f"After the switching, these outages cut off more than they did before: {labels}.")
    return notes


def _outcome(result: Result, unswitched: Result, finding: Finding) -> tuple[Status, str]:
    if result.status == "infeasible" and finding.exhaustive:
        return result.status, f"{result.message} No allowed topology does better."
    if result.status == "infeasible" and finding.timed_out:
        time_ran_out = "The time ran out before a topology that clears the grid was found."
        return "failed", f"{time_ran_out} In the best so far: {result.message}"
    if result.status == "infeasible" and finding.tried:
        others = "The search over topologies is heuristic, so one that clears the grid may exist."
        return result.status, f"{result.message} {others}"
    if result.status not in _CLEARED or result.generator_costs or result.sharing_cost or not finding.order:
        return result.status, result.message
    if unswitched.violations_before.empty and unswitched.limits["before"].notna().any():
        return "solved", "The switching keeps every limit."
    return "solved", "The switching and the set points clear the grid."


def _by_column(table: pd.DataFrame) -> TableData:
    return {column: table[column].tolist() for column in table.columns}


def with_switching(result: Result, unswitched: Result, grid: Topologies, finding: Finding) -> Result:
    """`result` is the verdict on the chosen topology, and `unswitched` that on the given one."""
    switches, tables = grid.switches, dict(result._tables)
    price = float(cast(Mapping[str, Floats], tables["setpoints"])["cost"][switches.places].sum())
    if finding.order:
        tables["setpoints"] = _setpoints(result, unswitched, switches, finding)
        tables["violations_before"] = unswitched._tables["violations_before"]
        tables["limits"] = _by_column(_limits(result, unswitched))
        tables["switching"] = [
            (step, row.element, row.index, row.name, "close" if finding.topology[switch] else "open")
            for step, (switch, row) in enumerate(((s, switches.rows[s]) for s in finding.order), 1)
        ]
    status, message = _outcome(result, unswitched, finding)
    return replace(
        result,
        status=status,
        message=message,
        priced=result.priced or bool(switches.prices.any()),
        relaxed_cost=None if result.relaxed_cost is None else result.relaxed_cost + price,
        two_step_cost=None if result.two_step_cost is None else result.two_step_cost + price,
        unexplored_cost=None,
        unswitched_cost=unswitched.cost if unswitched.status in _CLEARED else None,
        topology_search="exhaustive" if finding.exhaustive else "heuristic",
        losses_before_mw=unswitched.losses_before_mw,
        notes=(*result.notes, *_notes(result, unswitched, grid.held_open, finding)),
        _tables=tables,
    )
