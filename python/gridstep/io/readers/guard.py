"""Let only data through to pandapower's JSON decoder.

That decoder imports any module that a file names, returns any function, and opens other files whose
paths stand in place of a table. So every typed object is held against a list here, at any depth, and
pandapower sees only JSON that was written again from what has been checked.
"""

import json
import re
import sys
import warnings
from enum import Enum
from importlib import import_module
from typing import Any

from pandapower.io_utils import JSONSerializableClass

from gridstep.errors import InputError

# Types whose `_object` is JSON once more, inside a string.
_TABLES = re.compile(
    r"pandas(\.core\.frame)?:DataFrame|pandas(\.core\.series)?:Series|geopandas\.geodataframe:GeoDataFrame"
    r"|pandapower\.auxiliary:pandapowerNet"
)
_VALUES = re.compile(
    r"builtins:(complex|tuple|set|frozenset)|numpy:(array|bool_?|str_|(u?int|float|complex)\d+|u?longlong|intc)"
    r"|pandas(\.core\.indexes\.(base|range|numeric|datetimes))?:(Range|Int64|Datetime)?Index"
    r"|networkx:MultiGraph|shapely:(Point|LineString|Polygon)"
)
# The other keys of a typed object become keyword arguments of its constructor.
_KEYS = {
    *(
        "_module",
        "_class",
        "_object",
        "_state",
        "_init",
        "has_net",
        "dtype",
        "orient",
        "typ",
        "crs",
        "columns",
    ),
    *("is_multiindex", "is_multicolumn", "index_name", "index_names", "column_name", "column_names"),
}


def checked_json(value: Any, table: str = "") -> Any:
    """`value`, a parsed JSON document, fit for pandapower's decoder. `table` is the one it stands in."""
    if isinstance(value, list):
        return [checked_json(item, table) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" in value and "_class" in value:
        return _checked_object(value, table)
    return {key: checked_json(item, table or key) for key, item in value.items()}


def _checked_object(typed: dict[str, Any], table: str) -> dict[str, Any] | None:
    module, name = str(typed["_module"]), str(typed["_class"])
    holds_json = bool(_TABLES.fullmatch(f"{module}:{name}")) or _is_pandapower_object(module, name)
    if not (holds_json or _VALUES.fullmatch(f"{module}:{name}") or _is_pandapower_enum(module, name)):
        if table in ("controller", "output_writer", "protection"):  # a power flow reads none of these
            warnings.warn(f"{module}.{name} in the table {table} is code, and is left out", stacklevel=2)
            return None
        raise InputError(f"the file asks for the Python object {module}.{name}; a grid may hold only data")
    if unknown := sorted(typed.keys() - _KEYS):
        raise InputError(f"a {name} in the file has options that pandapower never writes: {unknown}")
    checked = {key: checked_json(item, table) for key, item in typed.items()}
    if holds_json and isinstance(typed.get("_object"), str):
        try:
            checked["_object"] = json.dumps(checked_json(json.loads(typed["_object"]), table))
        except json.JSONDecodeError:
            raise InputError(f"the {name} in {table or 'the file'} does not hold valid JSON") from None
    return checked


def _loaded_class(module: str, name: str) -> type:
    """One of pandapower's own classes, found without importing what the file names."""
    if module.startswith("pandapower."):
        import_module("pandapower.control")
        import_module("pandapower.timeseries")
        found = vars(sys.modules[module]).get(name) if module in sys.modules else None
        if isinstance(found, type):
            return found
    return object


def _is_pandapower_object(module: str, name: str) -> bool:
    """Controllers and characteristics, which are rebuilt from their attributes without a call."""
    return issubclass(_loaded_class(module, name), JSONSerializableClass)


def _is_pandapower_enum(module: str, name: str) -> bool:
    return issubclass(_loaded_class(module, name), Enum)
