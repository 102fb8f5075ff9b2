"""What a solve asks for beyond its controls, which method runs, and how."""

import math
from dataclasses import dataclass
from numbers import Real

from gridstep.choices import METHODS, RELAXATIONS, ROUNDINGS, SHARINGS
from gridstep.errors import Fault, InputError
from gridstep.optimise.scores import SCORES, Score


def choice_fault(field: str, value: object, choices: tuple[str, ...]) -> list[Fault]:
    return [] if value in choices else [Fault(f"{value!r} is none of {', '.join(choices)}", field=field)]


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    time_limit: float | None = None
    rounding: str = "down"
    rounding_tolerance: float = 1e-4
    score: str | Score = "paper"
    gap: float = 1e-4
    relaxation: str = "auto"
    lower_bound: bool = False
    balanced: bool = False
    loss_price: float = 0.0
    radial: bool = False
    max_switchings: int | None = None
    sharing: str | None = None
    resupply: bool = False
    max_curative_actions: int | None = None

    def __post_init__(self) -> None:
        faults = choice_fault("method", self.method, METHODS) + choice_fault(
            "rounding", self.rounding, ROUNDINGS
        )
        faults += choice_fault("relaxation", self.relaxation, RELAXATIONS)
        faults += [] if self.sharing is None else choice_fault("sharing", self.sharing, SHARINGS)
        faults += [] if callable(self.score) else choice_fault("score", self.score, tuple(SCORES))
        for name in ("time_limit", "rounding_tolerance", "gap"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) <= math.inf) and (name, value) != (
                "time_limit",
                None,
            ):
                faults.append(Fault(f"{value!r} is not a number of 0 or more", field=name))
        if not (isinstance(self.loss_price, Real) and 0 <= self.loss_price < math.inf):
            faults.append(
                Fault(f"{self.loss_price!r} is not a finite number of 0 or more", field="loss_price")
            )
        faults += [
            Fault(f"{getattr(self, name)!r} is neither True nor False", field=name)
            for name in ("lower_bound", "balanced", "radial", "resupply")
            if getattr(self, name) not in (True, False)
        ]
        for name in ("max_switchings", "max_curative_actions"):
            cap = getattr(self, name)
            is_number = isinstance(cap, Real) and not isinstance(cap, bool)
            if cap is not None and not (is_number and cap >= 0 and float(cap).is_integer()):
                faults.append(Fault(f"{cap!r} is not a whole number of 0 or more", field=name))
        if faults:
            raise InputError(faults)
