"""What the power flows of all outages show at one setting."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gridstep.core.arrays import Bools, Floats, Ints

ADDED_PER_ROUND = 4
_TOLERANCES_PER_DARK_MW = 1e6


@dataclass(frozen=True)
class Screening:
    """Against the lasting limits, after any curative moves."""

    excess: Floats
    """Per outage, the largest excess in tolerances; infinite if its power flow diverges."""
    loading: Floats
    """Per outage, the highest loading in percent."""
    worst_outage: Ints
    worst_value: Floats
    worst_excess: Floats
    """These three are per watchlist entry: the outage that takes it furthest, and how far."""
    temporary: "Screening | None" = None
    """With curative controls: against the temporary limits, before they move."""
    unsupplied_mw: dict[int, float] = field(default_factory=dict)
    """With `resupply`, by outage: the dark load that switching could reach. It is part of the excess."""

    @classmethod
    def blank(cls, outages: int, entries: int, temporary: "Screening | None" = None) -> Self:
        per_outage, nothing = np.full((2, outages), np.nan), np.full((2, entries), -np.inf)
        return cls(
            per_outage[0], per_outage[1], np.zeros(entries, np.int64), nothing[0], nothing[1], temporary
        )

    def record(self, outages: range, values: Floats, excess: Floats, is_loading: Bools) -> None:
        """Both arrays are [outage, entry], with NaN for a dead entry, and everywhere for a diverged flow."""
        excess, entries = np.nan_to_num(excess, nan=-np.inf), np.arange(values.shape[1])
        self.excess[outages] = np.where(np.isnan(values).all(axis=1), np.inf, excess.max(axis=1))
        self.loading[outages] = np.fmax.reduce(values[:, is_loading], axis=1, initial=np.nan)
        worst = excess.argmax(axis=0)
        worse = excess[worst, entries] > self.worst_excess
        self.worst_outage[worse] = outages.start + worst[worse]
        self.worst_value[worse] = values[worst, entries][worse]
        self.worst_excess[worse] = excess[worst, entries][worse]

    def record_unsupplied(self, outage: int, load_mw: float) -> None:
        if load_mw:
            self.unsupplied_mw[outage] = load_mw
            self.excess[outage] = max(self.excess[outage], 2 + _TOLERANCES_PER_DARK_MW * load_mw)

    @property
    def preventive(self) -> "Screening":
        """The stage that the preventive set points alone must get through."""
        return self.temporary or self

    @property
    def stages(self) -> list["Screening"]:
        return [self, self.temporary] if self.temporary else [self]

    @property
    def secure(self) -> Bools:
        """Per outage, whether every stage keeps its limits."""
        return (self.excess <= 1) & (self.preventive.excess <= 1)

    def most_violating(self, known: Collection[int]) -> list[int]:
        """A few new outages that diverge or are the worst for some limit. The rest often clear with them."""
        worst = {
            *self.worst_outage[self.worst_excess > 1].tolist(),
            *np.flatnonzero(np.isinf(self.excess)).tolist(),
        }
        return sorted(worst - set(known), key=lambda outage: (-self.excess[outage], outage))[:ADDED_PER_ROUND]
