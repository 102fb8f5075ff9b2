"""A series' commands, carried out while other profiles come true."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.grid.controls.rows import UNITS
from gridstep.grid.controls.stored_energy import StorageSteps, stored_mw
from gridstep.grid.state import INJECTED, State
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.members import Verdicts, ends_of, judge_members, member_of, with_starts
from gridstep.jobs.series.commands import by_device, power_levels
from gridstep.jobs.series.study import Timeline
from gridstep.jobs.series.windows import storages_in

if TYPE_CHECKING:
    from gridstep.jobs.series.result import SeriesResult


class Replayed(NamedTuple):
    """One time step of some members."""

    step: int
    members: Sequence[int]
    optimiser: Optimiser
    verdicts: Verdicts
    curtailed_mw: Floats

    def table(self) -> pd.DataFrame:
        watchlist, verdicts, rows = (
            self.optimiser.model.watchlist,
            self.verdicts,
            np.arange(len(self.members)),
        )
        worst, diverged = (
            np.nan_to_num(verdicts.excess, nan=-np.inf).argmax(axis=1),
            np.isnan(verdicts.quantities[:, 0]),
        )
        limit = {name: getattr(watchlist, name)[worst] for name in ("element", "index", "name", "quantity")}
        limit |= {"value": verdicts.values[rows, worst], "limit": verdicts.limits[rows, worst].round(9)}
        limit["outage"] = [
            self.optimiser.contingencies.label(o) for o in verdicts.outages[rows, worst].tolist()
        ]
        own = {
            "member": self.members,
            "step": self.step,
            "clear": verdicts.clear,
            "curtailed_mw": self.curtailed_mw,
        }
        named = pd.DataFrame(limit).astype({"index": "Int64"})
        return pd.concat([pd.DataFrame(own), named[~diverged]], axis=1)


class _Commands:
    """Those in force for the units. A step that has failed sends none, so the earlier ones stay."""

    def __init__(self, series: "SeriesResult") -> None:
        steps, found = series.steps["step"], []
        for row, table in by_device(series._rows, series.steps, series.setpoints):
            if row.element in UNITS:
                level = power_levels(row, table) * ((row.rated_mw or 0) / 100 if row.steps_percent else 1)
                is_set = np.isfinite(level) & ((table["raised_mw"] > 0) | (row.element == "storage"))
                q_mvar = table["q_mvar"].where(table["q_mvar"] != table["q_before_mvar"], np.inf)
                own = {
                    "cap": np.where(is_set, np.inf, np.abs(level)),
                    "p": table["p_mw"].where(is_set, np.inf),
                    "q": q_mvar,
                }
                found.append(
                    pd.DataFrame(own, table.index).fillna(np.inf).reindex(steps).ffill().fillna(np.inf)
                )
        self._levels = np.reshape(found, (len(found), len(steps), 3)).T
        self._at = {step: at for at, step in enumerate(steps)}

    def followed(self, step: int, model: GridModel, states: State, present: Floats) -> Floats:
        """[member, control]"""
        (cap_mw, p_mw, q_mvar), settings = self._levels[:, self._at[step]], present.copy()
        count, signs = len(cap_mw), model.unit_signs(states)
        settings[:, :count] = np.where(
            np.isinf(p_mw), np.minimum(cap_mw, present[:, :count]), np.nan_to_num(p_mw) * signs
        )
        for control, row in enumerate(model.owners[count:].tolist(), count):
            if model.rows[row].element in UNITS and np.isfinite(sent := q_mvar[model.control_of[row]]):
                settings[:, control] = sent
        return settings


def _within_its_charge(storage: StorageSteps, at: int, energy_mwh: Floats, power_mw: Floats) -> Floats:
    """The powers that it can deliver in one step. The energies move on."""
    kept_mwh, hours, efficiency = storage.kept[at] * energy_mwh, storage.hours[at], storage.efficiency
    least_mw = np.minimum(storage.data.min_e_mwh - kept_mwh, 0) * efficiency / hours
    power_mw = np.clip(power_mw, least_mw, (storage.data.max_e_mwh - kept_mwh) / efficiency / hours)
    energy_mwh[:] = kept_mwh + hours * stored_mw(power_mw, efficiency)
    return power_mw


def _together(
    series: "SeriesResult", timeline: Timeline, members: Sequence[int], commands: _Commands
) -> Iterator[Replayed]:
    grid, count = series._grid, len(members)
    storages = storages_in(grid, series._timeline, timeline.steps) if series.horizon else {}
    energies = {control: np.full(count, storage.energy_mwh) for control, storage in storages.items()}
    regulators = np.tile(grid.settled.read(grid.base), (count, 1))
    positions = {step: table.to_numpy() for step, table in series.setpoints.groupby("step")["position"]}
    for step in series.steps["step"].tolist():
        state = (
            grid.positioned(series._state(step), positions[step])
            if step in positions
            else series._state(step)
        )
        own = timeline.members(step, state)
        states: State = {**state, **{key: values[0] if count == 1 else values for key, values in own.items()}}
        states = with_starts(grid.settled, states, regulators)
        optimiser = grid.optimiser(member_of(states, 0))
        model = optimiser.model
        present = np.broadcast_to(model.present(states), (count, len(model.owners)))
        settings = commands.followed(step, model, states, present)
        curtailed_mw = np.maximum(present - settings, 0) @ model.variables(member_of(states, 0)).active
        for control, storage in storages.items():
            signs = model.unit_signs(states)[..., control]
            power_mw = settings[:, control] * signs
            settings[:, control] = signs * _within_its_charge(
                storage, step - timeline.steps.start, energies[control], power_mw
            )
        verdicts = judge_members(optimiser, states, settings, series._setup.options)
        if len(grid.settled):
            regulators = ends_of(model, states, verdicts.quantities)
        yield Replayed(step, members, optimiser, verdicts, curtailed_mw)


def replayed(series: "SeriesResult", timeline: Timeline) -> Iterator[Replayed]:
    """The timeline's members go in one batch if one model serves them all, and else one by one."""
    commands, members, ensemble = _Commands(series), range(timeline.member_count), timeline.ensemble
    if not ensemble or all(column in INJECTED and column != "scaling" for _, column in ensemble.cells):
        yield from _together(series, timeline, members, commands)
        return
    for member in members:
        alone = replace(timeline, ensemble=ensemble._replace(values=ensemble.values[:, [member]]))
        yield from _together(series, alone, [member], commands)
