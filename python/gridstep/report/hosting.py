"""The page of a hosting study: the grid coloured by capacity, and a row for each bus."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.report.answer import Answer, Figure
from gridstep.report.drawing import Drawing, Mark, draw
from gridstep.report.topology import Topology
from gridstep.report.words import amount, count, digits_for, full_name

_COLUMNS = {"bus", "name", "capacity_mw", "limit", "status", "message"}
_SHADES = 5


def is_study(table: object) -> bool:
    return isinstance(table, pd.DataFrame) and set(table.columns) >= _COLUMNS and len(table) > 0


def _in_mw(capacity_mw: float) -> str:
    return "no limit" if capacity_mw == np.inf else amount(capacity_mw, "MW")


def _needs_a_plant(table: pd.DataFrame) -> bool:
    return "at_least_mw" in table and bool(table["at_least_mw"].max() > 0)


def _answer(table: pd.DataFrame, limited: pd.DataFrame) -> Answer:
    messages = table["message"].dropna().unique().tolist()[:3]
    if (table["status"] == "congested").any() and not len(limited):
        return Answer("bad", "Congested", "The grid is congested already, so it has no room.", messages, [])
    if not len(limited):
        return Answer("bad", "No figure", "No bus has a limited capacity.", messages, [])
    least, most = (
        limited.loc[at] for at in (limited["capacity_mw"].idxmin(), limited["capacity_mw"].idxmax())
    )
    span = " to ".join(dict.fromkeys(_in_mw(row["capacity_mw"]) for row in (least, most)))
    headline = (
        f"{count(len(limited), 'bus', 'buses')} can take {span} more {table.attrs.get('kind', 'power')}."
    )
    figures = [
        Figure("Least", amount(least["capacity_mw"]), "MW", full_name(least)),
        Figure("Median", amount(limited["capacity_mw"].median()), "MW"),
        Figure("Most", amount(most["capacity_mw"]), "MW", full_name(most)),
    ]
    sentence = "Each figure is for a new plant at that bus alone, so they do not add up."
    if _needs_a_plant(table):
        messages.insert(
            0, "The grid is congested without a plant, and one below its least size leaves it so."
        )
    return Answer("good", "Hosting capacity", headline, [sentence, *messages], figures)


def _drawing(topology: Topology, rows: list[dict[str, Any]], edges: Floats) -> Drawing:
    marks = {}
    for row in rows:
        shade = f"shade{min(int(np.searchsorted(edges[1:], row['capacity_mw'])) + 1, max(len(edges) - 1, 1))}"
        state = (
            f"room {shade}"
            if row["status"] == "solved"
            else "room infeasible"
            if row["status"] == "congested"
            else "unknown"
        )
        marks["bus", row["index"]] = Mark(state, f"{full_name(row)}: {_in_mw(row['capacity_mw'])}")
    others = {("bus", index): Mark("ok", "") for index in topology.row_of if ("bus", index) not in marks}
    return draw(topology, marks | others)


def page_view(table: pd.DataFrame, topology: Topology | None) -> dict[str, Any]:
    """Each shade has as many buses as the next, since capacities differ by orders of magnitude."""
    table = table.assign(element="bus", index=table["bus"]).sort_values("capacity_mw", ignore_index=True)
    limited = table[np.isfinite(table["capacity_mw"]) & (table["status"] == "solved")]
    edges = (
        np.unique(np.quantile(limited["capacity_mw"], np.linspace(0, 1, _SHADES + 1)))
        if len(limited)
        else np.zeros(0)
    )
    rows, largest = table.to_dict("records"), edges.max(initial=0.0)
    return {
        "answer": _answer(table, limited),
        "drawing": topology and _drawing(topology, rows, edges),
        "classes": [f"{amount(low)} to {_in_mw(high)}" for low, high in pairwise(edges)],
        "rows": rows,
        "largest": largest,
        "digits": digits_for(edges.min(initial=largest)),
        "needs_a_plant": _needs_a_plant(table),
        "over_time": "curtailed_percent" in table,
        "caveats": table.attrs.get("caveats", []),
        "notes": table.attrs.get("notes", []),
    }
