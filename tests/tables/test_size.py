"""Profiles meet the same limits in every format, before their data is read."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from grids import feeder
from gridstep import InputError
from gridstep.io.tables import MaxSize, delimited, read_table, workbook
from gridstep.io.tables.parquet import read_frame
from gridstep.jobs.series.profile_table import read_profile_table


@pytest.mark.parametrize("kind", ["frame", "parquet", "csv"])
def test_a_million_rows_is_the_limit(tmp_path, monkeypatch, kind):
    frame, path = pd.DataFrame({"load 0": np.ones(1_000_001, np.int8)}), tmp_path / "profiles"
    frame.to_parquet(path) if kind == "parquet" else path.write_text("load 0\n" + "1\n" * len(frame))
    monkeypatch.delattr(pq.ParquetFile, "read")
    monkeypatch.delattr(delimited, "_misfit")
    with pytest.raises(InputError, match="more than the limit of 1,000,000 rows"):
        read_profile_table(frame if kind == "frame" else path, feeder(), 15)


def test_a_workbook_is_judged_before_its_cells_are_read(tmp_path, monkeypatch):
    pd.DataFrame({"a": range(50)}).to_excel(path := tmp_path / "a.xlsx", index=False)
    assert len(list(read_table(path, ["a"], limits=MaxSize(rows=50)).rows)) == 50
    seen, value = [], workbook._value
    monkeypatch.setattr(workbook, "_value", lambda cell: seen.append(cell) or value(cell))
    with pytest.raises(InputError, match="limit of 49 rows"):
        read_table(path, ["a"], limits=MaxSize(rows=49))
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("column", "message"),
    [([[0] * 101], "100 cells"), (pa.array([b"x" * 500] * 50, pa.binary(500)), "unpacks to more")],
)
def test_parquet_cells_that_hold_much(tmp_path, column, message):
    pq.write_table(pa.table({"a": column}), tmp_path / "a")
    with pytest.raises(InputError, match=message):
        read_frame(tmp_path / "a", MaxSize(cells=100, unpacked_mb=0.01))
