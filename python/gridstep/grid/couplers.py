"""Closed couplers fuse their buses into one node, which an outage of a coupler or a busbar must part."""

from collections.abc import Collection

from gridstep.grid.columns import numbers
from gridstep.grid.controls.contingencies import SETS, ContingencyList, read_contingencies
from gridstep.grid.internals import Net, working_copy

_COUPLER_PU = 3e-8
"""Small enough to change no voltage by a tolerance, and large enough for Newton's method."""


def couplers_in_outages(net: Net, contingencies: ContingencyList) -> tuple[int, ...]:
    if contingencies is None or (isinstance(contingencies, str) and contingencies in SETS):
        return ()
    failing = {element for one in read_contingencies(contingencies, net) for element in one.elements}
    table = net.switch[
        (net.switch["et"] == "b")
        & net.switch["closed"].astype(bool)
        & (numbers(net.switch, "z_ohm", 0.0) <= 0)
    ]
    ends = zip(table.index.tolist(), table["bus"].tolist(), table["element"].tolist(), strict=True)
    return tuple(
        index for index, one, other in ends if failing & {("switch", index), ("bus", one), ("bus", other)}
    )


def with_couplers_apart(net: Net, couplers: Collection[int]) -> Net:
    """A working copy in which these have a tiny impedance, so that pandapower makes branches of them."""
    net, rows = working_copy(net), list(couplers)
    if rows:
        base_kv = net.bus["vn_kv"].loc[net.switch["bus"].loc[rows]].to_numpy()
        net.switch["z_ohm"] = numbers(net.switch, "z_ohm", 0.0)
        net.switch.loc[rows, "z_ohm"] = _COUPLER_PU * base_kv**2 / net.sn_mva
    return net
