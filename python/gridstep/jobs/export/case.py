"""What the exported problems have in common."""

from typing import NamedTuple, Protocol

from gridstep.core.arrays import Floats
from gridstep.core.powermodels import Data
from gridstep.jobs.instant.tables import Row


class Solution(NamedTuple):
    """In per unit, in the order of the file's tables. NaN where a formulation has no such variable."""

    pg: Floats
    qg: Floats
    vm: Floats


class ExportedCase(Protocol):
    data: Data
    """The content of the file."""

    def check(self, solution: Solution) -> list[Row] | None:
        """The limits that `runpp` finds broken at a solution's set points, or None if it diverges."""
