"""The lower bound for a formulation, with what the user should know about it."""

import time
from typing import NamedTuple

import numpy as np

from gridstep.core.formulation import Formulation
from gridstep.core.network import FROM_CURRENT
from gridstep.optimise.bounds.box import Empty
from gridstep.optimise.bounds.devices import Snapshot
from gridstep.optimise.bounds.lifting import Refused, lift
from gridstep.optimise.bounds.search import Search
from gridstep.optimise.bounds.tightening import Tightener
from gridstep.progress import doing

DEFAULT_SECONDS = 60.0
"""Without a time limit. The search could otherwise go on for ever."""


class Proof(NamedTuple):
    lower_bound: float | None
    notes: tuple[str, ...] = ()


def prove(case: Snapshot, budget: float, gap: float, deadline: float) -> tuple[float, bool]:
    """A bound of at most `budget`, and whether the search ran to its end.

    The bound is valid for any budget. The nearer that is to the optimum, the shorter the search.
    """
    try:
        search = Search(Tightener(lift(case), budget, deadline), gap)
    except Empty:
        return budget, True
    return search.run(), search.complete


def _left_out(formulation: Formulation) -> tuple[str, ...]:
    network = formulation.network
    parts = ["the balance"] * (formulation.couplings is not None)
    kinds = network.meters[np.isfinite([network.reading_min, network.reading_max]).any(axis=0), 0]
    if (kinds < FROM_CURRENT).any():
        parts.append("the limits on angles and on the power of slacks")
    if (kinds >= FROM_CURRENT).any():
        parts.append("the ratings of transformer switches")
    if not parts:
        return ()
    return (f"The lower bound leaves out {' and '.join(parts)}. It is valid, but may be far too low.",)


@doing("Proving the lower bound")
def lower_bound(formulation: Formulation, cost: float | None, gap: float, deadline: float) -> Proof:
    """`cost` is that of set points which clear the grid, if any are known.

    The formulation need hold only the outages that matter: to leave out the rest is a relaxation.
    """
    variables = formulation.variables
    if formulation.reading_costs is not None:
        unknown = "a price on losses" if variables.costs is None else "generator costs"
        return Proof(None, (f"There is no lower bound: its relaxation cannot state {unknown}.",))
    if formulation.network.is_regulated or formulation.wiring.regulators:
        unknown = "controllers" if formulation.wiring.regulators else "enforce_q_lims or distributed_slack"
        return Proof(None, (f"There is no lower bound: its relaxation cannot state {unknown}.",))
    down, up = variables.present - variables.candidates.lower, variables.candidates.upper - variables.present
    dearest = float(np.maximum(down * variables.price, up * variables.price_up).clip(0).sum())
    budget = 2 * dearest + 1 if cost is None else cost
    if budget == 0:
        return Proof(0.0)
    if deadline == np.inf:
        deadline = time.monotonic() + DEFAULT_SECONDS
    try:
        bound, complete = prove(Snapshot.of(formulation), budget, gap, deadline)
    except Refused as reason:
        return Proof(None, (f"There is no lower bound: {reason}.",))
    if cost is None and bound > dearest + 0.5:
        return Proof(None, ("It is proven that no set points of these controls clear the grid.",))
    early = "The search for a lower bound stopped early. The bound is valid, but a higher one may be too."
    return Proof(float(bound), _left_out(formulation) + (() if complete else (early,)))
