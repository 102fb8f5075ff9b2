"""The search for the cheapest solutions of a linear model."""

import logging
from typing import NamedTuple

import numpy as np

from gridstep.methods.linear.model import LinearModel
from gridstep.methods.linear.simplex import Lp
from gridstep.methods.linear.tree import cheapest_combinations
from gridstep.model.arrays import Floats

_log = logging.getLogger(__name__)

_WORK = 2e8
"""Nodes times the square of the number of controls, which is about what a node costs."""


class Proposals(NamedTuple):
    z: Floats
    """The most promising first."""
    complete: bool
    """Whether the model has no other solution below the cutoff."""
    large: bool
    """Whether the tree ran out of nodes."""


def list_cheapest(model: LinearModel, lp: Lp, cutoff: float, wanted: int) -> Proposals:
    """By the compiled tree, which on some dozens of controls has ended before HiGHS has started."""
    node_limit = int(_WORK / (len(model.counts) + 20) ** 2)
    variables = model.problem.variables
    listed = (variables.price > 0) | (variables.price_up > 0) | (not model.problem.objective.movement_only)
    z, values, nodes = cheapest_combinations(
        lp, model.levels, model.counts, listed, cutoff - model.frame.offset, wanted, node_limit
    )
    _log.debug("tree search: %d nodes, %d of %d solutions", nodes, len(z), wanted)
    large = nodes >= node_limit
    return Proposals(z[np.argsort(values, kind="stable")], not large and len(z) < wanted, large)


def with_highs(model: LinearModel, lp: Lp, cutoff: float, listed: Proposals) -> Proposals:
    """Put the MILP's optimum, by HiGHS, ahead of what the tree has listed."""
    from gridstep.methods.linear.highs import solve_milp  # most solves never need it

    z, ended = solve_milp(model, lp, cutoff - model.frame.offset)
    return Proposals(np.vstack([z, listed.z]), listed.complete or (ended and not len(z)), listed.large)
