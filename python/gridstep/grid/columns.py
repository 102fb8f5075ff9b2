"""Columns of pandapower's tables as plain arrays."""

from typing import Any

import numpy as np
import pandas as pd

from gridstep.model.arrays import Floats

PLACEHOLDER = "max_p_is_placeholder"
"""A column of `gen` and `ext_grid`: a slack whose `max_p_mw` binds only a dispatch by costs."""


def numbers(table: pd.DataFrame, column: str, default: Any = np.nan) -> Floats:
    """A copy of the column, with `default` for a missing value or a missing column."""
    if column not in table.columns:
        return np.full(len(table), default, float)
    series = table[column]
    values: Floats = series.to_numpy() if series.dtype == float else series.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def names(table: pd.DataFrame) -> list[str | None]:
    given = table["name"].tolist() if "name" in table.columns else [None] * len(table)
    return [None if name is None or pd.isna(name) else str(name) for name in given]
