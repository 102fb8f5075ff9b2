"""The result tables of a stored series. docs/series.md describes every column."""

import pyarrow as pa

FORMAT = "gridstep series"
FORMAT_VERSION = 1
"""Raise it with any change that an older reader would misread, and go on reading the older versions."""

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

SCHEMAS = {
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

Tables = dict[str, pa.Table]
"""One table for each of `SCHEMAS`."""
