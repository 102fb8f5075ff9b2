"""The quantities that a limit can be on, as messages, the terminal and the report put them."""

from typing import NamedTuple


class Quantity(NamedTuple):
    noun: str
    preposition: str
    """Between the noun and an element's name."""
    unit: str
    digits: int


QUANTITIES = {
    "vm_pu": Quantity("voltage", "at", "pu", 4),
    "loading_percent": Quantity("loading", "of", "%", 2),
    "angle_degree": Quantity("angle", "across", "degrees", 3),
    "p_mw": Quantity("active power", "of", "MW", 4),
    "q_mvar": Quantity("reactive power", "of", "Mvar", 4),
}
