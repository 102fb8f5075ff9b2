"""Controls tables made from the grid alone: one to start from, and the usual selections."""

from __future__ import annotations

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from gridstep.errors import Fault, InputError
from gridstep.grid.controls.catalog import Catalog
from gridstep.grid.controls.columns import APPLIES_TO
from gridstep.grid.controls.notation import means_continuous, parse_steps
from gridstep.grid.controls.plan_columns import PLAN_COLUMNS
from gridstep.io.tables.cells import CellError, as_text, quoted

if TYPE_CHECKING:
    from pandapower import pandapowerNet

WIND_STEPS = "0/30/60/100"

# SimBench writes Wind, Wind_MV, "wind onshore" and the like; pandapower's own grids WP or WT.
_WIND = re.compile(r"wind|^(?:wp|wt|wka|wea)(?![a-z])", re.IGNORECASE)
_NUMERIC = ("rated_mw", "price", "min_p_mw", "min_q_mvar", "max_q_mvar")
_TAP_DATA = (
    "tap_side",
    "tap_min",
    "tap_max",
    "tap_neutral",
    "tap_step_percent",
    "tap_step_degree",
)

_Record = dict[str, object]


def controls_template(net: pandapowerNet) -> pd.DataFrame:
    """A valid table to edit: wind farms stepwise, other sgens continuous, usable taps, switched shunts."""
    sgens, shunts = Catalog(net, "sgen"), Catalog(net, "shunt")
    records = []
    for index in sgens.indices:
        wind, rated = _is_wind(sgens, index), sgens.rated_mw(index) is not None
        record = _record(sgens, index, steps=WIND_STEPS if wind and rated else None)
        if wind and not rated:
            record["note"] = f"{record['note']}; give rated_mw to use steps"
        records.append(record)
    # One step is pandapower's default, and so says nothing about a switch.
    switched = [index for index in _usable(shunts) if shunts.value(index, "max_step") > 1]
    return _frame([*records, *_taps(net), *(_record(shunts, index) for index in switched)])


def select_controls(
    net: pandapowerNet,
    *,
    wind: bool = False,
    sgens: bool = False,
    steps: str | Sequence[float] | None = None,
    taps: bool = False,
    shunts: bool = False,
    switches: bool = False,
) -> pd.DataFrame:
    """The table for all wind farms, sgens, taps, shunts or switches. A missing kind is an InputError.

    With `wind`, the farms take `steps` (default 0/30/60/100; "continuous" for none) and any other `sgens`
    are continuous. With `sgens` alone, all take `steps` (default continuous). In a grid without any
    switch, such as a MATPOWER case, `switches` takes the lines.
    """
    faults: list[Fault] = []
    records: list[_Record] = []
    if wind or sgens:
        records += _sgens(Catalog(net, "sgen"), wind, sgens, _steps_text(steps, wind, faults), faults)
    elif steps is not None:
        faults.append(Fault("steps are for wind farms or sgens, and neither is selected", field="steps"))
    if taps:
        records += _taps(net)
        faults += _unusable([Catalog(net, "trafo"), Catalog(net, "trafo3w")], "transformer with a usable tap")
    if shunts:
        catalog = Catalog(net, "shunt")
        records += [_record(catalog, index) for index in _usable(catalog)]
        faults += _unusable([catalog], "shunt that can be switched")
    if switches:
        catalog = Catalog(net, "switch" if len(net.switch) else "line")
        records += [_record(catalog, index) for index in catalog.indices]
        faults += _unusable([catalog], "switch or line")
    if faults:
        raise InputError(faults)
    return _frame(records)


def has_wind(net: pandapowerNet) -> bool:
    sgens = Catalog(net, "sgen")
    return any(_is_wind(sgens, index) for index in sgens.indices)


def _is_wind(sgens: Catalog, index: int) -> bool:
    return bool(_WIND.search(as_text(sgens.value(index, "type"))))


def _steps_text(steps: str | Sequence[float] | None, wind: bool, faults: list[Fault]) -> str | None:
    if steps is None:
        return WIND_STEPS if wind else None
    try:
        percents = () if means_continuous(steps) else parse_steps(steps, ".")
    except CellError as error:
        faults.append(Fault(str(error), field="steps"))
        return None
    sign = "%" if percents and percents[-1] <= 1 else ""  # or they would read back as fractions
    return "/".join(as_text(percent) + sign for percent in percents) or None


def _sgens(
    catalog: Catalog, wind: bool, others: bool, steps: str | None, faults: list[Fault]
) -> list[_Record]:
    farms = {index for index in catalog.indices if _is_wind(catalog, index)}
    if not catalog.indices:
        faults.append(Fault("the grid has no static generators", element="sgen"))
    elif wind and not farms:
        types = Counter(as_text(catalog.value(index, "type")) for index in catalog.indices)
        found = ", ".join(f"{quoted(kind) if kind else 'none'} ({n})" for kind, n in types.most_common(20))
        message = (
            f"none has a type that says wind (wind, WP, WT); the types are {found}. Use a controls table"
        )
        faults.append(Fault(message, element="sgen", field="type"))
    return [
        _record(catalog, index, steps=steps if index in farms or not wind else None)
        for index in catalog.indices
        if others or index in farms
    ]


def _usable(catalog: Catalog) -> list[int]:
    return [index for index in catalog.indices if not catalog.complaints(index)]


def _unusable(catalogs: list[Catalog], what: str) -> list[Fault]:
    """Faults if no device can be used; if only some cannot, a warning."""
    reasons = [
        Fault(complaints[0][1], element=f"{catalog.element} {index}", field=complaints[0][0])
        for catalog in catalogs
        for index in catalog.indices
        if (complaints := catalog.complaints(index))
    ]
    if len(reasons) == sum(len(catalog.indices) for catalog in catalogs):
        return [Fault(f"the grid has no {what}"), *reasons]
    if reasons:
        more = f"; and {len(reasons) - 5} more" if len(reasons) > 5 else ""
        warnings.warn(f"left out of the controls: {'; '.join(map(str, reasons[:5]))}{more}", stacklevel=3)
    return []


def _taps(net: pandapowerNet) -> list[_Record]:
    """Like transformers between the same busbars form a group: apart, they would drive a current round."""
    busbars = _busbars(net)
    records = []
    for element, sides in (("trafo", ("hv", "lv")), ("trafo3w", ("hv", "mv", "lv"))):
        catalog = Catalog(net, element)
        parallel = defaultdict(list)
        for index in _usable(catalog):
            ends = [catalog.value(index, f"{side}_bus") for side in sides]
            key = [busbars.get(bus, bus) for bus in ends]
            key += [catalog.value(index, column) or 0 for column in (*_TAP_DATA, "in_service")]
            parallel[tuple(key)].append(index)
        for members in parallel.values():
            group = f"{element} {members[0]}" if len(members) > 1 else None
            records += [_record(catalog, index, group=group) for index in members]
    return records


def _busbars(net: pandapowerNet) -> dict[int, int]:
    """For each bus that a closed switch couples to others, one bus that stands for them all."""
    couplers = net.switch[(net.switch["et"] == "b") & net.switch["closed"].astype(bool)]
    busbars = DisjointSet([*couplers["bus"], *couplers["element"]])
    for bus, other in zip(couplers["bus"], couplers["element"], strict=True):
        busbars.merge(bus, other)
    return {bus: busbars[bus] for bus in busbars}


def _record(catalog: Catalog, index: int, **settings: object) -> _Record:
    def shown(column: str) -> str:
        return as_text(catalog.value(index, column))

    if catalog.element == "sgen":
        rated_mw = catalog.rated_mw(index)
        facts = [shown("type"), f"bus {shown('bus')}", f"rated {rated_mw:g} MW" if rated_mw else ""]
    elif catalog.element == "shunt":
        facts = [f"bus {shown('bus')}", f"step {shown('step')} of {shown('max_step')}"]
    elif catalog.element == "switch":
        facts = [f"bus {shown('bus')}", "closed" if catalog.value(index, "closed") else "open"]
    elif catalog.element == "line":
        facts = [f"bus {shown('from_bus')} to {shown('to_bus')}"]
    else:
        facts = [f"tap {shown('tap_pos') or 'neutral'} in {shown('tap_min')}..{shown('tap_max')}"]
    if catalog.element != "switch" and not catalog.value(index, "in_service"):
        facts.append("out of service")
    note = ", ".join(filter(None, facts))
    return {"element": catalog.element, "index": index, "name": catalog.name(index), "note": note, **settings}


def _frame(records: Iterable[_Record]) -> pd.DataFrame:
    columns = [
        *(column for column in APPLIES_TO if column not in (*PLAN_COLUMNS, "vm_set_pu", "present_step")),
        "note",
    ]
    cells = [[record.get(column) for column in columns] for record in records]
    frame = pd.DataFrame(cells, columns=columns, dtype=object)
    return frame.astype({"index": "int64", **dict.fromkeys(_NUMERIC, "float64")})
