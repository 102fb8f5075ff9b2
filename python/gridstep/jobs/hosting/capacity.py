"""The public way to a hosting study."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.errors import EngineError, Fault, InputError
from gridstep.grid.columns import names
from gridstep.grid.internals import Net
from gridstep.grid.state import State
from gridstep.jobs.hosting.energy import largest_plant, room_over_time
from gridstep.jobs.hosting.request import (
    Buses,
    Shape,
    chosen_buses,
    curtailed_share,
    feed_in_per_mw,
    read_shape,
)
from gridstep.jobs.hosting.sites import UNLIMITED_MW, Plant, Room, Sites
from gridstep.jobs.instant.contingencies import ContingencyList
from gridstep.jobs.instant.reasons import in_words
from gridstep.jobs.series.profile_table import ProfilesTable
from gridstep.jobs.series.timelines import TimeSteps, make_timeline
from gridstep.jobs.solver import ControlsTable, checked_rows
from gridstep.progress import doing

_SITES_PER_MODEL = 256
_UNSUPPLIED = Room(0.0, None, "unsupplied", "No slack supplies this bus.")


def _limit_columns(room: Room) -> dict[str, Any]:
    if room.limit is None:
        text = None if room.mw >= UNLIMITED_MW or room.message else "the power flow diverges"
        return {"limit": text} | dict.fromkeys(("element", "index", "quantity", "outage"))
    element, index, quantity, value, limit, _, outage = room.limit
    text = f"{element} {index} {'max' if value > limit else 'min'}_{quantity}" + (
        f" without {outage}" if outage else ""
    )
    return {"limit": text, "element": element, "index": index, "quantity": quantity, "outage": outage}


def _record(room: Room, size_mw: float) -> dict[str, Any]:
    message = room.message
    if room.status == "congested":
        remains = in_words(room.limit) if room.limit else "its power flow diverges"
        message = f"The grid is congested already: {remains}."
    return {
        "capacity_mw": np.nan if room.status in ("failed", "unsupplied") else size_mw,
        **_limit_columns(room),
        "status": "solved" if room.status == "congested" and size_mw > 0 else room.status,
        "message": message or None,
        "others_curtailed_mw": room.others_curtailed_mw,
    }


class _Study:
    """Of the sites on one model, over some time steps. A single instant is one step with a shape of 1."""

    def __init__(self, sites: Sites, injections_at: Callable[[int], State]) -> None:
        self._sites, self._injections_at = sites, injections_at
        self.congested_steps: set[int] = set()

    def room_at(self, step: int, most_mw: Floats) -> Floats:
        sites, injections = self._sites, self._injections_at(step)
        room = sites.within_intact_limits(injections, most_mw)
        if sites.congestion(injections) if sites.needs_solver else room[0] < 0:
            self.congested_steps.add(step)
            return np.where(sites.supplied, 0.0, most_mw)
        for site in np.flatnonzero(sites.supplied & (most_mw > 0)).tolist() if sites.needs_solver else ():
            if room[site] < most_mw[site] or sites.has_outages:
                found = sites.by_solver(injections, site, room[site], most_mw[site], False)
                if found.status == "failed":
                    raise EngineError(f"no hosting capacity was found: {found.message}")
                room[site] = found.mw
        return room

    def explain(self, step: int, chosen: list[int], room_mw: Floats) -> list[Room]:
        """What ends the room of these sites in this step, confirmed by `runpp`."""
        sites, injections = self._sites, self._injections_at(step)
        if not sites.needs_solver:
            congested = step in self.congested_steps
            return sites.confirmed(injections, np.array(chosen), np.where(congested, -1.0, room_mw))
        if step in self.congested_steps and (congestion := sites.congestion(injections)):
            return [congestion] * len(chosen)
        return [
            sites.by_solver(injections, site, mw, UNLIMITED_MW, "sample")
            if mw < UNLIMITED_MW
            else Room(mw, None)
            for site, mw in zip(chosen, room_mw.tolist(), strict=True)
        ]

    def records(self, shape: Floats, share: float) -> list[dict[str, Any]]:
        """Each site's limit is that of the step in which it has least room for its output."""
        room, sites = room_over_time(self.room_at, shape, share, self._sites.count), self._sites
        active = np.flatnonzero(shape)
        steps = active[(room[active] / shape[active, None]).argmin(axis=0)]
        rooms: dict[int, Room] = {}
        for step in np.unique(steps).tolist():
            chosen = np.flatnonzero(steps == step).tolist()
            found = self.explain(step, chosen, np.minimum(room[step, chosen], UNLIMITED_MW))
            rooms |= dict(zip(chosen, found, strict=True))
            room[step, chosen] = [each.mw if each.mw < UNLIMITED_MW else np.inf for each in found]
        sizes = largest_plant(room[active], shape[active], share * shape.sum())
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = np.nan_to_num(np.maximum(shape[:, None] - room / sizes, 0.0)).sum(axis=0) / shape.sum()
        return [
            _record(rooms[site] if sites.supplied[site] else _UNSUPPLIED, sizes[site])
            | {"curtailed_percent": 100 * lost[site], "time_step": steps[site]}
            for site in range(sites.count)
        ]


@doing("Finding the hosting capacity")
def hosting_capacity(
    net: Net,
    buses: Buses = None,
    kind: str = "generation",
    *,
    cos_phi: float = 1.0,
    controls: ControlsTable | None = None,
    contingencies: ContingencyList = None,
    outage_limits: Mapping[str, float] | None = None,
    apparent_power: bool = False,
    engine: str = "embedded",
    profiles: ProfilesTable | None = None,
    shape: Shape = None,
    max_curtailed_percent: float = 0.0,
    time_steps: TimeSteps = None,
) -> pd.DataFrame:
    """How much more generation or load each of the buses, by default all, can take on its own.

    A row for each bus has its `capacity_mw`, and the `limit` that ends it. With `profiles` or a `shape`, it
    is the largest plant that loses at most `max_curtailed_percent` of its energy. The net is not changed.
    docs/hosting.md describes the other arguments and columns.
    """
    rows = checked_rows(net, pd.DataFrame() if controls is None else controls)
    listed, share = chosen_buses(net, buses), curtailed_share(max_curtailed_percent)
    settings = {"engine": engine, "contingencies": contingencies, "outage_limits": outage_limits}
    plant = Plant(feed_in_per_mw(kind, cos_phi), rows, settings | {"apparent_power": apparent_power})
    timeline = None
    notes: list[str] = []
    if profiles is not None or shape is not None or time_steps is not None:
        timeline, notes = make_timeline(net, profiles, time_steps, None)
        if planned := [element for element, column in timeline.columns if column == "in_service"]:
            raise InputError(
                Fault("a hosting study keeps one topology", element=planned[0], field="in_service")
            )
    elif share:
        raise InputError(
            Fault("is a share of energy, so it needs profiles and a shape", field="max_curtailed_percent")
        )
    steps = timeline.steps if timeline else range(1)
    output = read_shape(shape, steps)

    records = []
    for first in range(0, len(listed), _SITES_PER_MODEL):
        sites = Sites(net, listed[first : first + _SITES_PER_MODEL], plant)
        study = _Study(sites, lambda step: timeline.injections(steps[step]) if timeline else {})
        records += study.records(output, share)
    if timeline and (count := len(study.congested_steps)):
        notes.append(
            f"The grid is congested already in {count} time steps, and the plant gets no room in those."
        )

    table = pd.DataFrame(records).astype({"index": "Int64"})
    table["time_step"] += steps.start
    table.insert(0, "bus", listed)
    table.insert(1, "name", names(net.bus.loc[listed]))
    unused = ["others_curtailed_mw"] * (not rows) + ["curtailed_percent", "time_step"] * (not timeline)
    table = table.drop(columns=unused)
    table.attrs = {"kind": kind, "notes": [*sites.notes(), *notes]}
    return table
