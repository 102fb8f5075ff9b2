"""Read grid files."""

from pathlib import Path

from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError

GRID_SUFFIXES = (".json", ".xlsx", ".m", ".p", ".pkl")


def read_grid(path: Path) -> pandapowerNet:
    """Read a grid file or folder."""
    raise InputError(Fault("this kind of grid file is not supported", file=str(path)))
