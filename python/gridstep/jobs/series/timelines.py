"""The time steps to solve, from the grid's own profiles or the user's."""

import warnings
from datetime import datetime
from numbers import Integral, Real

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import numbers
from gridstep.grid.internals import Net
from gridstep.grid.profiles import profiles_of
from gridstep.grid.regulators.objects import PROFILE, controllers_in, kind_of
from gridstep.io.tables.stamps import row_at
from gridstep.jobs.series.clock import Clock, read_clock, without_stamps
from gridstep.jobs.series.profile_table import ProfilesTable, are_row_numbers, read_profile_table
from gridstep.jobs.series.study import Key, Timeline

TimeSteps = range | slice | None


def _timeline(clock: Clock, values: Floats, columns: dict[Key, Ints], factors: dict[Key, Floats]) -> Timeline:
    steps = range(len(values))
    return Timeline(
        steps, clock.times, clock.utc_offsets_h, clock.step_hours, clock.spacing, values, columns, factors
    )


def _of_const_controls(net: Net) -> pd.DataFrame | None:
    """The profiles that the net's `ConstControl`s in service hold, as a table."""
    columns = {}
    for index, each, in_service in controllers_in(net):
        if in_service and kind_of(each) == PROFILE and (source := each.data_source) is not None:
            try:
                elements, names = np.ravel(each.element_index), np.ravel(np.array(each.profile_name, object))
                for element, name in zip(elements, np.broadcast_to(names, len(elements)), strict=True):
                    columns[f"{each.element} {element} {each.variable}"] = source.df[name] * each.scale_factor
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                message = f"its profiles cannot be read, as they must be columns of a DFData ({error!r})"
                raise InputError(Fault(message, element=f"controller {index}")) from error
    return pd.DataFrame(columns) if columns else None


def _of_grid(net: Net, step_minutes: float | None) -> tuple[Timeline, Clock]:
    if not net.get("profiles"):
        if (held := _of_const_controls(net)) is not None:
            return _of_table(net, held, step_minutes)
        raise InputError(
            "the grid has no profiles of its own, or was loaded with a time step; give a table of profiles"
        )
    profiles = profiles_of(net)
    stamps = profiles.times.tolist()
    if not any(stamps) or are_row_numbers(stamps):
        clock = without_stamps(len(stamps), step_minutes)
    else:
        clock = read_clock(stamps, range(len(stamps)), "net.profiles", step_minutes)
    return _timeline(clock, profiles.relative, profiles.columns, profiles.factors), clock


def _of_table(net: Net, source: ProfilesTable, step_minutes: float | None) -> tuple[Timeline, Clock]:
    table = read_profile_table(source, net, step_minutes)
    keys = sorted({(target.element, target.column) for target in table.targets})
    # Profile 0 is all ones, so an element without a column keeps the net's value.
    columns = {key: np.zeros(len(net[key[0]]), np.int64) for key in keys}
    factors = {key: numbers(net[key[0]], key[1]) for key in keys}
    order = sorted(range(len(table.targets)), key=table.targets.__getitem__)
    for profile, at in enumerate(order, 1):
        element, index, column, _ = table.targets[at]
        row = net[element].index.get_loc(index)
        columns[element, column][row], factors[element, column][row] = profile, 1.0
    values = np.column_stack([np.ones(len(table.values)), table.values[:, order]])
    return _timeline(table.clock, values, columns, factors), table.clock


def _constant_note(net: Net, timeline: Timeline) -> list[str]:
    counts = []
    for element in ("load", "sgen", "gen", "storage"):
        constant = timeline.columns.get((element, "p_mw"), np.zeros(len(net[element]))) == 0
        if constant.any():
            counts.append(f"{constant.sum()} of {len(constant)} {element} rows")
    return (
        [f"Without a profile, and so at the grid's p_mw throughout: {', '.join(counts)}."] if counts else []
    )


def _chosen(wanted: TimeSteps, timeline: Timeline) -> range:
    count = len(timeline.steps)
    if wanted is None:
        return range(count)
    if isinstance(wanted, slice):
        end = timeline.times[-1] + np.timedelta64(round(3600 * timeline.spacing[-1, 0]), "s")
        first, last = (
            row_at(timeline.times, at, "time_steps", timeline.utc_offsets_h, end)
            if isinstance(at, str | datetime)
            else at
            for at in (wanted.start, wanted.stop)
        )
        wanted = slice(first, last, wanted.step)
    if isinstance(wanted, range | slice) and wanted.step in (None, 1):
        start, stop = wanted.start or 0, count if wanted.stop is None else wanted.stop
        if isinstance(start, Integral) and isinstance(stop, Integral):
            if 0 <= int(start) < int(stop) <= count:
                return range(start, stop)
            message = (
                f"{start}:{stop} is empty or out of range; the profiles have 0:{count}, the end excluded"
            )
            raise InputError(Fault(message, field="time_steps"))
    raise InputError(
        Fault(f"must be consecutive rows, such as range(0, 96), not {wanted!r}", field="time_steps")
    )


def make_timeline(
    net: Net, profiles: ProfilesTable | None, time_steps: TimeSteps, step_minutes: float | None
) -> tuple[Timeline, list[str]]:
    """The chosen steps, and notes on how the profiles were read. Warns of gaps between the time stamps."""
    if step_minutes is not None and not (isinstance(step_minutes, Real) and 0 < step_minutes < np.inf):
        raise InputError(Fault(f"{step_minutes!r} is not a positive number", field="step_minutes"))
    timeline, clock = (
        _of_grid(net, step_minutes) if profiles is None else _of_table(net, profiles, step_minutes)
    )
    notes = [*clock.notes, *_constant_note(net, timeline)]
    if clock.gaps:
        notes.append(f"The profiles have gaps, which count for no energy: {'; '.join(clock.gaps)}.")
        warnings.warn(notes[-1], stacklevel=4)
    return timeline.part(_chosen(time_steps, timeline)), notes
