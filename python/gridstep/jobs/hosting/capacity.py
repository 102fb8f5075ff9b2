"""The public way to a hosting study."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats, Ints
from gridstep.errors import EngineError, Fault, InputError
from gridstep.grid.columns import names
from gridstep.grid.controllers import Bands, with_regulators
from gridstep.grid.controls.contingencies import kept
from gridstep.grid.controls.rows import SWITCHES
from gridstep.grid.internals import Net
from gridstep.grid.regulation import with_q_lims
from gridstep.grid.state import INJECTED, State
from gridstep.jobs.hosting.energy import largest_plant, room_over_time
from gridstep.jobs.hosting.ranges import UNLIMITED_MW
from gridstep.jobs.hosting.request import (
    Buses,
    Shape,
    chosen_buses,
    curtailed_share,
    feed_in_per_mw,
    read_shape,
)
from gridstep.jobs.hosting.sites import OutOfTime, Plant, Room, Sites
from gridstep.jobs.instant.contingencies import ContingencyList
from gridstep.jobs.instant.reasons import in_words
from gridstep.jobs.job_options import options_of_job
from gridstep.jobs.series.profile_table import ProfilesTable
from gridstep.jobs.series.timelines import TimeSteps, make_timeline
from gridstep.jobs.solver import ControlsTable, checked_rows, require_net
from gridstep.jobs.topologies import Modelling
from gridstep.progress import doing
from gridstep.verify.check import Check

_SITES_PER_MODEL = 256
_UNSUPPLIED = Room(0.0, None, "unsupplied", "No slack supplies this bus.")
_TOO_LATE = Room(0.0, None, "failed", "The time limit ran out before this bus had its figure.")
_OPTIONS = ("time_limit", "method", "gap", "radial", "max_switchings", "resupply", "max_curative_actions")


def _limit_columns(room: Room) -> dict[str, Any]:
    if room.limit is None:
        text = None if room.mw >= UNLIMITED_MW or room.message else "the power flow diverges"
        return {"limit": text} | dict.fromkeys(("element", "index", "quantity", "outage"))
    element, index, quantity, value, limit, _, outage = room.limit
    text = f"{element} {index} {'max' if value > limit else 'min'}_{quantity}" + (
        f" without {outage}" if outage else ""
    )
    return {"limit": text, "element": element, "index": index, "quantity": quantity, "outage": outage}


def _record(room: Room, size_mw: float = np.nan, least_mw: float = np.nan) -> dict[str, Any]:
    message, has_figure = room.message, room.status not in ("failed", "unsupplied")
    if room.status == "congested":
        remains = in_words(room.limit) if room.limit else "its power flow diverges"
        message = f"The grid is congested already: {remains}."
    status = "solved" if room.status == "congested" and size_mw > 0 else room.status
    return {
        "capacity_mw": size_mw if has_figure else np.nan,
        "at_least_mw": least_mw if status == "solved" else np.nan,
        **_limit_columns(room),
        "status": status,
        "message": message or None,
        "others_curtailed_mw": room.others_curtailed_mw,
        "switching": room.switching,
        "curtailed_percent": np.nan,
        "time_step": None,
    }


class _Study:
    """Of the sites on one model, over some time steps. A single instant is one step with a shape of 1."""

    def __init__(self, sites: Sites, injections_at: Callable[[int], State], shape: Floats) -> None:
        self._sites, self._injections_at, self._shape = sites, injections_at, shape
        self._congestion = cache(lambda step: sites.congestion(injections_at(step)))
        self._confirmed: dict[int, Room] = {}
        self.least_mw = np.zeros((len(shape), sites.count))
        """[step, site]: what the plant must feed in or draw to clear the grid; NaN if it cannot."""

    def _room_at(self, step: int, most_mw: Floats) -> Floats:
        sites, injections, asked = self._sites, self._injections_at(step), np.flatnonzero(most_mw > 0)
        least, room = sites.within_intact_limits(injections, most_mw)
        check: Check = "sample" if len(self._shape) == 1 else False
        for site in asked.tolist() if sites.needs_solver else ():
            least[site] = 0.0
            if not room[site] >= most_mw[site] or sites.has_outages:
                found = sites.by_solver(injections, site, room[site], most_mw[site], check)
                if found.status == "congested":
                    found, least[site] = self._congestion(step) or found._replace(status="failed"), np.nan
                if check:
                    self._confirmed[site] = found
                elif found.status == "failed":
                    raise EngineError(f"no hosting capacity was found: {found.message}")
                room[site] = found.mw
            if room[site] > 0 and self._congestion(step):
                least[site] = sites.least_by_solver(injections, site, room[site], check)
        self.least_mw[step, asked] = least[asked]
        return np.nan_to_num(room)

    def _explain(self, step: int, chosen: Ints, room_mw: Floats) -> list[Room]:
        """What ends the room of these sites in this step, confirmed by `runpp`."""
        sites, injections = self._sites, self._injections_at(step)
        room_mw = np.where(np.isnan(self.least_mw[step, chosen]), np.nan, np.minimum(room_mw, UNLIMITED_MW))
        if not sites.needs_solver:
            return sites.confirmed(injections, chosen, room_mw)
        return [
            self._confirmed.get(site)
            or (np.isnan(mw) and self._congestion(step))
            or (
                Room(mw, None)
                if mw == UNLIMITED_MW
                else sites.by_solver(injections, site, mw, UNLIMITED_MW, "sample")
            )
            for site, mw in zip(chosen.tolist(), room_mw.tolist(), strict=True)
        ]

    def _sizes(self, room: Floats, allowed: float) -> Floats:
        """A congested step has no room for a plant that is too small to clear it."""
        shape, active = self._shape, np.flatnonzero(self._shape)
        while True:
            sizes = largest_plant(room[active], shape[active], allowed)
            too_small = np.minimum(sizes, UNLIMITED_MW) * shape[:, None] < self.least_mw * (1 - 1e-9)
            if not (too_small := too_small & (sizes > 0)).any():
                return sizes
            room[too_small], self.least_mw[too_small] = 0.0, np.nan

    def records(self, asked: Ints, share: float) -> dict[int, dict[str, Any]]:
        """Each site's limit is that of the step in which it has least room for its output."""
        shape, active, allowed = self._shape, np.flatnonzero(self._shape), share * self._shape.sum()
        most = np.where(np.isin(np.arange(self._sites.count), asked), np.inf, 0.0)
        self._sizes(room := room_over_time(self._room_at, shape, share, most), allowed)
        steps = active[(room[active] / shape[active, None]).argmin(axis=0)]
        rooms: dict[int, Room] = {}
        for step in np.unique(steps[asked]).tolist():
            chosen = asked[steps[asked] == step]
            found = self._explain(step, chosen, room[step, chosen])
            rooms |= dict(zip(chosen.tolist(), found, strict=True))
            room[step, chosen] = [each.mw if each.mw < UNLIMITED_MW else np.inf for each in found]
        sizes = largest_plant(room[active], shape[active], allowed)
        least = (np.nan_to_num(self.least_mw[active]) / shape[active, None]).max(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            lost = np.nan_to_num(np.maximum(shape[:, None] - room / sizes, 0.0)).sum(axis=0) / shape.sum()
        return {
            site: _record(found, sizes[site], least[site])
            | {"curtailed_percent": 100 * lost[site], "time_step": steps[site]}
            for site, found in rooms.items()
        }

    def all_records(self, share: float) -> list[dict[str, Any]]:
        """With solves against the clock, each site is finished before the next begins."""
        sites, found = self._sites, dict[int, dict[str, Any]]()
        asked = np.flatnonzero(sites.supplied)
        with suppress(OutOfTime):
            for some in asked[:, None] if sites.needs_solver and sites.deadline < np.inf else [asked]:
                found |= self.records(some, share)
        return [
            found.get(site) or _record(_TOO_LATE if supplied else _UNSUPPLIED)
            for site, supplied in enumerate(sites.supplied)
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
    enforce_q_lims: bool | None = None,
    run_control: bool = True,
    regulate: Bands = None,
    **options: Any,
) -> pd.DataFrame:
    """How much more generation or load each of the buses, by default all, can take on its own.

    A row for each bus has its `capacity_mw`, and the `limit` that ends it. With `profiles` or a `shape`, it
    is the largest plant that loses at most `max_curtailed_percent` of its energy. The net is not changed.
    docs/hosting.md describes the other arguments and columns.
    """
    require_net(net)
    net = with_regulators(net, run_control, regulate)
    rows = checked_rows(net, pd.DataFrame() if controls is None else controls, switching=True)
    net, chosen = with_q_lims(net, enforce_q_lims), options_of_job("a hosting study", _OPTIONS, options)
    listed, share = chosen_buses(net, buses), curtailed_share(max_curtailed_percent)
    modelling = Modelling(engine, kept(contingencies), outage_limits, apparent_power)
    plant = Plant(feed_in_per_mw(kind, cos_phi), rows, modelling, chosen)
    timeline = None
    notes: list[str] = []
    if profiles is not None or shape is not None or time_steps is not None:
        timeline, notes = make_timeline(net, profiles, time_steps, None)
        if planned := [key for key in timeline.columns if key[1] not in INJECTED]:
            raise InputError(
                Fault(
                    "a hosting study keeps one topology and one set of limits",
                    element=planned[0][0],
                    field=planned[0][1],
                )
            )
    elif share:
        raise InputError(
            Fault("is a share of energy, so it needs profiles and a shape", field="max_curtailed_percent")
        )
    steps = timeline.steps if timeline else range(1)
    output = read_shape(shape, steps)

    records, deadline, uncleared = [], None, np.zeros(len(steps), bool)
    caveats: dict[str, None] = {}
    for first in range(0, len(listed), _SITES_PER_MODEL):
        if deadline and time.monotonic() > deadline:
            records += [_record(_TOO_LATE)] * (len(listed) - first)
            break
        sites = Sites(net, listed[first : first + _SITES_PER_MODEL], plant, deadline)
        study = _Study(sites, lambda step: timeline.injections(steps[step]) if timeline else {}, output)
        records += study.all_records(share)
        caveats |= dict.fromkeys(sites.caveats)
        deadline, uncleared = sites.deadline, uncleared | np.isnan(study.least_mw).any(axis=1)
    if timeline and uncleared.any():
        notes.append(
            f"The grid is congested already in {uncleared.sum()} time steps, in which a plant that does not "
            "clear it gets no room."
        )

    table = pd.DataFrame(records).astype({"index": "Int64", "time_step": "Int64"})
    table["time_step"] += steps.start
    table.insert(0, "bus", listed)
    table.insert(1, "name", names(net.bus.loc[listed]))
    unused = ["others_curtailed_mw"] * (not rows) + ["curtailed_percent", "time_step"] * (not timeline)
    table = table.drop(columns=unused + ["switching"] * (not any(row.element in SWITCHES for row in rows)))
    table.attrs = {"kind": kind, "caveats": list(caveats), "notes": [*sites.notes(), *notes]}
    return table
