"""The contingencies as a user lists them: by a word, in a list, or in a table."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.contingency_table import (
    CAN_FAIL,
    Element,
    load_table,
    refusal,
    table_contingencies,
)
from gridstep.grid.internals import Net
from gridstep.grid.ratings import ENDS
from gridstep.io.tables import Table

ContingencyList: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Table | Iterable[Any] | None
"""docs/n-1.md lists the forms."""

SETS = {"lines": ("line",), "branches": tuple(ENDS)}
_FORMS = (
    f"give {' or '.join(map(repr, SETS))}, a table, or a list of (element, index), "
    "in which those that fail together have a list of their own"
)


@dataclass(frozen=True)
class Contingency:
    """Elements that fail together."""

    elements: tuple[Element, ...]
    name: str | None = None

    @property
    def label(self) -> str:
        return self.name or " + ".join(f"{element} {index}" for element, index in self.elements)

    def plain(self) -> Any:
        """As an item of a `ContingencyList` that JSON can hold."""
        if self.name:
            return {self.name: list(self.elements)}
        return self.elements[0] if len(self.elements) == 1 else list(self.elements)


def _is_list(item: object) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str | bytes | Mapping | pd.DataFrame)


def _is_pair(item: object) -> bool:
    return isinstance(item, Sequence) and _is_list(item) and len(item) == 2 and isinstance(item[0], str)


def _copied(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {name: _copied(group) for name, group in item.items()}
    if isinstance(item, np.ndarray):
        item = item.tolist()
    return tuple(map(_copied, item)) if _is_list(item) else item


def _is_table(wanted: object) -> bool:
    if not isinstance(wanted, str):
        return isinstance(wanted, os.PathLike | pd.DataFrame | Table)
    return wanted not in SETS and (bool(Path(wanted).suffix) or os.path.exists(wanted))


def kept(wanted: ContingencyList) -> ContingencyList:
    """What can be compared and read again, whatever the caller does with their list or file."""
    copy: ContingencyList = load_table(wanted) if _is_table(wanted) else _copied(wanted)
    return copy


def elements_of(item: object) -> tuple[Element, ...] | None:
    """Those of one (element, index) or of a list of them; None for anything else."""
    item = _copied(item)
    pairs: Any = [item] if _is_pair(item) else item
    if not (_is_list(pairs) and pairs and all(map(_is_pair, pairs))):
        return None
    with suppress(TypeError):  # an index that is itself a mapping
        return tuple(dict.fromkeys(pairs))
    return None


def _faults(net: Net, element: str, index: object) -> list[Fault]:
    if element not in CAN_FAIL:
        return [Fault(f"{element!r} cannot be an outage, only {', '.join(CAN_FAIL)}", field="contingencies")]
    if isinstance(index, bool) or not isinstance(index, Real) or index not in net[element].index:
        return [Fault("is not in the grid", element=f"{element} {index!r}", field="contingencies")]
    reason = refusal(net, element, int(float(index)))
    return [Fault(reason, element=f"{element} {index}", field="contingencies")] if reason else []


def _of_list(net: Net, items: Iterable[Any]) -> list[Contingency]:
    found, faults = [], []
    for item in items:
        for name, group in item.items() if isinstance(item, Mapping) else [(None, item)]:
            if (elements := elements_of(group)) is None:
                faults.append(Fault(f"{group!r} is not understood: {_FORMS}", field="contingencies"))
            elif wrong := [fault for pair in elements for fault in _faults(net, *pair)]:
                faults += wrong
            else:
                whole = tuple((str(element), int(index)) for element, index in elements)
                found.append(Contingency(whole, None if name is None else str(name)))
    if faults:
        raise InputError(faults)
    return found


def read_contingencies(wanted: ContingencyList, net: Net) -> list[Contingency]:
    """In the order given. Raises InputError with every fault."""
    wanted = kept(wanted)
    if wanted is None:
        return []
    if isinstance(wanted, str) and wanted in SETS:
        return [
            Contingency(((element, int(index)),))
            for element in SETS[wanted]
            for index in net[element].index[net[element]["in_service"].astype(bool)]
        ]
    if isinstance(wanted, Table):
        found = [Contingency(*group) for group in table_contingencies(wanted, net)]
    elif isinstance(wanted, Mapping | tuple):
        found = _of_list(net, [wanted] if isinstance(wanted, Mapping) else wanted)
    else:
        raise InputError(Fault(f"{wanted!r} is not understood: {_FORMS}", field="contingencies"))
    distinct: dict[object, Contingency] = {}
    for contingency in found:
        distinct.setdefault((frozenset(contingency.elements), contingency.name), contingency)
    labels = pd.Index([contingency.label for contingency in distinct.values()])
    if len(twice := labels[labels.duplicated()].unique()):
        raise InputError(Fault(f"{label!r} names two of them", field="contingencies") for label in twice)
    return list(distinct.values())


def find_contingency(listed: Sequence[Contingency], outage: object) -> int:
    """The place of the one that has this label, or these elements in any order."""
    elements = None if isinstance(outage, str) else elements_of(outage)
    for place, contingency in enumerate(listed):
        if (
            contingency.label == outage
            if isinstance(outage, str)
            else {*contingency.elements} == {*(elements or ())}
        ):
            return place
    shown = ", ".join(contingency.label for contingency in listed[:5]) + ", ..." * (len(listed) > 5)
    known = f"those are {shown}" if listed else "it had none"
    raise InputError(
        Fault(f"{outage!r} is not among the contingencies of this solve; {known}", field="outage")
    )
