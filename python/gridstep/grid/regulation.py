"""What `enforce_q_lims` and `distributed_slack` ask of a net beyond its power flow's equations."""

import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gridstep.core.arrays import Floats, Ints
from gridstep.core.network import Network
from gridstep.errors import Fault, InputError
from gridstep.grid.capability import Capability
from gridstep.grid.columns import stated
from gridstep.grid.internals import Internals, Net
from gridstep.grid.state import Injections


def with_q_lims(net: Net, enforce_q_lims: bool | None) -> Net:
    """The same tables with this option in place of the net's own. None leaves the net as it is."""
    if enforce_q_lims is None:
        return net
    if enforce_q_lims not in (True, False):
        raise InputError(Fault(f"{enforce_q_lims!r} is neither True nor False", field="enforce_q_lims"))
    own = copy.copy(net)
    own["user_pf_options"] = {**(net.get("user_pf_options") or {}), "enforce_q_lims": bool(enforce_q_lims)}
    return own


def gen_shares(net: Net, internals: Internals, injections: Injections) -> Floats:
    """Each gen's share of a distributed slack."""
    shares, nodes = internals.slack_shares[:, 0], injections.nodes
    weights = {e: stated(net, e, "slack_weight", 0.0) * (nodes[e] >= 0) for e in ("gen", "ext_grid")}
    at_bus = sum(np.bincount(nodes[e].clip(0), weights[e], len(shares)) for e in weights)
    own: Floats = weights["gen"] * (shares / np.where(at_bus, at_bus, 1.0))[nodes["gen"]]
    return own


def without_gens(
    network: Network,
    net: Net,
    internals: Internals,
    injections: Injections,
    rows: Ints,
    kept_q: Collection[int],
) -> Network:
    """With the reactive limits and the shares that remain when these gens trip.

    The buses of `kept_q` never give up their voltage.
    """
    nodes, q_limits, shares = injections.nodes["gen"], network.q_limits.copy(), network.slack_shares.copy()
    if internals.enforces_q_lims:
        terminals, *of_terminals = dc_terminals(net, internals)
        holders = np.append(np.delete(nodes, rows), terminals)
        of_gens = np.delete(injections.capability["gen"].at(stated(net, "gen", "p_mw")), rows, axis=1)
        for bus in {*nodes[rows].tolist()} - {*kept_q}:
            q_limits[bus] = (
                np.hstack([of_gens, of_terminals])[:, holders == bus].sum(axis=1) / network.base_mva
            )
    if shares.any():
        np.subtract.at(shares[:, 0], nodes[rows], gen_shares(net, internals, injections)[rows])
        shares[:, 0] = np.round(shares[:, 0], 14)
    return replace(network, q_limits=q_limits, slack_shares=shares)


def dc_terminals(net: Net, internals: Internals) -> tuple[Ints, Floats, Floats]:
    """The from ends and then the to ends: the model's bus or -1, and the range of reactive feed-in."""
    table, ends = net.dcline, ("from", "to")
    live = np.tile(table["in_service"].to_numpy(bool), 2)
    return (
        np.where(live, internals.nodes([bus for end in ends for bus in table[f"{end}_bus"]]), -1),
        np.concatenate([stated(net, "dcline", f"min_q_{end}_mvar", -np.inf) for end in ends]),
        np.concatenate([stated(net, "dcline", f"max_q_{end}_mvar", np.inf) for end in ends]),
    )


def q_limit_faults(net: Net, internals: Internals, controlled_gens: Sequence[int]) -> Iterator[Fault]:
    """Where `runpp` does something at a reactive limit that the model does not."""
    if not internals.enforces_q_lims:
        return
    limited = np.append(np.isfinite(internals.q_limits).any(axis=1), False)
    follows_voltage = np.append(internals.zip_shares.any(axis=1), False)
    for bus in net.bus.index[(limited & follows_voltage)[internals.nodes(net.bus.index)]]:
        yield Fault(
            "at a reactive limit, runpp would scale this bus's generator like its voltage-dependent load; "
            "give one of them a bus of its own",
            element=f"bus {bus}",
            field="enforce_q_lims",
        )
    curved = Capability(net, "gen").has_curve & limited[internals.nodes(net.gen["bus"])]
    for index in controlled_gens:
        if index in net.gen.index[curved]:
            yield Fault(
                "with enforce_q_lims, a gen whose limits follow its power cannot be a control; give it "
                "min_q_mvar and max_q_mvar instead",
                element=f"gen {index}",
                field="reactive_capability_curve",
            )
