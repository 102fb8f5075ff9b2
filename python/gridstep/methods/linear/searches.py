"""The compiled search for the cheapest solutions of a linear model."""

import logging

import numpy as np

from gridstep.methods.linear.model import LinearModel, Proposals
from gridstep.methods.linear.simplex import Lp
from gridstep.methods.linear.tree import cheapest_combinations

_log = logging.getLogger(__name__)

_WORK = 3e8
"""Nodes times the square of the number of controls, which is about what a node costs."""


def tree_search(model: LinearModel, lp: Lp, cutoff: float, wanted: int) -> Proposals:
    node_limit = int(_WORK / (len(model.counts) + 20) ** 2)
    listed = model.problem.controls.price > 0
    z, values, nodes = cheapest_combinations(
        lp, model.levels, model.counts, listed, cutoff, wanted, node_limit
    )
    proven = nodes < node_limit
    _log.debug("tree search: %d nodes, %d of %d solutions", nodes, len(z), wanted)
    return Proposals(z[np.argsort(values, kind="stable")], proven and len(z) < wanted, proven)
