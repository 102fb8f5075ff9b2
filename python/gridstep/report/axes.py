"""Scales with round ticks. Positions are in percent, so a chart stretches and its text does not."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

from gridstep.report.words import known, number


class Axis(NamedTuple):
    low: float
    high: float
    step: float

    @classmethod
    def over(cls, values: Iterable[float], least_span: float = 0.0, padding: float = 0.0) -> Self:
        finite = [value for value in values if known(value)] or [0.0]
        span = max(max(finite) - min(finite), least_span) or 1.0
        power = 10.0 ** math.floor(math.log10(span / 6))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= span / 6)
        return cls(min(finite) - padding * span, min(finite) + (1 + padding) * span, step)

    def percent(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        digits = max(-math.floor(math.log10(self.step) + 1e-9), 0)
        first, last = math.ceil(self.low / self.step - 1e-9), math.floor(self.high / self.step + 1e-9)
        return [(self.percent(i * self.step), number(i * self.step, digits)) for i in range(first, last + 1)]
