"""The errors that gridstep raises on purpose."""

from collections.abc import Iterable
from dataclasses import dataclass

_FAULTS_SHOWN = 50


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the input, and where. `row` counts as the user's editor does."""

    message: str
    file: str | None = None
    row: int | None = None
    element: str | None = None
    field: str | None = None

    def __str__(self) -> str:
        row = None if self.row is None else f"row {self.row}"
        place = ", ".join(part for part in (self.file, row, self.element, self.field) if part)
        return f"{place}: {self.message}" if place else self.message


class InputError(ValueError):
    """The input cannot be used. `faults` lists everything that is wrong with it."""

    def __init__(self, faults: str | Fault | Iterable[Fault]) -> None:
        if isinstance(faults, str):
            faults = Fault(faults)
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return str(self.faults[0])
        lines = [f"  {fault}" for fault in self.faults[:_FAULTS_SHOWN]]
        if len(self.faults) > _FAULTS_SHOWN:
            lines.append(f"  and {len(self.faults) - _FAULTS_SHOWN} more")
        return "\n".join([f"{len(self.faults)} faults in the input:", *lines])


class EngineError(RuntimeError):
    """An engine cannot start, or a solver inside it broke down."""
