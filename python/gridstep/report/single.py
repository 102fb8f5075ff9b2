"""What the page of a single solve shows."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridstep.grid.controls.rows import SWITCHES
from gridstep.report import switching, words
from gridstep.report.answer import answer, breach, broken_count, cost_unit, moved_controls, moves
from gridstep.report.drawing import Bubble, Drawing, Mark, draw
from gridstep.report.playbook import playbook_rows
from gridstep.report.profile import Profile, voltage_profile
from gridstep.report.topology import Key, Topology
from gridstep.report.words import Row, known, reading
from gridstep.result import Result

OWN = "These set points"
_LOADINGS_SHOWN = 8
_AIMS = {"balance": "The balance", "losses": "Losses", "costs": "Generator costs", "radial": "A radial grid"}


class Panel(NamedTuple):
    """The grid before or after."""

    title: str
    summary: str
    drawing: Drawing | None
    profile: Profile | None


def _key(row: Row) -> Key:
    return row["element"], row["index"]


def _in_full(row: Row, value: float, limit: str) -> str:
    outage = f" without {row['outage']}" if row.get("outage") else ""
    found = reading(value, row["quantity"]) if known(value) else "no value"
    return f"{words.full_name(row)}: {found}{outage}, {limit}"


def _range(row: Row) -> str:
    if known(row["min"]) and known(row["max"]):
        return f"limits {row['min']:g} to {row['max']:g}"
    return f"limit {reading(row['max'] if known(row['max']) else row['min'], row['quantity'])}"


def _plain_marks(limits: Sequence[Row], column: str) -> dict[Key, Mark]:
    """Of an element's limits, the first."""
    marks: dict[Key, Mark] = {}
    for row in limits:
        state = "ok" if known(row[column]) else "unknown"
        marks.setdefault(_key(row), Mark(state, _in_full(row, row[column], _range(row))))
    return marks


def _marks(plain: dict[Key, Mark], violations: Sequence[Row], binding: Sequence[Row]) -> dict[Key, Mark]:
    """The worst first."""
    marks: dict[Key, Mark] = {}
    states = [breach(row) + (" outage" if row["outage"] else "") for row in violations]
    for row, state in zip([*violations, *binding], states + ["binding"] * len(binding), strict=True):
        title = _in_full(row, row["value"], f"limit {reading(row['limit'], row['quantity'])}")
        label = words.name(row), reading(row["value"], row["quantity"])
        marks.setdefault(_key(row), Mark(state, title, label))
    return marks | {key: mark for key, mark in plain.items() if key not in marks}


def _bubble(row: Row) -> Bubble:
    size_mw, rises = row["curtailed_mw"] + row["raised_mw"], row["raised_mw"] > 0
    changes = {
        "p": f"{words.amount(size_mw, 'MW')} {'raised' if rises else 'curtailed'}",
        "q": f"{words.amount(row['q_before_mvar'])} to {words.amount(row['q_mvar'], 'Mvar')}",
        "position": f"position {row['position_before']:g} to {row['position']:g}",
    }
    title = f"{words.full_name(row)}: {', '.join(changes[what] for what in moves(row))}"
    return Bubble(_key(row), size_mw if "p" in moves(row) else 0.0, title, style="raised" if rises else "cut")


def panels(result: Result, topology: Topology | None) -> list[Panel]:
    moved = [row for row in moved_controls(result) if row["element"] not in SWITCHES]
    limits = result.limits.to_dict("records")
    buses = [row for row in limits if row["element"] == "bus"]

    def panel(
        title: str, column: str, table: pd.DataFrame, binding: list[Row], moved: Sequence[Row]
    ) -> Panel:
        violations, plain = table.to_dict("records"), _plain_marks(limits, column)
        broken = broken_count(table)
        summary = f"{words.count(broken, 'limit')} broken" if broken else "all limits hold"
        if not any(known(row[column]) for row in limits):
            summary = "the power flow has no solution"
        elif not broken and result.status != "uncongested" and (column, result.status) != ("value", "solved"):
            intact_only = "no limit broken in the intact grid" if len(result.outages) else summary
            summary = "not confirmed" if result.status == "failed" else intact_only
        intact = _marks(
            plain, *([row for row in rows if not row["outage"]] for rows in (violations, binding))
        )
        is_after = column == "value"
        grid = switching.topology_at(result, topology, "position" if is_after else "position_before")
        devices = [*map(_bubble, moved)], switching.operations(result) if is_after else []
        drawing = draw(grid, _marks(plain, violations, binding), *devices) if grid else None
        return Panel(title, summary, drawing, voltage_profile(buses, column, intact, grid))

    if result.status == "uncongested":
        return [panel("As it stands", "value", result.violations, [], [])]
    after = {"solved": "After", "infeasible": "Best found", "failed": "Where the calculation stopped"}
    binding = result.binding.to_dict("records") if result.status == "solved" else []
    return [
        panel("Before", "before", result.violations_before, [], []),
        panel(after[result.status], "value", result.violations, binding, moved),
    ]


def _reason(because_of: object, names: dict[str, str]) -> str:
    """`bus 3 max_vm_pu without line 2`, under the user's names."""
    if not isinstance(because_of, str):
        return ""
    if not (
        match := re.fullmatch(r"(\w+ -?\d+) (temporary_)?(?:(min|max)_)?(\w+)(?: without (.+))?", because_of)
    ):
        return _AIMS.get(because_of, because_of)
    element, temporary, side, quantity, outage = match.groups()
    text = words.measured(quantity, names.get(element, element))
    text = f"L{text[1:]}" if quantity == "loading_percent" else f"{'High' if side == 'max' else 'Low'} {text}"
    text += f" if {names.get(outage, outage)} fails" if outage else ""
    return text + ", until the curative moves" * bool(temporary)


def _costs(result: Result) -> list[tuple[str, float]]:
    costs = {
        "Rounding to the next step (two-step)": None
        if result.method in ("two-step", "opf")
        else result.two_step_cost,
        OWN: result.cost,
        "Devices without steps (local optimum)": result.relaxed_cost,
        "Branch and bound leaves nothing below": result.unexplored_cost,
        "Proven lower bound": result.lower_bound,
    }
    found = [(label, cost) for label, cost in costs.items() if cost is not None]
    differ = any(abs(cost - result.cost) > 1e-3 * abs(result.cost) + 1e-6 for _, cost in found)
    return found if result.status == "solved" and differ else []


def _loadings(limits: pd.DataFrame) -> list[Row]:
    branches = limits[limits["quantity"] == "loading_percent"]
    use = (branches[["before", "value"]].max(axis=1) / branches["max"]).dropna()
    rows: list[Row] = branches.loc[use.nlargest(_LOADINGS_SHOWN).index].to_dict("records")
    return rows


def _other_limits(limits: pd.DataFrame) -> list[Row]:
    """Those on powers and angles, the tightest first."""
    others = limits[~limits["quantity"].isin(("vm_pu", "loading_percent"))]
    margin = np.fmin(others["max"] - others["value"], others["value"] - others["min"])
    size = np.fmax(others["max"].abs(), others["min"].abs()).replace(0.0, 1.0)
    rows: list[Row] = others.loc[(margin / size).sort_values(kind="stable").index].to_dict("records")
    return rows


def _notable_outages(outages: pd.DataFrame) -> list[Row]:
    notable = [
        row
        for row in outages.to_dict("records")
        if row["binding"] or not row["secure"] or row["lost_load_mw"] + row["lost_generation_mw"] > 0
    ]
    return sorted(notable, key=lambda row: (row["secure"], not row["binding"], -row["lost_load_mw"]))


def names_in(result: Result) -> dict[str, str]:
    """The user's name for each bus and branch, by its table and index."""
    return {
        words.tag(row): words.name(row)
        for table in (result.limits, result.outages)
        for row in table[["element", "index", "name"]].to_dict("records")
    }


def summary_view(result: Result) -> dict[str, Any]:
    """The answer and the set points, which a notebook shows too."""
    names = names_in(result)
    setpoints = [
        row | {"moves": moves(row), "reason": _reason(row["because_of"], names)}
        for row in result.setpoints.to_dict("records")
    ]
    dispatch = [row for row in setpoints if result.generator_costs and not known(row["position"])]
    setpoints = [row for row in setpoints if not result.generator_costs or known(row["position"])]
    powers = [max(abs(row["p_before_mw"]), abs(row["p_mw"])) for row in setpoints if "p" in row["moves"]]
    largest_mw = max(powers, default=result.setpoints["p_before_mw"].abs().max())
    return {
        "result": result,
        "dispatch": dispatch,
        "switching": result.switching.to_dict("records"),
        "answer": answer(result),
        "names": names,
        "moved": sorted(
            (row for row in setpoints if row["moves"]),
            key=lambda row: (-row["curtailed_mw"], -row["raised_mw"]),
        ),
        "unmoved": [row for row in setpoints if not row["moves"]],
        "mw_digits": words.digits_for(largest_mw) + 1,
        "cost_unit": cost_unit(result),
    }


def page_view(result: Result, topology: Topology | None) -> dict[str, Any]:
    tables = ("violations", "violations_before", "binding", "remedies")
    return summary_view(result) | {
        **{name: getattr(result, name).to_dict("records") for name in tables},
        "panels": panels(result, topology),
        "topology": topology,
        "costs": _costs(result),
        "loadings": _loadings(result.limits),
        "other_limits": _other_limits(result.limits),
        "playbook": playbook_rows(result),
        "outages": _notable_outages(result.outages),
    }
