"""The largest plant that loses at most a share of its energy, from the room in each time step."""

from collections.abc import Callable

import numpy as np

from gridstep.core.arrays import Floats
from gridstep.jobs.hosting.ranges import UNLIMITED_MW


def largest_plant(room_mw: Floats, shape: Floats, allowed: float) -> Floats:
    """For [step, site] and the output per MW in each of those steps. `allowed` is the loss per MW of size.

    A size S loses Σ max(0, S · shape − room), which is the greatest of those sums over the steps with the
    least room / shape. Each such sum bounds S.
    """
    order = np.argsort(room_mw / shape[:, None], axis=0)
    kept, offered = np.take_along_axis(room_mw, order, axis=0).cumsum(axis=0), shape[order].cumsum(axis=0)
    bounds = np.divide(kept, offered - allowed, out=np.full(kept.shape, np.inf), where=offered > allowed)
    sizes: Floats = bounds.min(axis=0)
    return sizes


def room_over_time(
    room_at: Callable[[int, Floats], Floats], shape: Floats, share: float, most: Floats
) -> Floats:
    """[step, site]: the room, which is infinite where it is more than a plant of up to `most` needs.

    `room_at(step, most_mw)` need look no further than `most_mw`. The steps of most output come first, so
    that the sizes are soon nearly known and one power flow shows that a later step has room enough.
    """
    room, sizes = np.full((len(shape), len(most)), np.inf), most
    steps = np.argsort(-shape, kind="stable")[: np.count_nonzero(shape)]
    for count, step in enumerate(steps.tolist(), 1):
        most_mw = np.minimum(sizes * shape[step], UNLIMITED_MW)
        found = room_at(step, most_mw)
        room[step] = np.where(found < most_mw, found, np.inf)
        if count & (count - 1) == 0:
            sizes = largest_plant(room[steps[:count]], shape[steps[:count]], share * shape.sum())
            sizes = np.minimum(sizes, most)
    return room
