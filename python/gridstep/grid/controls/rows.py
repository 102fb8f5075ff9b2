"""A checked row of the controls table."""

from dataclasses import dataclass

UNITS = ("sgen", "gen", "load", "storage")
"""Elements whose active power is the control."""

POSITIONERS = ("trafo", "trafo3w", "shunt")
"""Elements whose tap position or step is the control."""

REGULATOR = "controller"
"""The element whose voltage set point is the control."""

SWITCHES = {"switch": "closed", "line": "in_service"}
"""Elements that open and close, and the column of the net that says which."""

Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class ControlRow:
    """One device that may move, with every default filled in.

    A row holds nothing that changes with the time step, so it serves a whole series.
    """

    element: str
    index: int
    name: str | None = None
    price: float = 1.0
    steps_percent: tuple[float, ...] | None = None
    """Ascending and without duplicates; None for a continuous unit, a tap or a shunt."""
    rated_mw: float | None = None
    """Never None where there are steps or a reactive curve."""
    min_p_mw: float = 0.0
    """Floor of the power's magnitude. Negative only for a storage, which may then reverse that far."""
    q_range_mvar: tuple[float, float] | None = None
    """Free reactive power, signed as the element's own `q_mvar`."""
    q_of_u: Points | None = None
    """(vm_pu, reactive feed-in over rated power), ascending in voltage."""
    cos_phi_of_p: Points | None = None
    """(active power over rated power, cos phi), ascending in power; a negative cos phi absorbs."""
    group: str | None = None
    price_up: float | None = None
    """Per MW raised; None for a unit that only goes down."""
    max_p_mw: float | None = None
    """How far a unit with a `price_up` may rise, after `scaling`. For a storage, in either direction."""
    curative: bool = False
    """Whether it may move again after an outage."""
    price_per_command: float | None = None
    max_moves_per_day: float | None = None
    ramp_mw_per_h: float | None = None
    efficiency: float | None = None
    final_soc_percent: float | None = None
    """These five are for a plan, and None where the table is silent."""
    self_discharge_percent_per_hour: float | None = None
    moves_today: float | None = None
    """And these two. The moves are those made before the first time step, on its day."""
    present_step: float | None = None
    """For a series: the cap in force before the first time step, in percent."""
    in_force: tuple[float | None, ...] | None = None
    """From an earlier plan: a unit's last power, and the MW and the Mvar that it was sent, if it was."""
    vm_set_pu: tuple[float, ...] | None = None
    """Ascending: the set points that a regulator may be sent."""

    @property
    def label(self) -> str:
        return f"{self.element} {self.index}"
