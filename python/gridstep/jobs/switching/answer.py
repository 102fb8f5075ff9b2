"""The verdict on the chosen topology, retold as an answer for the net as it was given."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridstep.jobs.switching.choice import Finding
from gridstep.jobs.switching.switches import Switches
from gridstep.result import Result, Status, TableData

_LIMIT = ["element", "index", "quantity"]
_CLEARED = ("solved", "uncongested")
_LABELS_SHOWN = 5


def _reason(unswitched: Result, result: Result, price: float) -> str | None:
    """Why anything is switched at all, in the words of `because_of`."""
    if len(unswitched.violations_before) and not result.generator_costs:
        worst = unswitched.violations_before.iloc[0]
        side = "max" if worst["value"] > worst["limit"] else "min"
        text = f"{worst['element']} {worst['index']} {side}_{worst['quantity']}"
        return f"{text} without {worst['outage']}" if isinstance(worst["outage"], str) else text
    if unswitched.status not in _CLEARED:  # its power flow diverges
        return "costs" if result.generator_costs else None
    if unswitched.cost <= result.cost + price:
        return "radial"
    return "costs" if result.generator_costs else "losses"


def _setpoints(result: Result, unswitched: Result, switches: Switches, finding: Finding) -> pd.DataFrame:
    others, moved = result.setpoints.copy(), finding.topology != switches.present
    if result.generator_costs and finding.order:  # what the sources fed in before depends on the topology
        was = unswitched.setpoints.set_index(["element", "index"])
        was = was.reindex(pd.MultiIndex.from_frame(others[["element", "index"]]))
        for column in ("p_before_mw", "q_before_mvar", "vm_before_pu"):
            others[column] = was[column].to_numpy()
    reason = _reason(unswitched, result, float(moved @ switches.prices))
    own = {
        **{
            column: [getattr(row, column) for row in switches.rows] for column in ("element", "index", "name")
        },
        **dict.fromkeys(("curtailed_mw", "raised_mw"), np.zeros(len(moved))),
        "position_before": switches.present.astype(float),
        "position": finding.topology.astype(float),
        "cost": moved * switches.prices,
        "because_of": [reason if operated else None for operated in moved],
    }
    places = np.delete(np.arange(len(others) + len(moved)), switches.places)
    records = [*others.to_dict("records"), *pd.DataFrame(own, dtype=object).to_dict("records")]
    return pd.DataFrame([records[i] for i in np.argsort([*places, *switches.places])], columns=others.columns)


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


def _notes(result: Result, unswitched: Result, switches: Switches, finding: Finding) -> list[str]:
    notes = []
    if not finding.exhaustive:
        notes.append(
            f"The topology is heuristic: {finding.tried} were optimised, and a better one may exist."
        )
    if switches.held_open:
        notes.append(
            f"These stay open at a switch or by in_service that is no control: {_listed(switches.held_open)}."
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
    if result.status == "infeasible":
        others = "The search over topologies is heuristic, so one that clears the grid may exist."
        return result.status, f"{result.message} {others}"
    if result.status == "failed" or result.generator_costs or result.sharing_cost or not finding.order:
        return result.status, result.message
    if unswitched.violations_before.empty and unswitched.limits["before"].notna().any():
        return "solved", "The switching keeps every limit."
    return "solved", "The switching and the set points clear the grid."


def _by_column(table: pd.DataFrame) -> TableData:
    return {column: table[column].tolist() for column in table.columns}


def with_switching(result: Result, unswitched: Result, switches: Switches, finding: Finding) -> Result:
    """`result` is the verdict on the chosen topology, and `unswitched` that on the given one."""
    price = float((finding.topology != switches.present) @ switches.prices)
    tables = {**result._tables, "setpoints": _by_column(_setpoints(result, unswitched, switches, finding))}
    if finding.order:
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
        cost=result.cost + price,
        priced=result.priced or bool(switches.prices.any()),
        relaxed_cost=None if result.relaxed_cost is None else result.relaxed_cost + price,
        two_step_cost=None if result.two_step_cost is None else result.two_step_cost + price,
        unexplored_cost=None,
        unswitched_cost=unswitched.cost if unswitched.status in _CLEARED else None,
        topology_search="exhaustive" if finding.exhaustive else "heuristic",
        losses_before_mw=unswitched.losses_before_mw,
        notes=(*result.notes, *_notes(result, unswitched, switches, finding)),
        _tables=tables,
        _changes=[*result._changes, *switches.changes(finding.topology)],
    )
