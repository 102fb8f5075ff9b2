"""The result tables of a stored series. docs/series.md describes every column."""

import pyarrow as pa
import pyarrow.compute as pc

from gridstep.result import COLUMNS

FORMAT = "gridstep series"
FORMAT_VERSION = 3
"""Raise it with any change that an older reader would misread, and go on reading the older versions."""

Schemas = dict[str, pa.Schema]
Tables = dict[str, pa.Table]
"""One table for each of a series' `Schemas`."""

_TEXT, _NUMBER, _WHOLE, _FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()

_LIMIT = {
    "step": _WHOLE,
    "element": _TEXT,
    "index": _WHOLE,
    "quantity": _TEXT,
    "value": _NUMBER,
    "limit": _NUMBER,
    "name": _TEXT,
    "outage": _TEXT,
}

_VERSION_1 = {
    "setpoints": pa.schema(
        {"step": _WHOLE, "element": _TEXT, "index": _WHOLE, "name": _TEXT}
        | dict.fromkeys(("p_before_mw", "p_mw", "curtailed_mw", "step_percent"), _NUMBER)
        | dict.fromkeys(("q_before_mvar", "q_mvar", "position_before", "position", "cost"), _NUMBER)
        | {"because_of": _TEXT}
    ),
    "binding": pa.schema(_LIMIT | {"curtailed_mw": _NUMBER}),
    "violations": pa.schema(_LIMIT),
    # Last, because a chunk counts as stored once this table is.
    "steps": pa.schema(
        {"step": _WHOLE, "time": pa.timestamp("ms"), "utc_offset_h": _NUMBER, "hours": _NUMBER}
        | {"status": _TEXT}
        | dict.fromkeys(("curtailed_mw", "cost", "relaxed_cost", "two_step_cost"), _NUMBER)
        | {"message": _TEXT, "checked": _FLAG, "timed_out": _FLAG, "seconds": _NUMBER}
    ),
}


def _with_columns(schemas: Schemas, **more: dict[str, pa.DataType]) -> Schemas:
    return {name: pa.schema([*schema, *more.get(name, {}).items()]) for name, schema in schemas.items()}


_VERSION_2 = _with_columns(
    _VERSION_1,
    setpoints={"raised_mw": _NUMBER},
    steps={"raised_mw": _NUMBER, "losses_mw": _NUMBER, "sharing_cost": _NUMBER, "not_kept": _TEXT},
)

PLAYBOOK = pa.schema(
    {"step": _WHOLE, "outage": _TEXT, "element": _TEXT, "index": _WHOLE, "name": _TEXT}
    | dict.fromkeys(COLUMNS["playbook"][4:], _NUMBER)
)
REGULATORS = pa.schema(
    {"step": _WHOLE, "controller": _WHOLE, "kind": _TEXT, "element": _TEXT, "index": _WHOLE, "name": _TEXT}
    | dict.fromkeys(COLUMNS["regulators"][5:-2], _NUMBER)
    | {"at_stop": _FLAG, "settled": _FLAG}
)
_VERSION_3 = {"playbook": PLAYBOOK, **_with_columns(_VERSION_2, steps={"caveats": _TEXT})}
_VERSIONS = {1: _VERSION_1, 2: _VERSION_2, 3: _VERSION_3}
_CARRY = pa.schema(
    {"step": _WHOLE} | dict.fromkeys(("level", "energy_mwh", "day", "moves_that_day", "alone_level"), _NUMBER)
)
_ALONE = {
    "alone_cleared": _FLAG,
    "alone_curtailed_mw": _NUMBER,
    "alone_commands": _WHOLE,
    "alone_cost": _NUMBER,
}


def schemas_of(version: int, is_plan: bool, in_order: bool = False, has_members: bool = False) -> Schemas:
    """A folder keeps the version that it was begun with, so that all files of a table are alike."""
    schemas = _VERSIONS[version]
    if is_plan:
        setpoints = dict.fromkeys(("cap_mw", "soc_percent", *["shortfall_mw"] * (version > 2)), _NUMBER)
        schemas = _with_columns(
            schemas, setpoints=setpoints, steps=_ALONE | ({"broken_share": _NUMBER} if has_members else {})
        )
    if is_plan or in_order:
        schemas = {"carry": _CARRY, **({"regulators": REGULATORS} if version > 2 else {}), **schemas}
    return schemas


def upgraded(name: str, table: pa.Table) -> pa.Table:
    """Version 1 raised nothing, and did not store the losses."""
    if name in ("steps", "setpoints") and "raised_mw" not in table.column_names:
        table = table.append_column("raised_mw", pc.multiply(table["curtailed_mw"], 0.0))
    for column in _VERSION_3[name].names if name == "steps" else ():
        if column not in table.column_names:
            table = table.append_column(column, pa.nulls(len(table), _VERSION_3[name].field(column).type))
    return table
