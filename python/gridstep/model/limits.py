"""The limits on a network's quantities, on one scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridstep.model.arrays import Bools, Floats
from gridstep.model.network import Network

VM_TOLERANCE_PU = 1e-6
LOADING_TOLERANCE_PERCENT = 1e-3

VM_WEIGHT = LOADING_TOLERANCE_PERCENT / 100 / VM_TOLERANCE_PU
"""An *excess* counts 0.01 pu of voltage like 10 points of loading, which makes the two tolerances one."""

TOLERANCE = 0.9 * LOADING_TOLERANCE_PERCENT / 100
"""The excess that methods accept. It leaves room for the difference between two power flows."""


@dataclass(frozen=True, eq=False)
class Limits:
    lower: Floats
    upper: Floats
    weight: Floats
    is_voltage: Bools
    unit: Floats
    """What 1 of each quantity is in volts or kVA."""

    @classmethod
    def of(cls, network: Network) -> Self:
        ends = 2 * network.branch_count
        is_voltage = np.arange(network.bus_count + ends) < network.bus_count
        return cls(
            lower=np.concatenate([network.vm_min, np.full(ends, -np.inf)]),
            upper=np.concatenate([network.vm_max, network.max_loading.T.ravel()]),
            weight=np.where(is_voltage, VM_WEIGHT, 1.0),
            is_voltage=is_voltage,
            unit=1e3 * np.concatenate([network.base_kv, network.base_mva * network.rating.T.ravel()]),
        )

    def excess(self, quantities: Floats) -> Floats:
        """How far each quantity is past its nearer limit; negative within them, NaN for a diverged flow."""
        return np.maximum(quantities - self.upper, self.lower - quantities) * self.weight

    def violation(self, quantities: Floats) -> Floats:
        """The summed excess: 0 if every limit holds within the tolerance, infinite for a diverged flow."""
        excess = np.maximum(self.excess(quantities), 0.0)
        worst = excess.max(axis=-1)
        return np.where(worst <= TOLERANCE, 0.0, np.where(np.isnan(worst), np.inf, excess.sum(axis=-1)))
