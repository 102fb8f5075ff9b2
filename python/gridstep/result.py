"""What a solve returns."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from gridstep.grid.controls.contingencies import Contingency, find_contingency
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.notebook import ShownInNotebooks

Status = Literal["uncongested", "solved", "infeasible", "failed"]

_VIOLATION = ("element", "index", "quantity", "value", "limit", "name", "outage")
COLUMNS = {
    "setpoints": (
        *("element", "index", "name", "p_before_mw", "p_mw", "curtailed_mw", "step_percent"),
        *("q_before_mvar", "q_mvar", "position_before", "position", "cost", "because_of"),
        "raised_mw",
    ),
    "violations": _VIOLATION,
    "violations_before": _VIOLATION,
    "binding": (*_VIOLATION, "curtailed_mw"),
    "outages": (
        *("element", "index", "name", "binding", "secure", "lost_load_mw", "lost_generation_mw"),
        *("outage", "curative_mw", "temporary_loading_percent", "loading_percent"),
    ),
    "playbook": (
        *("outage", "element", "index", "name", "p_before_mw", "p_mw", "curtailed_mw", "raised_mw"),
        *("step_percent", "q_before_mvar", "q_mvar", "position_before", "position"),
    ),
    "remedies": (
        *(
            "element",
            "index",
            "name",
            "moves_with",
            "quantity",
            "before",
            "value",
            "violation_removed_percent",
        ),
    ),
    "regulators": (
        *("controller", "kind", "element", "index", "name", "position_before", "position"),
        *("q_before_mvar", "q_mvar", "p_mw", "vm_pu", "at_stop", "settled"),
    ),
    "switching": ("step", "element", "index", "name", "action"),
    "trace": ("iteration", "cost", "event", "element", "index", "level"),
    "limits": ("element", "index", "name", "quantity", "before", "value", "min", "max"),
}

_OF_A_DISPATCH = ("vm_before_pu", "vm_pu")
"""Further columns of the set points, with generator costs."""

TableData = Mapping[str, Any] | Sequence[Any]
"""Columns by name, or rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(ShownInNotebooks):
    """Set points for a grid, and how they were confirmed. docs/python.md describes every field."""

    status: Status
    message: str
    """The status in a sentence, with the reason if the grid was not cleared."""
    curtailed_mw: float
    raised_mw: float = 0.0
    losses_mw: float | None = None
    losses_before_mw: float | None = None
    """In all branches of the intact grid; None where its power flow diverges."""
    cost: float
    priced: bool = True
    """False with the default prices, where every cost is in MW curtailed."""
    balanced: bool = False
    loss_price: float = 0.0
    generator_costs: bool = False
    """These three say what was asked for."""
    sharing: str | None = None
    sharing_cost: float | None = None
    """How much more the sharing rule costs than the optimum; None unless both clear the grid."""
    relaxed_cost: float | None = None
    """The local optimum with the steps relaxed. It is no proven bound."""
    two_step_cost: float | None = None
    """None where rounding down does not clear the grid."""
    unexplored_cost: float | None = None
    """From `exact`: no set points are cheaper, if each relaxation's local optimum is its global one."""
    lower_bound: float | None = None
    """On request: a cost that no set points can beat, from a convex relaxation."""
    unswitched_cost: float | None = None
    """With switching controls: the cost if none of them moves; None if the grid is then not cleared."""
    topology_search: Literal["exhaustive", "heuristic"] | None = None
    """With switching controls: whether every allowed topology was tried or ruled out."""
    relaxation_feasible: bool | None = None
    timed_out: bool = False
    checked: bool = False
    """Whether `pandapower.runpp` gave the verdict and the figures, and not the engine's own power flow."""
    outages_checked: int = 0
    """How many of the contingencies `runpp` saw."""
    method: str
    engine: str
    relaxed_by: str | None = None
    """What solved the relaxations, in words; None if there were none."""
    seconds: float
    caveats: tuple[str, ...] = ()
    """What is left out and could change the verdict."""
    notes: tuple[str, ...] = ()
    _not_kept: str | None = field(default=None, repr=False)
    """The limits that the notes name as broken, in brief, for a series to store."""
    _tables: Mapping[str, TableData] = field(repr=False)
    _changes: Sequence[Change] = field(repr=False)
    _contingencies: Sequence[Contingency] = field(default=(), repr=False)
    _changes_after: Mapping[int, Sequence[Change]] = field(default_factory=dict, repr=False)
    """For the contingencies after which some set points differ, what is written over `_changes`."""

    @property
    def gap(self) -> float | None:
        """The share of the cost that is above the relaxed cost."""
        if self.relaxed_cost is None or self.status not in ("solved", "uncongested"):
            return None
        return max((self.cost - self.relaxed_cost) / abs(self.cost), 0.0) if self.cost else 0.0

    def _table(self, name: str) -> pd.DataFrame:
        columns = COLUMNS[name] + (_OF_A_DISPATCH if name == "setpoints" and self.generator_costs else ())
        return pd.DataFrame(self._tables.get(name, ()) or None, columns=list(columns))

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """A row for each row of the controls table, then one for each other unit that is dispatched."""
        return self._table("setpoints")

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The limits that the set points still break."""
        return self._table("violations")

    @cached_property
    def violations_before(self) -> pd.DataFrame:
        return self._table("violations_before")

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The limits that the controls were moved for."""
        return self._table("binding")

    @cached_property
    def outages(self) -> pd.DataFrame:
        """A row for each contingency."""
        return self._table("outages")

    @cached_property
    def playbook(self) -> pd.DataFrame:
        """If this trips, do that: a row for each curative move, from the preventive set point."""
        return self._table("playbook")

    @cached_property
    def remedies(self) -> pd.DataFrame:
        """If the grid was not cleared: the uncontrolled devices that would help most."""
        return self._table("remedies")

    @cached_property
    def regulators(self) -> pd.DataFrame:
        """Where each of the grid's own regulators starts, and where it settles with the set points."""
        return self._table("regulators")

    @cached_property
    def switching(self) -> pd.DataFrame:
        """The switching operations, in an order that keeps every bus supplied."""
        return self._table("switching")

    @cached_property
    def trace(self) -> pd.DataFrame:
        """The cost at each iteration of the method, and for deflation the candidate that it dropped."""
        return self._table("trace")

    @cached_property
    def limits(self) -> pd.DataFrame:
        """Every limit of the intact grid, before and with the set points."""
        return self._table("limits")

    def apply(self, net: Any, outage: Any = None) -> None:
        """Write the set points into a pandapower net, so that `runpp` shows the result.

        With an `outage`, they are those for after it: one (element, index), a list of them, or a label
        from `outages`. What fails is left in service.
        """
        place = -1 if outage is None else find_contingency(self._contingencies, outage)
        write_changes(net, [*self._changes, *self._changes_after.get(place, ())], in_place=True)

    def to_dict(self) -> dict[str, Any]:
        """Everything but `limits` as plain values for JSON, with None in place of NaN."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
        tables = {name: getattr(self, name) for name in COLUMNS if name != "limits"}
        records = {
            name: json.loads(table.to_json(orient="records", double_precision=15))
            for name, table in tables.items()
        }
        return {**plain, "gap": self.gap, "caveats": list(self.caveats), "notes": list(self.notes), **records}
