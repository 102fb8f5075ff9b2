"""Users' tables: CSV and xlsx files as people save them."""

from gridstep.tables.reader import read_table
from gridstep.tables.size import MaxSize
from gridstep.tables.table import Table
from gridstep.tables.writer import csv_text, write_table

__all__ = ["MaxSize", "Table", "csv_text", "read_table", "write_table"]
