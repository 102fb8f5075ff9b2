"""Everything that decides the results of a series."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gridstep.core.arrays import Floats, Ints
from gridstep.grid.controls.rows import ControlRow
from gridstep.grid.internals import Net
from gridstep.jobs.topologies import Modelling, Topologies
from gridstep.optimise.options import Options

Key = tuple[str, str]
"""An element table and one of its columns."""


class Ensemble(NamedTuple):
    """Where other forecasts differ from a timeline's own."""

    cells: dict[Key, Ints]
    """The rows of each column, which is one of the timeline's."""
    values: Floats
    """[step, member, cell]"""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Consecutive time steps. Element `i` has the value `values[row, columns[key][i]] * factors[key][i]`."""

    steps: range
    """The row numbers in the whole of the profiles."""
    times: NDArray[np.datetime64]
    """What the source's clock shows, or NaT."""
    utc_offsets_h: Floats
    """NaN where the source does not say."""
    step_hours: float
    """The usual length of a step."""
    spacing: Floats
    """[row, 2], in hours: the step's length, and the time since the step before it began."""
    values: Floats
    columns: dict[Key, Ints]
    factors: dict[Key, Floats]
    ensemble: Ensemble | None = None

    def part(self, steps: range) -> Self:
        rows = slice(steps.start - self.steps.start, steps.stop - self.steps.start)
        times, offsets, values = self.times[rows], self.utc_offsets_h[rows], self.values[rows]
        ensemble = self.ensemble and self.ensemble._replace(values=self.ensemble.values[rows])
        return replace(
            self,
            ensemble=ensemble,
            steps=steps,
            times=times,
            utc_offsets_h=offsets,
            spacing=self.spacing[rows],
            values=values,
        )

    def injections(self, steps: int | range) -> dict[Key, Floats]:
        """The part of a `State` that the profiles give, for one step or as a batch."""
        return {key: self.column(key, steps) for key in self.columns}

    def column(self, key: Key, steps: int | range) -> Floats:
        rows = np.asarray(steps, np.int64)[..., None] - self.steps.start
        return self.values[rows, self.columns[key]] * self.factors[key]

    @property
    def member_count(self) -> int:
        return self.ensemble.values.shape[1] if self.ensemble else 0

    def members(self, step: int, others: Mapping[Key, Floats]) -> dict[Key, Floats]:
        """The columns in which they differ, as a batch. Their other cells are as in `others`."""
        found: dict[Key, Floats] = {}
        if self.ensemble:
            values = self.ensemble.values[step - self.steps.start]
            for key, rows in self.ensemble.cells.items():
                found[key] = np.tile(others.get(key, self.column(key, step)).astype(float), (len(values), 1))
                found[key][:, rows], values = values[:, : len(rows)], values[:, len(rows) :]
        return found

    @property
    def is_dated(self) -> bool:
        return not np.isnat(self.times).any()

    def times_beside(self, other: "Timeline") -> NDArray[np.datetime64]:
        """In UTC if both know their offsets, and else as the clock shows."""
        offsets = self.utc_offsets_h * (0.0 if np.isnan(other.utc_offsets_h).all() else 3600)
        return np.asarray(self.times - np.nan_to_num(offsets).astype("m8[s]"))

    def hours(self, step: int) -> float:
        return float(self.spacing[step - self.steps.start, 0])

    def day(self, step: int) -> int:
        """A number for the step's calendar day. Without time stamps, step 0 begins the first."""
        time = self.times[step - self.steps.start]
        return int(
            (step * self.step_hours + 1e-9) // 24 if np.isnat(time) else time.astype("M8[D]").astype(int)
        )


@dataclass(frozen=True, eq=False)
class Setup:
    """What is the same in every step. A new field needs a default, which older folders are taken to have."""

    net: Net
    controls: tuple[ControlRow, ...]
    options: Options
    engine: str
    contingencies: list[Any] | None
    outage_limits: dict[str, float] | None
    apparent_power: bool
    check: str
    chunk_steps: int
    horizon: int | None = None
    has_regulators: bool = False
    risk: float = 0.0
    members: int = 0
    forecast_error: dict[str, float] | None = None
    """With every default filled in, if the members were drawn."""

    @property
    def in_order(self) -> bool:
        """Whether each chunk starts from the one before it."""
        return self.horizon is not None or self.has_regulators

    @property
    def modelling(self) -> Modelling:
        return Modelling(self.engine, self.contingencies, self.outage_limits, self.apparent_power)

    def grid(self) -> Topologies:
        return Topologies(self.net, self.controls, self.modelling)

    def settings(self) -> dict[str, Any]:
        """All but the net and the controls, as plain values."""
        others = [f.name for f in fields(self) if f.name not in ("net", "controls", "options")]
        return vars(self.options) | {name: getattr(self, name) for name in others}


def default_settings() -> dict[str, Any]:
    """What a folder was solved with where it does not say, because the setting came later."""
    return {f.name: f.default for f in (*fields(Options), *fields(Setup)) if f.default is not MISSING}


@dataclass(frozen=True, eq=False)
class Study:
    setup: Setup
    timeline: Timeline
    title: str = ""
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    earlier: dict[str, Any] | None = None
    """What the plan that this one follows had in store for the same time."""


def chunks_of(steps: range, chunk_steps: int) -> list[range]:
    return [steps[first : first + chunk_steps] for first in range(0, len(steps), chunk_steps)]
