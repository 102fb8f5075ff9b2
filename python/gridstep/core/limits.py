"""The limits on a network's quantities, on one scale."""

from dataclasses import dataclass
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from gridstep.core.arrays import Bools, Floats
from gridstep.core.network import ANGLE, FROM_CURRENT, Network

VM_TOLERANCE_PU = 1e-6
LOADING_TOLERANCE_PERCENT = 1e-3

VM_WEIGHT = LOADING_TOLERANCE_PERCENT / 100 / VM_TOLERANCE_PU
"""An *excess* counts 0.01 pu of voltage like 10 points of loading, which makes the two tolerances one."""

READING_TOLERANCE_PU = 1e-5
ANGLE_TOLERANCE_DEGREE = 1e-4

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
        blocks, is_angle = network.blocks, network.meters[:, 0] == ANGLE
        lower, upper = np.full(blocks.count, -np.inf), np.full(blocks.count, np.inf)
        weight, unit = np.ones(blocks.count), np.full(blocks.count, 1e3 * network.base_mva)
        is_voltage = np.zeros(blocks.count, bool)
        lower[blocks.vm], upper[blocks.vm] = network.vm_min, network.vm_max
        weight[blocks.vm], unit[blocks.vm], is_voltage[blocks.vm] = VM_WEIGHT, 1e3 * network.base_kv, True
        upper[blocks.loading] = network.max_loading.T.ravel()
        unit[blocks.loading] *= network.rating.T.ravel()
        lower[blocks.readings], upper[blocks.readings] = network.reading_min, network.reading_max
        tolerance = np.where(is_angle, np.radians(ANGLE_TOLERANCE_DEGREE), READING_TOLERANCE_PU)
        kind, branch, _ = network.meters[is_current := network.meters[:, 0] >= FROM_CURRENT].T
        tolerance[is_current] = LOADING_TOLERANCE_PERCENT / 100 * network.rating[branch, kind - FROM_CURRENT]
        weight[blocks.readings] = LOADING_TOLERANCE_PERCENT / 100 / tolerance
        return cls(lower, upper, weight, is_voltage, unit)

    def followed_by(self, lower: Floats, upper: Floats) -> Self:
        """With further quantities, in MW, after the network's own."""
        ones = np.ones(len(lower))
        return type(self)(
            np.append(self.lower, lower),
            np.append(self.upper, upper),
            np.append(self.weight, ones),
            np.append(self.is_voltage, ones < 0),
            np.append(self.unit, 1e3 * ones),
        )

    def excess(self, quantities: Floats) -> Floats:
        """How far each quantity is past its nearer limit; negative within them, NaN for a diverged flow."""
        excess = quantities - self.upper
        np.maximum(excess, self.lower - quantities, out=excess)
        excess *= self.weight
        return excess

    def violation(self, quantities: Floats) -> Floats:
        """The summed excess: 0 if every limit holds within the tolerance, infinite for a diverged flow."""
        excess = self.excess(quantities)
        np.maximum(excess, 0.0, out=excess)
        worst = excess.max(axis=-1)
        return np.where(worst <= TOLERANCE, 0.0, np.where(np.isnan(worst), np.inf, excess.sum(axis=-1)))


_KEPT: WeakKeyDictionary[Network, Limits] = WeakKeyDictionary()


def limits_of(network: Network) -> Limits:
    """Worked out once for as long as the network lives, since every time step asks."""
    if network not in _KEPT:
        _KEPT[network] = Limits.of(network)
    return _KEPT[network]
