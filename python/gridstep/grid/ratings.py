"""What 100 % means at each end of each branch, and what a solved net measures against it."""

from typing import NamedTuple

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.grid.columns import numbers, stated
from gridstep.grid.internals import Internals, Net

_SQRT3 = np.sqrt(3)


class End(NamedTuple):
    """One rated terminal of an element, and its place in the model."""

    side: str
    winding: int
    end: int


ENDS = {
    "line": (End("from", 0, 0), End("to", 0, 1)),
    "trafo": (End("hv", 0, 0), End("lv", 0, 1)),
    "trafo3w": (End("hv", 0, 0), End("mv", 1, 1), End("lv", 2, 1)),
    "impedance": (End("from", 0, 0), End("to", 0, 1)),
}


def limits_power(internals: Internals, element: str, apparent_power: bool) -> bool:
    """Whether a table's loading is that of its apparent power, and not of its current."""
    return apparent_power or (internals.trafos_limit_power and "trafo" in element)


def rating_mva(net: Net, element: str, side: str, on_power: bool) -> Floats:
    """The rated apparent power or, for a current limit, the rated current times the bus's voltage."""
    table = net[element]
    bus_kv = net.bus["vn_kv"].reindex(table[f"{side}_bus"]).to_numpy(float)
    derated = numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
    if element == "line":
        rating: Floats = numbers(table, "max_i_ka") * derated * bus_kv * _SQRT3
    elif element == "impedance":
        rating = numbers(table, "sn_mva")
    else:
        rating = (
            numbers(table, "sn_mva") * derated if element == "trafo" else numbers(table, f"sn_{side}_mva")
        )
        rating = rating if on_power else rating * bus_kv / numbers(table, f"vn_{side}_kv")
    return rating


class RatedSwitches(NamedTuple):
    """The closed switches with an `in_ka` for which `runpp` reports a loading, and whose branch is live."""

    rows: Ints
    branches: Ints
    ends: Ints
    """[switch, 2]: it takes the larger current of these ends. As in `runpp`, those are both of a line."""
    rating_mva: Floats
    """[switch, 2]: `in_ka` at the rated voltage of each."""


def rated_switches(net: Net, internals: Internals) -> RatedSwitches:
    switch, in_ka = net.switch, stated(net, "switch", "in_ka")
    branches, ends = internals.switch_branches.copy(), np.tile([0, 1], (len(switch), 1))
    rated = np.isfinite(in_ka) & (in_ka > 0) & switch["closed"].to_numpy(bool)
    for kind, element in (("l", "line"), ("t", "trafo")):
        if element in internals.branches and len(mine := np.flatnonzero(rated & (switch["et"] == kind))):
            rows = net[element].index.get_indexer(switch["element"].to_numpy()[mine])
            branches[mine] = np.where(rows >= 0, internals.branches[element][rows, 0], -1)
            if element == "trafo":
                ends[mine] = (switch["bus"].to_numpy()[mine] != net.trafo["hv_bus"].to_numpy()[rows])[:, None]
    rows = np.flatnonzero(rated & (branches >= 0))
    nodes = np.column_stack([internals.from_bus, internals.to_bus])[branches[rows, None], ends[rows]]
    return RatedSwitches(
        rows, branches[rows], ends[rows], _SQRT3 * in_ka[rows, None] * internals.base_kv[nodes]
    )


def loading_percent(net: Net, element: str, on_power: bool) -> Floats:
    """The loading of each element in a net that `runpp` has solved."""
    results = net[f"res_{element}"].loc[net[element].index]
    reported = numbers(results, "loading_percent")
    # runpp reports none for an impedance, or for three windings of which one is dead.
    if not on_power and not np.isnan(reported).any():
        return reported
    loadings = []
    for side, _, _ in ENDS[element]:
        power = np.hypot(numbers(results, f"p_{side}_mw"), numbers(results, f"q_{side}_mvar"))
        vm = 1.0 if on_power else net.res_bus["vm_pu"].reindex(net[element][f"{side}_bus"]).to_numpy()
        loadings.append(100 * power / vm / rating_mva(net, element, side, on_power))
    return np.where(on_power | np.isnan(reported), np.fmax.reduce(loadings), reported)
