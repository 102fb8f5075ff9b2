"""What a series returns: a view of its folder."""

import json
import os
import time
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridstep.errors import InputError
from gridstep.grid.controls.parts import Change
from gridstep.grid.controls.rows import SWITCHES, ControlRow
from gridstep.grid.internals import Net
from gridstep.grid.state import State
from gridstep.io.tables.writer import write_table
from gridstep.jobs.deciding import carry_out, result_of, solve_instant
from gridstep.jobs.instant.named_limits import SEPARATOR
from gridstep.jobs.instant.run import Hints
from gridstep.jobs.series import inputs
from gridstep.jobs.series.commands import by_device, count_commands, in_safe_order, list_commands, with_names
from gridstep.jobs.series.ensemble import with_given_members
from gridstep.jobs.series.profile_table import ProfilesTable
from gridstep.jobs.series.replay import replayed
from gridstep.jobs.series.retrofit import Retrofit, find_retrofits
from gridstep.jobs.series.schedule import make_schedule
from gridstep.jobs.series.schema import PLAYBOOK, REGULATORS
from gridstep.jobs.series.statement import make_statement
from gridstep.jobs.series.store import Store
from gridstep.jobs.series.study import Setup, Timeline
from gridstep.jobs.topologies import Topologies
from gridstep.notebook import ShownInNotebooks
from gridstep.result import Result, Status
from gridstep.verify.check import net_in

_NOT_KEPT_SHOWN = 8
_SAME_PERCENT = 1e-2
_WORST_FIRST: Sequence[Status] = ("failed", "infeasible", "solved", "uncongested")


class SeriesResult(ShownInNotebooks):
    """The steps that a folder held when it was opened. Tables are read on first use; see docs/series.md."""

    def __init__(self, folder: str | os.PathLike[str], *, _net: Net = None) -> None:
        """`_net` is the folder's own net, from the run that still holds it. Reading it takes a second."""
        self._store, self._net = Store(folder), _net
        self._chunks = self._store.stored()
        self.folder: Path = self._store.folder
        self.title: str = self._store.manifest["title"]
        self.options: dict[str, Any] = dict(self._store.manifest["settings"])
        self.horizon: int | None = self.options["horizon"]
        self.time_steps: range = self._store.steps
        """The steps that were asked for."""
        self.complete: bool = self._chunks == self._store.chunks

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items() if count)
        done = f"{len(self.steps)} of {len(self.time_steps)} steps"
        return f"<SeriesResult {self.folder}: {done} ({counts}), {self.curtailed_mwh:.3f} MWh curtailed>"

    @cached_property
    def caveats(self) -> tuple[str, ...]:
        """What is left out and could change the verdicts."""
        caveats = list(self._store.manifest.get("caveats", ()))
        counts = self.steps["caveats"].dropna().astype(str).str.split("\n").explode().value_counts()
        caveats += [f"In {count} of the time steps: {caveat}" for caveat, count in counts.items()]
        for row, table in (
            by_device(self._rows, self.steps, self.setpoints) if self.horizon and self.complete else ()
        ):
            if (
                row.final_soc_percent is not None
                and len(table)
                and abs((end := table["soc_percent"].iloc[-1]) - row.final_soc_percent) > _SAME_PERCENT
            ):
                caveats.append(
                    f"The final_soc_percent of {row.label} is out of reach: it ends at {end:.4g} %."
                )
        return tuple(caveats)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and which of the limits that are only named some steps break."""
        notes = list(self._store.manifest["notes"])
        counts = self.steps["not_kept"].dropna().astype(str).str.split(SEPARATOR).explode().value_counts()
        if len(counts):
            shown = [f"{limit} in {count}" for limit, count in counts.iloc[:_NOT_KEPT_SHOWN].items()]
            notes.append(
                f"Limits that are not kept, and in how many steps: {', '.join(shown)}. "
                "The steps' column not_kept lists them."
            )
        return tuple(notes)

    def _table(self, name: str) -> pd.DataFrame:
        return self._store.table(name, self._chunks).to_pandas(coerce_temporal_nanoseconds=True)

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each time step."""
        return self._table("steps")

    @cached_property
    def setpoints(self) -> pd.DataFrame:
        """A row for each control in each solved or infeasible step."""
        return self._table("setpoints")

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The limits that the controls were moved for."""
        return self._table("binding")

    @cached_property
    def violations(self) -> pd.DataFrame:
        """The limits that the set points still break."""
        return self._table("violations")

    @cached_property
    def playbook(self) -> pd.DataFrame:
        """If this trips in that step, do that: a row for each curative move."""
        if "playbook" in self._store.schemas:
            return self._table("playbook")
        # A folder of version 1 or 2 does not hold it.
        steps = self.setpoints["step"].unique().tolist() if any(row.curative for row in self._rows) else []
        found = [self.solve_step(step).playbook.assign(step=step) for step in steps]
        empty = PLAYBOOK.empty_table().to_pandas()
        return pd.concat([part for part in found if len(part)] or [empty], ignore_index=True)[PLAYBOOK.names]

    @cached_property
    def regulators(self) -> pd.DataFrame:
        """Where each of the grid's own regulators starts and settles in each step."""
        return (
            self._table("regulators")
            if "regulators" in self._store.schemas
            else REGULATORS.empty_table().to_pandas()
        )

    @cached_property
    def controls(self) -> pd.DataFrame:
        """A row for each control, with every default filled in."""
        return pd.DataFrame(map(asdict, self._rows), columns=[field.name for field in fields(ControlRow)])

    @property
    def counts(self) -> dict[str, int]:
        """The number of steps with each status."""
        return {status: int((self.steps["status"] == status).sum()) for status in reversed(_WORST_FIRST)}

    @property
    def status(self) -> Status:
        """The worst of any step. A series that is not complete has failed."""
        counts = self.counts
        return next(status for status in _WORST_FIRST if counts[status]) if self.complete else "failed"

    @property
    def curtailed_mwh(self) -> float:
        """Over solved and infeasible steps."""
        return self._energy_mwh("curtailed_mw")

    @property
    def raised_mwh(self) -> float:
        return self._energy_mwh("raised_mw")

    @property
    def losses_mwh(self) -> float | None:
        """Over the steps that did not fail. None if the folder is too old to hold them."""
        return self._energy_mwh("losses_mw") if self.steps["losses_mw"].notna().any() else None

    @property
    def sharing_cost(self) -> float | None:
        """What a sharing rule costs above the optimum, by the hour, over the steps that both clear."""
        if not self.options.get("sharing") or self.horizon:
            return None
        return float((self.steps["sharing_cost"] * self.steps["hours"]).sum())

    def _energy_mwh(self, column: str) -> float:
        return float((self.steps[column] * self.steps["hours"]).sum())

    @property
    def cost(self) -> float:
        """With the prices of units and losses taken per MWh, and those of moves and commands for each."""
        if self.horizon:
            return float(self.steps["cost"].sum())
        moves = self.setpoints[self.setpoints["position"].notna()].groupby("step")["cost"].sum()
        of_moves = self.steps["step"].map(moves).fillna(0.0)
        return float((of_moves + (self.steps["cost"] - of_moves) * self.steps["hours"]).sum())

    @cached_property
    def commands(self) -> int:
        """How often a stepwise unit changes its step: the rows of `command_list` whose unit is %."""
        return count_commands(self._rows, self.steps, self.setpoints)

    @cached_property
    def _rows(self) -> tuple[ControlRow, ...]:
        return self._store.read(inputs.CONTROLS, inputs.read_controls)

    @cached_property
    def _setup(self) -> Setup:
        net = self._store.read(inputs.GRID, inputs.read_net) if self._net is None else self._net
        # Whoever opens a folder may have no Julia.
        return replace(inputs.setup_of(net, self._rows, self._store.manifest["settings"]), engine="embedded")

    @cached_property
    def _timeline(self) -> Timeline:
        return self._store.read(inputs.PROFILES, inputs.read_timeline)

    @cached_property
    def _grid(self) -> Topologies:
        return self._setup.grid()

    def _state(self, step: int) -> State:
        """The injections of a step, and the positions that the steps before it left."""
        number = int(step) if isinstance(step, int | np.integer) else -1
        chunk = next((chunk for chunk in self._chunks if number in chunk), None)
        if chunk is None:
            raise InputError(f"time step {step!r} is not stored in {self.folder}")
        state = self._positioned({**self._grid.base, **self._timeline.injections(number)}, number, chunk)
        if len(settled := self._grid.settled):
            rows = self.regulators[self.regulators["step"] == number]
            state = settled.written(state, settled.from_table(state, rows, before=True))
        return state

    def _positioned(self, state: State, step: int, chunk: range) -> State:
        """With the controls where the steps before left them: of its own chunk, unless they go in order."""
        if self._grid.has_positions:
            table = (
                self.setpoints
                if self._store.in_order
                else self._store.table("setpoints", [chunk]).to_pandas()
            )
            if len(last := table[table["step"] < step].tail(len(self._rows))):
                return self._grid.positioned(state, last["position"].to_numpy())
        return state

    def _positions_before(self, step: int) -> list[Change]:
        """What puts the controls and the regulators of a net where they stand just before a step."""
        grid, chunk = self._grid, next((c for c in self._chunks if step - 1 in c), None)
        state = grid.base if chunk is None else self._positioned(grid.base, step, chunk)
        earlier = self.regulators[self.regulators["step"] < step]
        settled = (
            grid.settled.from_table(state, earlier[::-1], before=False) if len(grid.settled) else np.zeros(0)
        )
        return [*grid.position_changes(state), *grid.settled.changes(settled)]

    def net(self, step: int) -> Net:
        """A new pandapower net as it stands in one step, before that step's set points."""
        return inputs.bare_net(net_in(self._grid.model(self._grid.base), self._state(step)))

    def solve_step(self, step: int) -> Result:
        """Solve one step again, on the embedded engine, for all that a single `Result` tells.

        A step of a plan, or of a series that switches, keeps its set points and only gets its verdict again.
        """
        state, options, started = self._state(step), self._setup.options, time.monotonic()
        is_kept = self.horizon or self._grid.switches
        if not is_kept or (planned := self.setpoints[self.setpoints["step"] == step]).empty:
            return solve_instant(self._grid, state, options, check=True)
        grid, columns = self._grid, {name: planned[name].to_numpy() for name in planned}
        topology = columns["position"][grid.switches.places] != 0
        optimiser, binding = (
            grid.optimiser(state, topology),
            set(self.binding["outage"][self.binding["step"] == step]),
        )
        outages = tuple(o for o, one in enumerate(optimiser.contingencies.listed) if one.label in binding)
        hints = Hints(outages, outages if optimiser.contingencies.curative else ())
        decision = carry_out(
            grid, state, topology, optimiser.model.setting_of(state, columns), options, hints
        )
        return result_of(grid, decision, options, started, check=True)

    def schedule(self) -> pd.DataFrame:
        """A row for each step, congested or not, and a column for each set point."""
        return make_schedule(
            self._setup, self._grid, self._timeline, self._chunks, self.steps, self.setpoints
        )

    def command_list(self) -> pd.DataFrame:
        """A row for each change of a set point, in order of time: time, device, from, to, why."""
        first = self.setpoints["position_before"].reindex(range(len(self._rows))).to_numpy()
        resets = [] if self._store.in_order else [chunk.start for chunk in self._store.chunks]
        commands = list_commands(self._rows, self.steps, self.setpoints, first, resets)
        commands["why"] = with_names(commands["why"], self._setup.net)
        if not any(row.element in SWITCHES for row in self._rows):
            return commands
        return in_safe_order(commands, self._grid, self._timeline)

    def write_commands(self, path: str | os.PathLike[str]) -> None:
        """The command list as CSV or xlsx."""
        write_table(self.command_list(), path)

    def statement(self, path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
        """Each unit's lost and raised energy and its cost, by day and by cause. `path` is CSV or xlsx."""
        table = make_statement(
            self._rows, self._timeline, self.setpoints, self._setup.net, bool(self.horizon)
        )
        if path is not None:
            write_table(table, path)
        return table

    def replay(self, profiles: ProfilesTable | Sequence[ProfilesTable]) -> pd.DataFrame:
        """A row for each step: what the commands do if these profiles come true. A list adds `member`."""
        is_list = isinstance(profiles, list | tuple)
        sources: Any = profiles if is_list else [profiles]
        timeline = with_given_members(
            self._setup.net, self._timeline, sources, "profiles", same_columns=False
        )
        if not len(self.steps):
            raise InputError(f"{self.folder} holds no time step yet")
        table = pd.concat([part.table() for part in replayed(self, timeline)])
        return table.sort_values(["member", "step"]).reset_index(drop=True).iloc[:, int(not is_list) :]

    def retrofit(self, sample: int | None = None, seed: int = 0) -> Retrofit:
        """What each stepwise unit would save if it alone were continuous, judged on `sample` steps."""
        if self.horizon:
            raise InputError(
                "the retrofit list solves single steps again, so it is for a series without a horizon"
            )
        return find_retrofits(self._setup, self.steps, self.setpoints, self._state, sample, seed)

    def to_dict(self) -> dict[str, Any]:
        """The totals and the tables as plain values for JSON, with None in place of NaN."""
        tables = {
            name: getattr(self, name).to_json(
                orient="records", double_precision=15, date_format="iso", date_unit="s"
            )
            for name in ("steps", "setpoints", "violations", "playbook", "regulators")
        }
        return {
            "status": self.status,
            "curtailed_mw": float(self.steps["curtailed_mw"].sum()),
            "curtailed_mwh": self.curtailed_mwh,
            "raised_mw": float(self.steps["raised_mw"].sum()),
            "raised_mwh": self.raised_mwh,
            "losses_mw": None if self.losses_mwh is None else float(self.steps["losses_mw"].sum()),
            "losses_mwh": self.losses_mwh,
            "cost": self.cost,
            "sharing_cost": self.sharing_cost,
            "commands": self.commands,
            "horizon": self.horizon,
            "counts": self.counts,
            "folder": str(self.folder),
            "caveats": list(self.caveats),
            "notes": list(self.notes),
            **{name: json.loads(text) for name, text in tables.items()},
        }


def open_series(folder: str | os.PathLike[str]) -> SeriesResult:
    """Open the folder that `solve_series` or `gridstep series` wrote, finished or not."""
    return SeriesResult(folder)
