"""The options `run_control` and `regulate`, as a net that has just the controllers which are to act."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from pandapower.control import DiscreteTapControl

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.parts import Change, write_changes
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.controls.tap_data import repair_note, tap_repairs
from gridstep.grid.internals import Net
from gridstep.grid.regulators import objects
from gridstep.grid.regulators.reading import listed, regulated_by

Bands: TypeAlias = Mapping[str, Sequence[float]] | None
"""The lowest and highest voltage in pu, by table. That of "trafo" serves a "trafo3w" that has none."""

NOT_RUN, ADDED = "_controllers_not_run", "_regulators_added"
_TABLES = ("trafo", "trafo3w")
_SANE_PU = 0.5, 1.5


def with_regulators(net: Net, run_control: bool = True, regulate: Bands = None) -> Net:
    """The same tables, but with these options built in. With the defaults it is the net itself."""
    if run_control not in (True, False):
        raise InputError(Fault(f"{run_control!r} is neither True nor False", field="run_control"))
    bands, own = _checked(regulate), copy.copy(net)
    if bands and not run_control:
        raise InputError(Fault("its regulators would not act without run_control", field="regulate"))
    if not run_control and (count := sum(serves for *_, serves in objects.controllers_in(net))):
        own["controller"], own[NOT_RUN] = net.controller.assign(in_service=False), count
        return own
    if not bands or not (rows := list(_unregulated(net, bands))):
        return net
    repairs = tap_repairs(rows, net)
    own.update({element: net[element].copy() for element in _TABLES})
    write_changes(own, repairs)
    added = _regulators(own, rows, bands)
    own[ADDED] = [*repairs, Change("controller", "object", np.array([each.index for each in added]), added)]
    objects.add_controllers(own, added)
    return own


def _checked(regulate: Any) -> dict[str, tuple[float, float]]:
    example = 'such as {"trafo": (1.01, 1.03)}'
    if regulate is None:
        return {}
    if not isinstance(regulate, Mapping) or not set(regulate) <= set(_TABLES):
        raise InputError(Fault(f"must give a band for trafo or trafo3w, {example}", field="regulate"))
    bands = {}
    for element, band in regulate.items():
        try:
            low, high = map(float, () if isinstance(band, str) else band)
        except (TypeError, ValueError):
            low = high = math.nan
        if not _SANE_PU[0] <= low < high <= _SANE_PU[1]:
            message = f"{band!r} is no band: give a lower and a higher voltage in pu, {example}"
            raise InputError(Fault(message, field="regulate"))
        bands[element] = low, high
    return {"trafo3w": bands["trafo"], **bands} if "trafo" in bands else bands


def _unregulated(net: Net, elements: Mapping[str, Any]) -> Iterator[ControlRow]:
    """The transformers whose tap changer sets a voltage, which that of a phase shifter does not."""
    taken = {device for _, each, _ in objects.controllers_in(net) for device in regulated_by(each)}
    for element in (element for element in _TABLES if element in elements):
        catalog = Catalog(net, element)
        for index in catalog.indices:
            shifts = catalog.value(index, "tap_changer_type") == "Ideal"
            shifts |= abs(catalog.number(index, "tap_step_degree") or 0) % 180 == 90
            moves = catalog.number(index, "tap_min") != catalog.number(index, "tap_max")
            if moves and not shifts and (element, index) not in taken and not catalog.complaints(index):
                yield ControlRow(element, index)


def _regulators(net: Net, rows: Sequence[ControlRow], bands: Mapping[str, tuple[float, float]]) -> list[Any]:
    """Copies of one, since pandapower takes milliseconds to make each."""
    scratch, first = copy.copy(net), int(max(net.controller.index, default=-1)) + 1
    scratch["controller"] = net.controller.iloc[:0].copy()
    pattern, made = DiscreteTapControl(scratch, rows[0].index, 1.0, 1.0, element=rows[0].element), []
    for index, row in enumerate(rows, first):
        each = objects.twin(pattern)
        each.index, each.element, each.element_index = index, row.element, row.index
        each.matching_params = {"element_index": row.index, "element": row.element}
        each.side = (
            "mv" if row.element == "trafo3w" and net.trafo3w.at[row.index, "tap_side"] != "lv" else "lv"
        )
        each.vm_lower_pu, each.vm_upper_pu = bands[row.element]
        made.append(each)
    return made


def option_changes(net: Net) -> list[Change]:
    """What gives the user's own net the regulators that `with_regulators` added."""
    return list(net.get(ADDED, ()))


def option_notes(net: Net) -> list[str]:
    if count := net.get(NOT_RUN):
        return [f"The net's controllers in service ({count}) are not run, as in a plain runpp."]
    if not (changes := option_changes(net)):
        return []
    *repairs, added = changes
    named = listed("controller", added.indices.tolist())
    note = f"Regulators are assumed on the transformers without. Applying the result adds them as {named}."
    return [note, *(repair_note(change) for change in repairs if change)]
