"""Columns of pandapower's tables as plain arrays."""

from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError

PLACEHOLDER = "max_p_is_placeholder"
"""A column of `gen` and `ext_grid`: a slack whose `max_p_mw` binds only a dispatch by costs."""


def stored(table: pd.DataFrame, position: int) -> Any:
    """A column's own array, not to be written to.

    Making a Series of each column would take longer than a small solve, so this asks pandas privately.
    """
    quickly = getattr(table, "_get_column_array", None)
    return quickly(position) if quickly else table.iloc[:, position].array


def numbers(table: pd.DataFrame, column: str, default: Any = np.nan) -> Floats:
    """A copy of the column, with `default` for a missing value or a missing column."""
    if column not in table.columns:
        return np.full(len(table), default, float)
    values = stored(table, place) if isinstance(place := table.columns.get_loc(column), int) else None
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "fib"):
        values = table[column].to_numpy(float, na_value=np.nan)
    values = values.astype(float, copy=False)
    return np.where(np.isnan(values), default, values)


def stated(net: Any, element: str, column: str, default: Any = np.nan) -> Floats:
    """`numbers` of an optional column that nothing has checked yet."""
    try:
        return numbers(net[element], column, default)
    except (TypeError, ValueError) as error:
        raise InputError(Fault(f"must hold numbers: {error}", element=element, field=column)) from error


def names(table: pd.DataFrame) -> list[str | None]:
    given = table["name"].tolist() if "name" in table.columns else [None] * len(table)
    return [None if name is None or pd.isna(name) else str(name) for name in given]
