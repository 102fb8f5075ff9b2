"""Solving consecutive steps on a kept model: screen them in batches, and optimise the congested ones."""

import time
import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
from threadpoolctl import threadpool_limits

from gridstep.grid.state import POSITION_COLUMN, State, read_state
from gridstep.model.arrays import Floats
from gridstep.result import COLUMNS, Result
from gridstep.series.schema import SCHEMAS, Tables
from gridstep.series.study import Key, Setup, Timeline
from gridstep.solving.check import Check
from gridstep.solving.verdict import solve_state

CHECK_ONE_IN = 100
_BATCH_STEPS = 96
_BATCH_STEPS_WITH_POSITIONS = 8
"""Every move of a tap or shunt voids the screening of the steps ahead."""

_UNCONGESTED = {"status": "uncongested", "message": "Every limit holds already."} | dict.fromkeys(
    ("curtailed_mw", "cost", "relaxed_cost", "two_step_cost"), 0.0
)


@dataclass
class Carry:
    """All that one step hands to the next. Each chunk starts with a new one."""

    positions: dict[Key, Floats] = field(default_factory=dict)
    has_checked: bool = False


class Solved(NamedTuple):
    tables: Tables
    carry: Carry


class Records:
    """Collects rows for the stored tables, without the DataFrames that would take as long as solving."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._columns: dict[str, dict[str, list[Any]]] = {
            table: {name: [] for name in schema.names} for table, schema in SCHEMAS.items()
        }

    def add_step(self, step: int, **values: Any) -> None:
        row = step - self._timeline.steps.start
        values = {"step": step, "checked": False, "timed_out": False, "seconds": 0.0} | values
        values["time"] = self._timeline.times[row].astype("M8[s]").item()
        values |= {"utc_offset_h": self._timeline.utc_offsets_h[row], "hours": self._timeline.step_hours}
        for name, column in self._columns["steps"].items():
            column.append(values.get(name))

    def add_failure(self, step: int, cause: str, seconds: float = 0.0) -> None:
        self.add_step(step, status="failed", message=f"No answer: {cause}.", seconds=seconds)

    def add_result(self, step: int, result: Result) -> None:
        verdict = {
            name: getattr(result, name) for name in ("status", "message", "checked", "timed_out", "seconds")
        }
        if result.status == "failed":
            self.add_step(step, **verdict)
            return
        self.add_step(step, **{name: getattr(result, name) for name in _UNCONGESTED} | verdict)
        for table in () if result.status == "uncongested" else ("setpoints", "binding", "violations"):
            data: Any = result._tables[table]
            if not isinstance(data, dict):
                data = {name: [row[at] for row in data] for at, name in enumerate(COLUMNS[table])}
            for name, column in self._columns[table].items():
                column.extend([step] * len(data["element"]) if name == "step" else data[name])

    def tables(self) -> Tables:
        return {
            table: pa.table(
                [pa.array(self._columns[table][f.name], f.type, from_pandas=True) for f in schema],
                schema=schema,
            )
            for table, schema in SCHEMAS.items()
        }


class ChunkSolver:
    """What it returns depends on the steps and the carry alone, not on what it has solved before."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._optimiser = setup, setup.optimiser()
        self._base = read_state(setup.net)
        self._positioners = [
            (at, (row.element, POSITION_COLUMN[row.element]), setup.net[row.element].index.get_loc(row.index))
            for at, row in enumerate(setup.controls)
            if row.element in POSITION_COLUMN
        ]

    def solve(self, timeline: Timeline, carry: Carry) -> Solved:
        records, ahead = Records(timeline), timeline.steps
        carry = Carry(dict(carry.positions), carry.has_checked)
        size = _BATCH_STEPS_WITH_POSITIONS if self._positioners else _BATCH_STEPS
        # Threads would compete with the other workers, and sum in an order that depends on the machine.
        with threadpool_limits(1):
            while ahead:
                batch = ahead[:size]
                for step, congested in zip(batch, self._screen(timeline, batch, carry), strict=True):
                    ahead = ahead[1:]
                    if self._step(timeline, step, congested, carry, records):
                        break
        return Solved(records.tables(), carry)

    def _state(self, timeline: Timeline, steps: int | range, carry: Carry) -> State:
        return self._base | carry.positions | timeline.injections(steps)

    def _screen(self, timeline: Timeline, batch: range, carry: Carry) -> list[bool]:
        try:
            congested = self._optimiser.congested(self._state(timeline, batch, carry))
        except Exception:  # each step is then solved by itself, which shows which is at fault and why
            return [True] * len(batch)
        return [bool(flag) for flag in congested]

    def _wants_check(self, step: int, congested: bool, carry: Carry) -> bool:
        if self._setup.check != "sample":
            return self._setup.check == "all"
        # A hash, since every n-th step could be the same time of day.
        return zlib.crc32(str(step).encode()) % CHECK_ONE_IN == 0 or (congested and not carry.has_checked)

    def _step(self, timeline: Timeline, step: int, congested: bool, carry: Carry, records: Records) -> bool:
        """Record one step, and tell whether it moved a tap or shunt."""
        check = self._wants_check(step, congested, carry)
        if not (congested or check):
            records.add_step(step, **_UNCONGESTED)
            return False
        started, state = time.monotonic(), self._state(timeline, step, carry)
        try:
            depth: Check = "sample" if check and self._setup.check == "sample" else check
            result = solve_state(self._optimiser, state, self._setup.options, check=depth, remedies=False)
        except MemoryError:  # the machine's fault and not the step's, so it must not be stored
            raise
        except Exception as error:
            records.add_failure(step, f"{type(error).__name__}: {error}", time.monotonic() - started)
            return False
        records.add_result(step, result)
        carry.has_checked |= congested and result.checked
        return result.status in ("solved", "infeasible") and self._move(result, state, carry)

    def _move(self, result: Result, state: State, carry: Carry) -> bool:
        setpoints: Any = result._tables["setpoints"]
        moved = False
        for at, key, row in self._positioners:
            moved |= bool(setpoints["position"][at] != setpoints["position_before"][at])
            carry.positions[key] = carry.positions.get(key, state[key]).copy()
            carry.positions[key][row] = setpoints["position"][at]
        return moved
