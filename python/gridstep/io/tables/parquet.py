"""Reading a user's Parquet file, whose footer tells its size before any data is unpacked."""

import os
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gridstep.errors import Fault, InputError
from gridstep.io.tables.size import MaxSize


def is_parquet(path: Path) -> bool:
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) == b"PAR1"
    return False


def read_frame(source: str | os.PathLike[str], limits: MaxSize) -> pd.DataFrame:
    path = Path(source).expanduser()
    try:
        if path.stat().st_size > limits.file_mb * 1e6:
            excess: str | None = f"is larger than the limit of {limits.file_mb:g} MB"
        else:
            with path.open("rb") as file:  # pyarrow takes a name with a colon for a URI
                footer = pq.read_metadata(file)
                if not (excess := _excess(footer, limits)):
                    # A long text that every row repeats is then held once.
                    texts = [column.path for column in footer.schema if column.physical_type == "BYTE_ARRAY"]
                    reader = pq.ParquetFile(file, read_dictionary=texts, page_checksum_verification=True)
                    return reader.read(use_threads=False).to_pandas()
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(Fault(f"is a damaged Parquet file ({error})", os.fspath(source))) from error
    raise InputError(Fault(str(excess), os.fspath(source)))


def _excess(footer: pq.FileMetaData, limits: MaxSize) -> str | None:
    if excess := limits.excess(footer.num_rows, footer.num_columns):
        return excess
    groups = map(footer.row_group, range(footer.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(footer.num_columns)]
    if sum(chunk.num_values for chunk in chunks) > limits.cells:  # a cell may hold a list
        return f"has more than the limit of {limits.cells:,} cells"
    unpacked = sum(
        max(c.total_uncompressed_size, c.num_values * _width(footer, at)) for at, c in enumerate(chunks)
    )
    if unpacked > limits.unpacked_mb * 1e6:
        return f"unpacks to more than the limit of {limits.unpacked_mb:g} MB"
    return None


def _width(footer: pq.FileMetaData, chunk: int) -> int:
    """The bytes of each value, if the column's type fixes them."""
    return int(footer.schema.column(chunk % footer.num_columns).length)
