"""The topologies among which a plan chooses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Bools
from gridstep.errors import InputError
from gridstep.grid.state import State
from gridstep.jobs.topologies import Topologies
from gridstep.optimise.options import Options

_FEW = 32
"""If a grid has no more topologies than this, a plan has them all."""


class Shortlist(NamedTuple):
    topologies: Bools
    """[topology, switch]. The first is the one before the plan."""
    barred: Bools
    """[step, topology]"""


def shortlist(grid: Topologies, states: Sequence[State], alone: Bools, options: Options) -> Shortlist:
    """The net's own topology, the one in force, those that the steps take `alone`, and all if they are few.

    In each step a topology must supply what the net's own does, and keep its reserve.
    """
    switches, uncapped = grid.switches, replace(options, max_switchings=None)
    if not switches:
        return Shortlist(np.zeros((1, 0), bool), np.zeros((len(states), 1), bool))
    as_given = [switches.switched(state, switches.present) for state in states]
    keys = [grid.of(state) for state in as_given]
    spaces = {
        key: grid.space(state, uncapped) for key, state in dict(zip(keys, as_given, strict=True)).items()
    }
    every = [few for space in spaces.values() if (few := space.everything(_FEW)) is not None]
    listed = np.vstack([switches.topology(states[0]), switches.present, alone, *every])
    listed = listed[np.sort(np.unique(listed, axis=0, return_index=True)[1])]
    barred = {key: ~space.admits(listed) for key, space in spaces.items()}
    for key, state in dict(zip(keys, as_given, strict=True)).items():
        barred[key][:] = [
            bad or not _has_same_units(grid, state, one) for one, bad in zip(listed, barred[key], strict=True)
        ]
    return Shortlist(listed, np.array([barred[key] for key in keys]))


def _has_same_units(grid: Topologies, state: State, topology: Bools) -> bool:
    """One set of variables must serve all topologies, so none may bring a dead control to life."""
    try:
        model = grid.model(grid.switches.switched(state, topology))
    except InputError:  # such as a coupler that joins generators with different voltages
        return False
    return np.array_equal(model.unit_signs(state) != 0, grid.model(state).unit_signs(state) != 0)
