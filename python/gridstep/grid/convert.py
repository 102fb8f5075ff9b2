"""From what `runpp` uses to the per-unit `Network`."""

from dataclasses import replace

import numpy as np

from gridstep.core.network import LOSSES, PV, SLACK, Network
from gridstep.grid.internals import Internals, Net
from gridstep.grid.ratings import ENDS, limits_power, rated_switches, rating_mva
from gridstep.grid.watchlist import Watchlist

LOSSES_READING = 0


def with_limits(network: Network, watchlist: Watchlist) -> Network:
    """The network with the watchlist's meters and limits."""
    network = replace(network, meters=watchlist.meters)
    blocks = network.blocks
    lower, upper = watchlist.bounds(blocks.count)
    return replace(
        network,
        vm_min=lower[blocks.vm],
        vm_max=upper[blocks.vm],
        max_loading=upper[blocks.loading].reshape(2, -1).T.copy(),
        reading_min=lower[blocks.readings],
        reading_max=upper[blocks.readings],
    )


def to_network(net: Net, internals: Internals, apparent_power: bool) -> Network:
    """Without any limits. Its one meter is that of the losses."""
    n, m = len(internals.bus_kind), len(internals.from_bus)
    rating, on_apparent_power = np.full((m, 2), np.nan), np.zeros(m, bool)
    for element, branches in internals.branches.items():
        on_power = limits_power(internals, element, apparent_power)
        on_apparent_power[branches[branches >= 0]] = on_power
        for side, winding, end in ENDS[element]:
            live = branches[:, winding] >= 0
            rating[branches[live, winding], end] = rating_mva(net, element, side, on_power)[live]

    # The base follows the grid and not `net.sn_mva`, so that Ipopt sees numbers near 1 on any grid.
    rated = np.isfinite(rating) & (rating > 0)
    flows = np.abs(internals.demand[internals.demand != 0])
    typical = min(np.median(rating[rated]) if rated.any() else 100.0, flows.sum() if len(flows) else np.inf)
    base_mva = float(10.0 ** np.round(np.log10(np.clip(typical, 0.01, 100.0))))
    # A switch that is weaker than its branch sets the scale, on which the methods' tolerance is then right.
    switches = rated_switches(net, internals)
    ends = switches.branches[:, None], switches.ends
    rating[ends] = np.where(rated[ends], rating[ends], switches.rating_mva)
    rated[ends], factor = True, np.ones(m)
    np.minimum.at(factor, switches.branches, (switches.rating_mva / rating[ends]).min(axis=1))
    rating *= factor[:, None]
    bus_kind = internals.bus_kind.copy()
    if internals.slack_shares.any():  # runpp then lets only the first slack hold its angle
        bus_kind[np.flatnonzero(bus_kind == SLACK)[1:]] = PV
    return Network(
        base_mva=base_mva,
        bus_kind=bus_kind,
        base_kv=internals.base_kv,
        shunt=internals.shunt / base_mva,
        zip_shares=internals.zip_shares,
        vm_min=np.full(n, -np.inf),
        vm_max=np.full(n, np.inf),
        v_start=internals.v_start,
        from_bus=internals.from_bus,
        to_bus=internals.to_bus,
        admittance=internals.admittance / base_mva,
        rating=np.where(rated, rating / base_mva, 1.0),
        max_loading=np.full((m, 2), np.inf),
        limits_power=on_apparent_power,
        meters=np.array([[LOSSES, 0, m]], np.int64),
        reading_min=np.array([-np.inf]),
        reading_max=np.array([np.inf]),
        q_limits=internals.q_limits / base_mva,
        slack_shares=internals.slack_shares / [1, 1, base_mva],
    )
