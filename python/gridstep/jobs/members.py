"""The verdict on one time step in each member of an ensemble, by the engine's power flows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.core.network import OperatingPoint
from gridstep.grid.regulators.places import Settled
from gridstep.grid.state import State
from gridstep.jobs.instant.cases import Cases
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.optimise.options import Options


class Verdicts(NamedTuple):
    clear: Bools
    quantities: Floats
    """Of the intact grid."""
    values: Floats
    excess: Floats
    limits: Floats
    outages: Ints
    """These four are [member, watchlist entry], in each entry's worst stage; -1 is the intact grid."""


def member_of(states: State, member: int) -> State:
    return {key: values[member] if values.ndim > 1 else values for key, values in states.items()}


def with_starts(settled: Settled, states: State, starts: Floats) -> State:
    """Each member with its own regulator positions."""
    written = [
        settled.written(member_of(states, at), one) for at, one in enumerate(starts if len(settled) else ())
    ]
    return {**states, **{key: np.array([one[key] for one in written]) for key in settled.columns}}


def ends_of(model: GridModel, states: State, quantities: Floats) -> Floats:
    """Where each member's power flow leaves the regulators."""
    return np.array([model.left_by(member_of(states, at), own) for at, own in enumerate(quantities)])


def points_of(model: GridModel, states: State, count: int) -> OperatingPoint:
    """A batch, even if no member differs."""
    return in_a_batch(model.point(states), count)


def in_a_batch(point: OperatingPoint, count: int) -> OperatingPoint:
    return OperatingPoint._make(np.broadcast_to(part, (count, part.shape[-1])).copy() for part in point)


def cases_of(optimiser: Optimiser, state: State, options: Options) -> Cases:
    """With the state's injections in the engine."""
    options, intact = replace(options, relaxation="auto", method="auto"), optimiser.model.formulation(state)
    optimiser.pose(intact)
    return optimiser.cases(intact, state, options, least_moves=False)


def judge_members(optimiser: Optimiser, states: State, settings: Floats, options: Options) -> Verdicts:
    """`settings` has the controls of each member. Their curative moves may differ."""
    model, watchlist = optimiser.model, optimiser.model.watchlist
    points = points_of(model, states, len(settings))
    optimiser.engine.load(points.at(0))
    values = watchlist.values(quantities := optimiser.engine.power_flows(settings, points))
    excess = watchlist.excess(values)
    clear, outages = np.asarray((excess <= 1).all(axis=1)), np.full(values.shape, -1)
    for member in (
        np.flatnonzero(~np.isnan(quantities[:, 0])).tolist() if len(optimiser.contingencies) else ()
    ):
        state = member_of(states, member)
        if optimiser.contingencies.curative:
            screening = cases_of(optimiser, state, options).flows(settings[member]).screening
        else:
            optimiser.engine.load(points.at(member))
            screening = optimiser.contingencies.screen(optimiser.engine, settings[member], state)
        clear[member] &= screening.secure.all()
        for stage in screening.stages:
            worse = stage.worst_excess > excess[member]
            values[member, worse], excess[member, worse] = stage.worst_value[worse], stage.worst_excess[worse]
            outages[member, worse] = stage.worst_outage[worse]
    is_upper = ~(watchlist.upper - values > values - watchlist.lower)
    limits = (
        values - np.where(is_upper, 1, -1) * np.where(np.isinf(excess), np.nan, excess) * watchlist.tolerance
    )
    return Verdicts(clear, quantities, values, excess, limits, outages)
