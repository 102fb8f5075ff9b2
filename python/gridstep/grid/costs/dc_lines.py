"""DC lines as units of a dispatch. Each is signed as its `p_mw`, which is what its sending end draws."""

import numpy as np
import pandas as pd

from gridstep.core.arrays import Bools, Floats
from gridstep.grid.columns import names, stated
from gridstep.grid.internals import Internals, Net
from gridstep.grid.regulation import dc_terminals

_LEAST_FORWARD_MW = 1e-9
"""At exactly 0, `runpp` takes `loss_mw` from the other end."""


def _priced(net: Net) -> Bools:
    tables = (net.get(name, pd.DataFrame()) for name in ("poly_cost", "pwl_cost"))
    indices = [i for table in tables if len(table) for i in table["element"][table["et"] == "dcline"]]
    return np.asarray(net.dcline.index.isin(indices))


def _fed_in(net: Net, forward: Bools) -> tuple[Floats, Floats]:
    """As `runpp` has it for one direction: [end, line] what is fed in for each MW of `p_mw`, and at 0."""
    kept, lost = 1 - stated(net, "dcline", "loss_percent") / 100, stated(net, "dcline", "loss_mw")
    slopes = np.array([-np.where(forward, 1.0, kept), np.where(forward, kept, 1.0)])
    return slopes, -lost * np.array([~forward, forward])


def dc_units(net: Net, internals: Internals) -> pd.DataFrame:
    """Those with a cost or a range, with the columns of `read_units` and some for the far end.

    A line has a range if it states `max_p_mw` and is not marked as not `controllable`. One with losses keeps
    its direction, since its equations change with it. `shift_mw` is what the model of that direction feeds in
    at 0, less what `runpp` feeds in now.
    """
    p_mw, most = stated(net, "dcline", "p_mw"), stated(net, "dcline", "max_p_mw")
    is_free = ~np.isnan(most) & (stated(net, "dcline", "controllable", 1.0) != 0)
    least = stated(net, "dcline", "min_p_mw")
    lower = np.where(is_free, np.where(np.isnan(least), np.where(p_mw < 0, -most, 0.0), least), p_mw)
    upper = np.where(is_free, np.where(np.isnan(least) & (p_mw < 0), 0.0, most), p_mw)
    forward = (upper > 0) & ((p_mw >= 0) | (lower >= 0))
    (slopes, at_zero), (slopes_now, at_zero_now) = _fed_in(net, forward), _fed_in(net, p_mw > 0)
    is_lossy = (slopes.sum(axis=0) != 0) | at_zero.any(axis=0)
    lower = np.where(is_lossy & forward, np.maximum(lower, _LEAST_FORWARD_MW), lower)
    upper = np.where(is_lossy & ~forward, np.minimum(upper, 0.0), upper)
    nodes, shifts = dc_terminals(net, internals)[0].reshape(2, -1), at_zero - at_zero_now - slopes_now * p_mw
    units = pd.DataFrame(
        {"element": "dcline", "index": net.dcline.index.to_numpy(np.int64)}
        | {"name": np.array(names(net.dcline), object), "row": -1, "scaling": 1.0, "tan_phi": 0.0}
        | {"holds_voltage": False, "is_slack": False, "q_mvar": 0.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
        | {
            "p_mw": np.where(is_lossy, np.clip(p_mw, lower, upper), p_mw),
            "min_p_mw": lower,
            "max_p_mw": upper,
        }
        | {"is_free": is_free, "node": nodes[0], "sign": slopes[0], "shift_mw": shifts[0]}
        | {"far_node": nodes[1], "far_sign": slopes[1], "far_shift_mw": shifts[1]}
    )
    return units[(is_free | _priced(net)) & (nodes >= 0).all(axis=0)]


def free_terminals(net: Net, units: pd.DataFrame) -> pd.DataFrame:
    """One terminal for each bus whose voltage only lines with a range hold, indexed by its unit."""
    if not len(lines := units[units["element"] == "dcline"]):
        return pd.DataFrame({"index": [], "node": [], "bus": [], "vm_pu": []}, dtype=np.int64)
    lines = lines[lines["is_free"].astype(bool)]
    own = net.dcline.loc[lines["index"]]
    terminals = pd.concat(
        lines[["index"]].assign(
            node=lines[node].astype(np.int64),
            bus=own[f"{end}_bus"].to_numpy(),
            vm_pu=own[f"vm_{end}_pu"].to_numpy(),
        )
        for end, node in (("from", "node"), ("to", "far_node"))
    )
    return terminals[~terminals["node"].isin(units["node"][units["holds_voltage"]])].drop_duplicates("node")
