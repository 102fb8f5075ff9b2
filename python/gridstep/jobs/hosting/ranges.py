"""The sizes at which a plant keeps every limit, by root finding for all sites at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from gridstep.core.arrays import Floats, Ints
from gridstep.core.limits import TOLERANCE

Excess = Callable[[Floats, Ints], Floats]
"""The worst excess of any limit, with a plant of each size alone at each site."""

UNLIMITED_MW = 1e5
"""A bus that takes this much has no limit."""
GROWTH = 4
_PRECISION = 1e-7
_PROBE = 1e-3
"""The share of a size over which a slope is taken."""
_NOISE = 1e-9
"""Of an excess, as the power flow's tolerance leaves it."""


def _clearing_size(excess: Excess, before: float, first_mw: float, most_mw: Floats) -> Floats:
    """Some size that clears a congested grid, or NaN. The worst excess is taken to have one minimum."""
    found, low, high = np.full(len(most_mw), np.nan), np.zeros(len(most_mw)), most_mw.copy()
    size, sites = np.minimum(first_mw, most_mw), np.flatnonzero(most_mw > 0)
    sites = sites[excess(_PROBE * size[sites], sites) < before - _NOISE]
    while len(sites):
        here = excess(mw := size[sites], sites)
        falls = excess(mw * (1 + _PROBE), sites) < here - _NOISE
        found[sites[here <= 0]], low[sites[falls]], high[sites[~falls]] = mw[here <= 0], mw[falls], mw[~falls]
        size = np.minimum((low + high) / 2, GROWTH * size)
        sites = sites[(here > 0) & (high - low > _PROBE**2 * np.maximum(high, first_mw))[sites]]
    return found


def _edge(excess: Excess, sites: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest size that keeps the limits, of those that bracket the root."""
    tolerances = {"xrtol": _PRECISION, "xatol": _PRECISION**2}
    root = find_root(excess, (low, high), args=(sites,), tolerances=tolerances)
    kept = np.where(np.array(root.f_bracket) <= 0, root.bracket, np.nan)
    return np.fmin.reduce(kept), np.fmax.reduce(kept)


def clearing_range(worst: Excess, first_mw: float, most_mw: Floats) -> tuple[Floats, Floats]:
    """For each site, the least and the greatest size up to `most_mw`; NaN where none keeps the limits."""
    least, before = np.zeros(len(most_mw)), float(worst(np.zeros(1), np.zeros(1, np.int64))[0])
    level = _NOISE + (max(before, 0.0) if before <= TOLERANCE else 0.0)

    def excess(mw: Floats, sites: Ints) -> Floats:
        return worst(mw, sites) - level

    low = least.copy()
    if before > TOLERANCE:
        low = _clearing_size(excess, before - level, first_mw, most_mw)
        least[np.isnan(low)] = np.nan
        if len(sites := np.flatnonzero(low > 0)):
            least[sites] = _edge(excess, sites, least[sites], low[sites])[0]
    high = np.where(most_mw < UNLIMITED_MW, most_mw, np.minimum(np.maximum(GROWTH * low, first_mw), most_mw))
    growing = np.flatnonzero(low < high)
    while len(growing := growing[excess(high[growing], growing) <= 0]):
        low[growing], high[growing] = high[growing], np.minimum(GROWTH * high[growing], most_mw[growing])
        growing = growing[low[growing] < high[growing]]
    if len(sites := np.flatnonzero(low < high)):
        low[sites] = np.fmax(_edge(excess, sites, low[sites], high[sites])[1], low[sites])
    return least, low


def just_beyond(mw: Floats) -> Floats:
    """A size at which the limit that ends the room shows."""
    return mw * (1 + 1e-5) + 1e-6


def before_first_break(
    judged: Callable[[Floats, Ints], tuple[Floats, Floats]], least: Floats, most: Floats
) -> Floats:
    """A voltage peaks just before a regulator steps, so a plant may break a limit on its way up to `most`.

    `judged` gives the worst excess, and a number that names the regulators' positions. Each stretch of
    equal positions is followed to its end by bisection.
    """
    low, most, sites = least.copy(), most.copy(), np.flatnonzero(least < most)
    while len(sites):
        regime, high = judged(low[sites], sites)[1], most[sites]
        changes = judged(high, sites)[1] != regime
        sites, regime, high = sites[changes], regime[changes], high[changes]
        while (high - low[sites] > _PRECISION * (high + _PROBE)).any():
            excess, reached = judged(middle := (low[sites] + high) / 2, sites)
            same = (reached == regime) & (excess <= _NOISE)
            low[sites], high = np.where(same, middle, low[sites]), np.where(same, high, middle)
        breaks = judged(high, sites)[0] > _NOISE
        most[sites[breaks]], low[sites] = low[sites[breaks]], high
        sites = sites[~breaks]
    return most
