"""The members of an ensemble: other forecasts that the user gives, or drawn around the central one."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import numbers
from gridstep.grid.controls.rows import SWITCHES, UNITS, ControlRow
from gridstep.grid.internals import Net
from gridstep.grid.state import INJECTED, POSITION_COLUMN
from gridstep.jobs.plan.ensemble import takes_a_cap
from gridstep.jobs.series.profile_table import ProfilesTable
from gridstep.jobs.series.study import Ensemble, Key, Timeline
from gridstep.jobs.series.timelines import make_timeline

MOST_VALUES = 100_000_000
DRAWING = {"members": 200, "seed": 0, "time_correlation": 0.95, "unit_correlation": 0.7}
_DRAWN = ("sgen", "gen", "load")
_SHOWN = 4
_POSITIONS = POSITION_COLUMN | SWITCHES


def may_break(risk: float, count: int) -> int:
    return math.floor(risk * count + 1e-9)


def _check_size(members: int, steps: int, cells: int, field: str) -> None:
    if members * steps * cells > MOST_VALUES:
        message = (
            f"{members:,} members of {steps:,} steps and {cells:,} profiles exceed {MOST_VALUES:,} values"
        )
        raise InputError(Fault(message, field=field))


def _with_members(
    net: Net, central: Timeline, cells: dict[Key, Ints], values: Floats, *, planning: bool = True
) -> Timeline:
    """Cells in which no member differs are dropped, but for positions that overrule a plan's commands."""
    new = [key for key in cells if key not in central.columns]
    ones = central.values.shape[1]
    central = replace(
        central,
        values=np.column_stack([central.values, np.ones(len(central.steps))]) if new else central.values,
        columns=central.columns | {key: np.full(len(net[key[0]]), ones) for key in new},
        factors=central.factors | {key: numbers(net[key[0]], key[1]) for key in new},
    )
    own = np.hstack(
        [values[:, 0, :0], *(central.column(key, central.steps)[:, rows] for key, rows in cells.items())]
    )
    differs = (values != own[:, None]).any(axis=(0, 1))
    is_position = [
        _POSITIONS.get(element) == column for (element, column), rows in cells.items() for _ in rows
    ]
    differs |= np.array(is_position, bool) & (not planning)
    parts = np.split(differs, np.cumsum([len(rows) for rows in cells.values()]))
    kept = {key: rows[part] for (key, rows), part in zip(cells.items(), parts, strict=False) if part.any()}
    return replace(central, ensemble=Ensemble(kept, values if differs.all() else values[:, :, differs]))


def _rows_for(member: Timeline, central: Timeline) -> range | str:
    """Those of a member that stand for the central steps, or else why there are none."""
    count = len(central.steps)
    if member.is_dated and central.is_dated:
        own, wanted = member.times_beside(central), central.times_beside(member)
        for first in np.flatnonzero(own == wanted[0]).tolist():
            if np.array_equal(own[first : first + count], wanted):
                return range(first, first + count)
        first, last = (pd.Timestamp(time) for time in central.times[[0, -1]])
        return f"its time stamps do not hold the {count} steps from {first} to {last}"
    if len(member.steps) == count:
        return member.steps
    if central.steps.start and len(member.steps) >= central.steps.stop:
        return central.steps
    return f"it has {len(member.steps)} time steps, and the series has {count}"


def _cells_of(timeline: Timeline) -> set[tuple[str, str, int]]:
    return {(*key, row) for key, own in timeline.columns.items() for row in np.flatnonzero(own).tolist()}


def _other_columns(
    net: Net, own: set[tuple[str, str, int]], wanted: set[tuple[str, str, int]]
) -> Iterator[str]:
    for verb, cells in (("lacks", wanted - own), ("has a column too many:", own - wanted)):
        if named := [
            f"{element} {net[element].index[row]} {column}" for element, column, row in sorted(cells)
        ]:
            yield f"it {verb} {', '.join(named[:_SHOWN])}{', ...' * (len(named) > _SHOWN)}"


def with_given_members(
    net: Net, central: Timeline, sources: Sequence[ProfilesTable], field: str, *, same_columns: bool
) -> Timeline:
    """All have the same columns: with `same_columns` the central forecast's. Others keep its values."""
    if (
        isinstance(sources, str | os.PathLike | pd.DataFrame)
        or not isinstance(sources, Sequence)
        or not sources
    ):
        raise InputError(
            Fault("must be a list of tables or files of profiles, one for each member", field=field)
        )
    wanted, cells = _cells_of(central) if same_columns else None, dict[Key, Ints]()
    values, faults = np.zeros((len(central.steps), len(sources), 0)), []
    for at, source in enumerate(sources):
        label = f"member {at}" + (f" ({source})" if isinstance(source, str | os.PathLike) else "")
        try:
            member = make_timeline(net, source, None, None)[0]
        except InputError as error:
            raise InputError(replace(f, message=f"{f.message} (in {label})") for f in error.faults) from error
        given, rows = _cells_of(member), _rows_for(member, central)
        wanted = wanted or given
        reasons = [*[rows] * isinstance(rows, str), *_other_columns(net, given, wanted)]
        faults += [Fault(f"{label} does not match: {reason}", field=field) for reason in reasons]
        if not faults and isinstance(rows, range):
            if not at:
                _check_size(len(sources), len(rows), len(wanted), field)
                cells = {key: np.flatnonzero(own) for key, own in member.columns.items()}
                values = np.empty((len(rows), len(sources), len(wanted)))
            values[:, at] = np.hstack([member.column(key, rows)[:, own] for key, own in cells.items()])
    if faults:
        raise InputError(faults)
    return _with_members(net, central, cells, values, planning=field == "ensemble")


def checked_errors(given: Any) -> dict[str, float]:
    """`forecast_error` with every default."""
    if not isinstance(given, Mapping) or not given.keys() & _DRAWN:
        message = 'must give a percentage for sgen, gen or load, such as {"sgen": 10, "load": 3}'
        raise InputError(Fault(message, field="forecast_error"))
    faults = []
    for name, value in given.items():
        least, most = (
            int(name == "members"),
            1 if str(name).endswith("correlation") else 100 if name in _DRAWN else np.inf,
        )
        if name not in (*_DRAWN, *DRAWING):
            faults.append(f"{name!r} is none of {', '.join((*_DRAWN, *DRAWING))}")
        elif not (isinstance(value, Real) and least <= float(value) <= most and math.isfinite(value)):
            faults.append(f"{name} must be a number from {least} to {most}, not {value!r}")
        elif most == np.inf and value % 1:
            faults.append(f"{name} must be a whole number, not {value!r}")
    if faults:
        raise InputError(Fault(fault, field="forecast_error") for fault in faults)
    return {name: float(value) for name, value in sorted((DRAWING | dict(given)).items())}


def _errors(
    rng: np.random.Generator, hours: Floats, shape: tuple[int, int], errors: Mapping[str, float]
) -> Floats:
    """[step, member, unit], of variance 1: a first-order autoregression, of which all units share a part."""
    shared, found = errors["unit_correlation"], np.empty((len(hours), *shape))
    for step, kept in enumerate(errors["time_correlation"] ** hours):
        new = np.sqrt(shared) * rng.normal(size=(shape[0], 1)) + np.sqrt(1 - shared) * rng.normal(size=shape)
        found[step] = kept * found[step - 1] + np.sqrt(1 - kept**2) * new if step else new
    return found


def with_drawn_members(
    net: Net,
    central: Timeline,
    rows: Sequence[ControlRow],
    errors: Mapping[str, float],
    *,
    fresh: bool = False,
) -> Timeline:
    """A unit with a profile errs between 0 and its rating, at its power factor. `fresh` draws anew."""
    rng, count = np.random.default_rng([int(errors["seed"]), fresh]), int(errors["members"])
    cells, values, controls = dict[Key, Ints](), [], {(row.element, row.index): row for row in rows}
    for element in (element for element in _DRAWN if errors.get(element)):
        own = [controls.get((element, index)) for index in net[element].index.tolist()]
        has_profile = central.columns.get((element, "p_mw"), np.zeros(len(own))) != 0
        if not len(at := np.flatnonzero(has_profile & [row is None or takes_a_cap(row) for row in own])):
            raise InputError(
                Fault(f"no {element} has a profile of its power that could err", field="forecast_error")
            )
        _check_size(count, len(central.steps), 2 * len(at) + sum(map(len, cells.values())), "forecast_error")
        p_mw, table = central.column((element, "p_mw"), central.steps)[:, None, at], net[element].iloc[at]
        rated = [
            [(own[i] or ControlRow(element, 0)).rated_mw for i in at],
            *(numbers(table, c) for c in ("sn_mva", "max_p_mw")),
        ]
        peak_mw = np.maximum(np.abs(p_mw).max(axis=(0, 1)), np.abs(numbers(table, "p_mw")))
        rated_mw = pd.DataFrame([*rated, peak_mw], dtype=float).bfill().to_numpy()[0]
        drawn = _errors(rng, central.spacing[:, 1] / central.step_hours, (count, len(at)), errors)
        drawn = np.clip(
            p_mw + errors[element] / 100 * rated_mw * drawn, np.minimum(p_mw, 0), np.maximum(p_mw, rated_mw)
        )
        cells[element, "p_mw"] = at
        values.append(drawn)
        if (element, "q_mvar") in central.columns:
            cells[element, "q_mvar"], q_mvar = (
                at,
                central.column((element, "q_mvar"), central.steps)[:, None, at],
            )
            values.append(q_mvar * np.divide(drawn, p_mw, out=np.ones(drawn.shape), where=p_mw != 0))
    return _with_members(
        net, central, cells, np.concatenate([np.zeros((len(central.steps), count, 0)), *values], axis=2)
    )


def check_plannable(net: Net, timeline: Timeline, rows: Sequence[ControlRow]) -> None:
    """One command list must mean the same in every member."""
    fixed, faults = (
        {(row.element, row.index) for row in rows if row.element in UNITS and not takes_a_cap(row)},
        [],
    )
    for (element, column), own in timeline.ensemble.cells.items() if timeline.ensemble else ():
        for index in net[element].index[own].tolist():
            if column not in INJECTED or column == "scaling":
                message = (
                    "differs between the members, which may differ in powers and voltage set points only"
                )
            elif (element, index) in fixed and column == "p_mw":
                message = "must not differ between members, as it is a storage, or has a price_up or a ramp"
            else:
                continue
            faults.append(Fault(message, element=f"{element} {index}", field=column))
    if faults:
        raise InputError(faults)
