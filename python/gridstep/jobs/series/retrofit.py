"""Which stepwise units would save most energy if they could move continuously."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import Fault, InputError
from gridstep.grid.state import State
from gridstep.jobs.deciding import solve_instant
from gridstep.jobs.series.study import Setup
from gridstep.progress import doing

_COLUMNS = ("element", "index", "name", "curtailed_mwh", "saved_mwh", "standard_error_mwh")
_MOST_SOLVES = 1000
_MOST_SECONDS = 40.0
_FEWEST_STEPS = 4
_NO_GAP = 1e-6
_QUICK_SECONDS = 1.0
_SECONDS_PER_MODEL = 0.2
"""Each unit has a model of its own. This is about what building one takes on a small grid."""


@dataclass(frozen=True, eq=False)
class Retrofit:
    table: pd.DataFrame
    """A row for each stepwise unit, the largest saving first. The savings of several do not add up."""
    sampled_steps: tuple[int, ...]
    eligible_steps: int
    """The solved steps that cost more than their relaxation. No other solved step has anything to save."""
    note: str
    """How the figures were found, in a sentence."""


def draw(sizes: Floats, count: int, seed: int) -> tuple[Ints, Floats]:
    """A systematic sample with chances in proportion to the sizes: its positions, and their chances."""
    if count >= len(sizes):
        return np.arange(len(sizes)), np.ones(len(sizes))
    certain = np.zeros(len(sizes), bool)
    while True:
        chances = np.where(certain, 1.0, sizes * (count - certain.sum()) / sizes[~certain].sum())
        if (chances <= 1).all():
            break
        certain = chances >= 1
    # In order of size, so that the sample spreads over light and heavy congestion.
    order = np.argsort(sizes, kind="stable")
    marks = np.random.default_rng(seed).random() + np.arange(count)
    drawn = np.sort(order[np.searchsorted(np.cumsum(chances[order])[:-1], marks, side="right")])
    return drawn, chances[drawn]


def estimate(values: Floats, chances: Floats) -> tuple[float, float]:
    """The total over all steps (Horvitz and Thompson), and its standard error (Hájek's approximation)."""
    scaled, weights = values / chances, 1 - chances
    count = np.count_nonzero(weights)
    if count < 2:
        return float(scaled.sum()), np.nan if count else 0.0
    spread = weights @ (scaled - np.average(scaled, weights=weights)) ** 2
    return float(scaled.sum()), float(np.sqrt(spread * count / (count - 1)))


def _eligible(steps: pd.DataFrame) -> pd.DataFrame:
    """The steps that have anything to save, with their cost above the relaxation as `gap`."""
    steps = steps.assign(gap=steps["cost"] - steps["relaxed_cost"].fillna(0.0))
    return steps[(steps["status"] == "solved") & (steps["gap"] > _NO_GAP * steps["cost"].abs())]


def is_quick(steps: pd.DataFrame, controls: pd.DataFrame) -> bool:
    """Whether the stored timings promise the whole list within a second."""
    seconds, units = _eligible(steps)["seconds"], controls["steps_percent"].notna().sum()
    return bool(
        seconds.empty or units * (_SECONDS_PER_MODEL + seconds.median() * len(seconds)) <= _QUICK_SECONDS
    )


def _affordable(units: int, seconds: float) -> int:
    solves = min(_MOST_SOLVES, _MOST_SECONDS / max(seconds, 1e-6))
    return max(int(solves / units), _FEWEST_STEPS)


def _savings_mwh(setup: Setup, unit: int, steps: pd.DataFrame, states: list[State]) -> Floats:
    controls = list(setup.controls)
    controls[unit] = replace(controls[unit], steps_percent=None)
    grid = replace(setup, controls=tuple(controls)).grid()
    saved = np.zeros(len(steps))
    for at, (stored, state) in enumerate(zip(steps.itertuples(), states, strict=True)):
        result = solve_instant(grid, state, setup.options, check=False, remedies=False)
        # Otherwise the stored set points, which a continuous unit can follow too, remain the best known.
        if result.status == "solved" and result.cost < stored.cost * (1 - _NO_GAP):
            saved[at] = (stored.curtailed_mw - result.curtailed_mw) * stored.hours
    return saved


def find_retrofits(
    setup: Setup,
    steps: pd.DataFrame,
    setpoints: pd.DataFrame,
    state_of: Callable[[int], State],
    sample: int | None,
    seed: int,
) -> Retrofit:
    if sample is not None and not (isinstance(sample, Integral) and sample > 0):
        raise InputError(Fault(f"{sample!r} is not a number of steps", field="sample"))
    units = [at for at, row in enumerate(setup.controls) if row.steps_percent is not None]
    if not units:
        return Retrofit(pd.DataFrame(columns=list(_COLUMNS)), (), 0, "No unit moves in steps.")
    eligible = _eligible(steps)
    if sample is None:
        sample = _affordable(len(units), eligible["seconds"].median() if len(eligible) else 0.0)
    drawn, chances = draw(eligible["gap"].to_numpy(), sample, seed)
    chosen = eligible.iloc[drawn]
    states = [state_of(step) for step in chosen["step"]]

    energy = setpoints["curtailed_mw"] * setpoints["step"].map(steps.set_index("step")["hours"])
    curtailed_mwh = energy.groupby([setpoints["element"], setpoints["index"]]).sum()
    rows: list[tuple[object, ...]] = []
    with doing("Making the retrofit list") as activity:
        for unit in units:
            row, activity.detail = setup.controls[unit], f"{len(rows):,} of {len(units):,} units"
            saving = estimate(_savings_mwh(setup, unit, chosen, states), chances) if states else (0.0, 0.0)
            own_mwh = curtailed_mwh.get((row.element, row.index), 0.0)
            rows.append((row.element, row.index, row.name, own_mwh, *saving))
    table = pd.DataFrame(rows, columns=list(_COLUMNS))
    table = table.sort_values("saved_mwh", ascending=False, kind="stable", ignore_index=True)
    return Retrofit(
        table, tuple(chosen["step"].tolist()), len(eligible), _note(len(chosen), len(eligible), seed)
    )


def _note(sampled: int, eligible: int, seed: int) -> str:
    if not eligible:
        return "No solved step costs more than it would with continuous units."
    which = f"the {eligible:,} solved steps that cost more than they would with continuous units"
    if sampled == eligible:
        return f"All of {which} were optimised again with one unit continuous at a time."
    return (
        f"An estimate: {sampled:,} of {which} were optimised again with one unit continuous at a time. "
        f"They were drawn in proportion to that extra cost (seed {seed}) and scaled to the whole."
    )
