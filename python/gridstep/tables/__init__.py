"""Users' tables: CSV and xlsx files as people save them."""

from gridstep.tables.limits import Limits
from gridstep.tables.reader import read_table
from gridstep.tables.table import Table

__all__ = ["Limits", "Table", "read_table"]
