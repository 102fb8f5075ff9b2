"""Users' tables: CSV and xlsx files as people save them."""

from gridstep.io.tables.reader import read_table
from gridstep.io.tables.size import MaxSize
from gridstep.io.tables.table import Table
from gridstep.io.tables.writer import csv_text, write_table

__all__ = ["MaxSize", "Table", "csv_text", "read_table", "write_table"]
