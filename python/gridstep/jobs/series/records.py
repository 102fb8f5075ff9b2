"""Collecting the rows of the stored tables, without the DataFrames that would take as long as solving."""

import zlib
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar, cast

import pyarrow as pa

from gridstep.jobs.deciding import Decision
from gridstep.jobs.series.schema import Schemas, Tables
from gridstep.jobs.series.study import Timeline
from gridstep.result import COLUMNS, Result
from gridstep.verify.check import Check, Confirmation

_T = TypeVar("_T")
CHECK_ONE_IN = 100

_OF_A_RESULT = ("setpoints", "binding", "violations", "playbook")
_AMOUNTS = ("curtailed_mw", "raised_mw", "cost", "relaxed_cost", "two_step_cost")


class Decided(NamedTuple):
    """A step that awaits its verdict."""

    decision: Decision
    seconds: float
    restate: Callable[[Result], Result] = lambda result: result
    """Turns the result for an instant into that for a step of a plan."""
    columns: Mapping[str, Any] = MappingProxyType({})
    """Those that a plan adds to the table `steps`."""
    confirmation: Confirmation | None = None


def attempt(work: Callable[..., _T], *arguments: Any) -> _T | str:
    """Or else the cause of its failure, since one step that fails must not end the series."""
    try:
        return work(*arguments)
    except MemoryError:  # the machine's fault and not the step's, so it must not be stored
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def wants_check(check: str, step: int, is_first_congested: bool) -> Check:
    """Whether `runpp` is to give a step's verdict."""
    if check != "sample":
        return check == "all"
    # A hash, since every n-th step could be the same time of day.
    return "sample" if zlib.crc32(str(step).encode()) % CHECK_ONE_IN == 0 or is_first_congested else False


class Records:
    def __init__(self, timeline: Timeline, schemas: Schemas, known_caveats: Collection[str] = ()) -> None:
        """`known_caveats` hold for the whole series, and are not stored with each step."""
        self._timeline, self._schemas, self._known_caveats = timeline, schemas, known_caveats
        self._columns: dict[str, dict[str, list[Any]]] = {
            table: {name: [] for name in schema.names} for table, schema in schemas.items()
        }

    def _add_step(self, step: int, **values: Any) -> None:
        row = step - self._timeline.steps.start
        values = {"step": step, "checked": False, "timed_out": False, "seconds": 0.0} | values
        values["time"] = self._timeline.times[row].astype("M8[s]").item()
        values |= {"utc_offset_h": self._timeline.utc_offsets_h[row], "hours": self._timeline.hours(step)}
        for name, column in self._columns["steps"].items():
            column.append(values.get(name))

    def add_uncongested(self, step: int, losses_mw: float, not_kept: str | None) -> None:
        amounts = dict.fromkeys(_AMOUNTS, 0.0) | {"losses_mw": losses_mw, "not_kept": not_kept}
        self._add_step(step, status="uncongested", message="Every limit holds already.", **amounts)

    def add_failure(self, step: int, cause: str, seconds: float = 0.0) -> None:
        self._add_step(step, status="failed", message=f"No answer: {cause}.", seconds=seconds)

    def add_result(self, step: int, result: Result, **more: Any) -> None:
        """`more` are the columns of a plan. It keeps every step's set points, since caps stay in force."""
        verdict = {
            name: getattr(result, name) for name in ("status", "message", "checked", "timed_out", "seconds")
        }
        if result.status == "failed":
            self._add_step(step, **verdict)
            return
        amounts = {name: getattr(result, name) for name in (*_AMOUNTS, "losses_mw", "sharing_cost")}
        caveats = "\n".join(caveat for caveat in result.caveats if caveat not in self._known_caveats) or None
        self._add_step(step, not_kept=result._not_kept, caveats=caveats, **amounts | verdict | more)
        if regulators := result._tables["regulators"]:
            self.add_rows("regulators", step, cast(dict[str, Any], regulators))
        for table in _OF_A_RESULT if more or result.status != "uncongested" else ():
            data: Any = result._tables[table]
            if not isinstance(data, dict):
                data = {name: [row[at] for row in data] for at, name in enumerate(COLUMNS[table])}
            self.add_rows(table, step, data)

    def add_rows(self, table: str, step: int, data: dict[str, Any]) -> None:
        count = len(next(iter(data.values())))
        for name, column in self._columns[table].items():
            column.extend([step] * count if name == "step" else data[name])

    def tables(self) -> Tables:
        return {
            table: pa.table(
                [pa.array(self._columns[table][f.name], f.type, from_pandas=True) for f in schema],
                schema=schema,
            )
            for table, schema in self._schemas.items()
        }
