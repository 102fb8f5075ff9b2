"""The public way to solve a series."""

import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from gridstep.choices import ENGINES
from gridstep.errors import EngineError, Fault, InputError
from gridstep.grid.controllers import Bands, with_regulators
from gridstep.grid.controls.contingencies import kept, read_contingencies
from gridstep.grid.controls.rows import SWITCHES
from gridstep.grid.internals import Net, working_copy
from gridstep.grid.regulation import with_q_lims
from gridstep.grid.state import INJECTED, POSITION_COLUMN, PRICES
from gridstep.jobs.instant.contingencies import ContingencyList
from gridstep.jobs.instant.reasons import unchecked_after_outages
from gridstep.jobs.series.after import following
from gridstep.jobs.series.driver import Carry, Driver, Solved
from gridstep.jobs.series.ensemble import (
    check_plannable,
    checked_errors,
    with_drawn_members,
    with_given_members,
)
from gridstep.jobs.series.inputs import bare_net
from gridstep.jobs.series.profile_table import ProfilesTable
from gridstep.jobs.series.progress import progress_bar
from gridstep.jobs.series.result import SeriesResult
from gridstep.jobs.series.schema import Tables
from gridstep.jobs.series.store import Store, check_folder, claim
from gridstep.jobs.series.study import Setup, Study, Timeline
from gridstep.jobs.series.timelines import TimeSteps, make_timeline
from gridstep.jobs.series.windows import check_storages
from gridstep.jobs.solver import (
    ControlsTable,
    build_grid,
    checked_rows,
    method_options,
    require_net,
)
from gridstep.jobs.topologies import Modelling, Topologies
from gridstep.optimise.options import Options, choice_fault

CHECKS = ("sample", "all", "none")
_ENSEMBLE_HORIZON = 96
_FIRST_WITH_REGULATORS = 3
"""A version of the folder."""
RESUME = "The finished steps are stored; run the same command again to resume."


def _count_fault(field: str, value: object) -> list[Fault]:
    is_count = isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0
    return [] if is_count else [Fault(f"{value!r} is not a whole number of 1 or more", field=field)]


def _worker_faults(workers: int | None, scheduler: str | None) -> list[Fault]:
    if scheduler is None:
        return [] if workers is None else _count_fault("workers", workers)
    if not isinstance(scheduler, str) or not scheduler:
        return [Fault("must be an address, such as tcp://host:8786", field="scheduler")]
    return (
        [] if workers is None else [Fault("a scheduler brings its own; give one of the two", field="workers")]
    )


def _ensemble_faults(options: Options, is_given: bool, is_drawn: bool, risk: object) -> list[Fault]:
    faults = []
    if not (isinstance(risk, Real) and 0 <= float(risk) < 1):
        faults.append(Fault(f"{risk!r} is not a share from 0 to below 1, such as 0.01", field="risk"))
    elif risk and not (is_given or is_drawn):
        faults.append(
            Fault("is a share of members, so it needs an ensemble or a forecast_error", field="risk")
        )
    if is_given and is_drawn:
        faults.append(Fault("draws an ensemble, so give one of the two", field="forecast_error"))
    message = "follows from what each unit has available, so one command list cannot keep it in all members"
    refused = [name for name in ("balanced", "sharing") if getattr(options, name) and (is_given or is_drawn)]
    return faults + [Fault(message, field=name) for name in refused]


def _restart_caveat(setup: Setup, timeline: Timeline, grid: Topologies) -> list[str]:
    if not (setup.members and len(grid.settled) and len(timeline.steps) > (setup.horizon or 0)):
        return []
    return [
        "In each new window, the members' regulators start from the central forecast's positions. "
        "Replay the members to confirm the plan."
    ]


def _outages(grid: Topologies, timeline: Timeline) -> list[Any] | None:
    """A set such as "lines" takes in those that only the profiles or the switching put in service."""
    if not isinstance(wanted := grid.modelling.contingencies, str):
        return None if wanted is None else grid.given.contingencies.stored()
    net = working_copy(grid.net)
    for element, column in (key for key in timeline.columns if key[1] == "in_service"):
        net[element][column] = timeline.column((element, column), timeline.steps).any(axis=0)
    net = grid.switches.applied(net, np.ones_like(grid.switches.present))
    return [contingency.plain() for contingency in read_contingencies(wanted, net)]


def _refuse_steered_profiles(grid: Topologies, timeline: Timeline) -> None:
    """A position is either given or chosen, and only a control has a price."""
    chosen = {(row.element, row.index): row for row in grid.rows}
    faults, steered = [], POSITION_COLUMN | SWITCHES
    for (element, column), profiles in timeline.columns.items():
        for index in grid.net[element].index[profiles != 0].tolist() if column not in INJECTED else ():
            row, label = chosen.get((element, index)), f"{element} {index}"
            if column == steered.get(element) and (row or (element, index) in grid.settled.devices):
                who = "a control" if row else "moved by a controller"
                message = f"is {who}, so it cannot follow a profile too; leave out one of the two"
                faults.append(Fault(message, element=label, field=column))
            elif column in PRICES and (row is None or getattr(row, column) is None):
                faults.append(
                    Fault(
                        "has a profile of a price that the controls table does not give it",
                        element=label,
                        field=column,
                    )
                )
    if faults:
        raise InputError(faults)


def _refuse_ramps_under_a_rule(grid: Topologies, options: Options) -> None:
    message = "a sharing rule sets this unit's power from the others', which leaves it no way to keep a ramp"
    ruled = [
        row for row in grid.rows if options.sharing and row.element != "storage" and row.price_up is None
    ]
    if faults := [
        Fault(message, element=r.label, field="ramp_mw_per_h") for r in ruled if r.ramp_mw_per_h is not None
    ]:
        raise InputError(faults)


def solve_series(
    net: Net,
    controls: ControlsTable,
    out: str | os.PathLike[str],
    *,
    profiles: ProfilesTable | None = None,
    time_steps: TimeSteps = None,
    step_minutes: float | None = None,
    horizon: int | None = None,
    method: str = "auto",
    engine: str = "embedded",
    check: str | bool | None = None,
    contingencies: ContingencyList = None,
    outage_limits: Mapping[str, float] | None = None,
    apparent_power: bool = False,
    enforce_q_lims: bool | None = None,
    run_control: bool = True,
    regulate: Bands = None,
    after: SeriesResult | str | os.PathLike[str] | None = None,
    ensemble: Sequence[ProfilesTable] | None = None,
    forecast_error: Mapping[str, float] | None = None,
    risk: float = 0.0,
    chunk_steps: int = 96,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    title: str | None = None,
    **options: Any,
) -> SeriesResult:
    """Solve the time steps of the net's own profiles, or of `profiles`, and store them in the folder `out`.

    If the folder holds part of the same series, only the rest is solved. The net is not changed.
    docs/series.md describes the arguments; those that `solve` has too mean the same.
    With a `horizon`, that many steps are optimised together, as the plan that docs/plan.md describes.
    It starts from what the earlier series `after` has in force. With an `ensemble` or a `forecast_error`
    it holds in all but a share `risk` of the members, as docs/forecasts.md describes.
    """
    chosen = method_options(method, options)
    check = check if not isinstance(check, bool) else "all" if check else "none"
    faults = choice_fault("engine", engine, ENGINES) + choice_fault("check", check or "all", CHECKS)
    faults += _count_fault("chunk_steps", chunk_steps) + _worker_faults(workers, scheduler)
    faults += [] if horizon is None else _count_fault("horizon", horizon)
    faults += _ensemble_faults(chosen, ensemble is not None, forecast_error is not None, risk)
    if ensemble is not None or forecast_error is not None:
        horizon = _ENSEMBLE_HORIZON if horizon is None else horizon
    if callable(chosen.score):
        faults.append(Fault("a series stores its options, so it takes a score by name only", field="score"))
    if chosen.lower_bound:
        faults.append(Fault("takes seconds a step, so it is for single solves only", field="lower_bound"))
    if not isinstance(out, str | os.PathLike):
        faults.append(Fault(f"must be the path of a folder, not {type(out).__name__}", field="out"))
    if faults:
        raise InputError(faults)
    folder = Path(out).expanduser()
    stored = check_folder(folder)
    check = check or (stored["settings"]["check"] if stored else "all" if horizon else "sample")

    require_net(net)
    timeline_of = partial(make_timeline, net, profiles, time_steps, step_minutes)
    if (
        stored
        and stored["format_version"] < _FIRST_WITH_REGULATORS
        and run_control
        and len(bare_net(net).controller)
    ):
        warnings.warn(f"{folder} was begun without the net's controllers, and goes on so", stacklevel=2)
        run_control = False
    net = with_regulators(with_q_lims(net, enforce_q_lims), run_control, regulate)
    contingencies = kept(contingencies)
    # On the embedded engine, so that bad input is reported before any Julia has started.
    rows = checked_rows(net, controls, switching=True, planning=horizon is not None)
    timeline, notes = timeline_of()
    earlier = None
    if after is not None:
        net, rows, earlier = following(after, net, rows, timeline, planning=horizon is not None)
    grid = build_grid(net, rows, Modelling("embedded", contingencies, outage_limits, apparent_power))
    grid.check_options(chosen)
    _refuse_ramps_under_a_rule(grid, chosen)
    proof = grid.given
    _refuse_steered_profiles(grid, timeline)
    errors = None if forecast_error is None else checked_errors(forecast_error)
    if errors:
        timeline = with_drawn_members(net, timeline, proof.model.rows, errors)
    elif ensemble is not None:
        timeline = with_given_members(net, timeline, ensemble, "ensemble", same_columns=profiles is not None)
    check_plannable(net, timeline, proof.model.rows)
    setup = Setup(
        risk=float(risk),
        members=timeline.member_count,
        forecast_error=errors,
        net=bare_net(net),
        controls=tuple(proof.model.rows),
        options=chosen,
        engine=engine,
        contingencies=_outages(grid, timeline),
        outage_limits=dict(outage_limits) if outage_limits else None,
        apparent_power=bool(apparent_power),
        check=check,
        chunk_steps=int(chunk_steps),
        horizon=None if horizon is None else int(horizon),
        has_regulators=bool(len(grid.settled)) or bool(proof.model.regulators),
    )
    notes += [] if horizon is None else check_storages(grid, timeline)
    study = Study(
        setup,
        timeline,
        str(title or net.get("name") or ""),
        [*proof.model.notes(), *unchecked_after_outages(proof), *notes],
        [*proof.model.caveats(), *_restart_caveat(setup, timeline, grid)],
        earlier,
    )
    return solved_into(folder, study, workers, scheduler, progress)


def solved_into(
    folder: Path, study: Study, workers: int | None, scheduler: str | None, progress: bool
) -> SeriesResult:
    with claim(folder, study) as store:
        try:
            _fill(store, study, workers, scheduler, progress)
        except EngineError as error:
            raise EngineError(f"{error}. {RESUME}") from error
    return SeriesResult(folder, _net=study.setup.net)


@contextmanager
def _watching_for_ctrl_c() -> Iterator[Callable[[], None]]:
    """Yield a function that raises once Ctrl-C was pressed.

    Native solvers can turn the KeyboardInterrupt into a failure of their own, which must not be stored.
    """
    pressed = threading.Event()

    def raise_if_pressed() -> None:
        if pressed.is_set():
            raise KeyboardInterrupt

    def handle(*_: object) -> None:
        pressed.set()
        raise KeyboardInterrupt

    with ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handle))
        yield raise_if_pressed


def _cores() -> int:
    from dask.system import CPU_COUNT  # it knows a container's quota

    return int(CPU_COUNT)


def _solved(
    store: Store, study: Study, chunks: list[range], workers: int, scheduler: str | None, stack: ExitStack
) -> Iterator[tuple[range, Tables]]:
    """More workers do not help chunks that go in order."""
    setup, timeline, carry = study.setup, study.timeline, Carry()
    if setup.in_order:
        store.discard(chunks)
        if done := store.chunks[: -len(chunks)]:
            carry = Carry(stored=store.table("carry", done[-1:]))
    solve: Callable[[range, Carry], Solved]
    if scheduler is not None or (workers > 1 and not setup.in_order):
        from gridstep.jobs.series.cluster import connect

        runner = stack.enter_context(connect(study, workers, scheduler))
        if not setup.in_order:
            yield from runner.solve(chunks)
            return
        solve = runner.solve_next
    else:
        solve = partial(Driver(setup).solve, timeline, timeline.steps)
    for chunk in chunks:
        tables, carry = solve(chunk, carry if setup.in_order else Carry())
        yield chunk, tables


def _fill(store: Store, study: Study, workers: int | None, scheduler: str | None, progress: bool) -> None:
    """Solve and store the chunks that the folder lacks."""
    if not (chunks := store.pending()):
        return
    total, workers = len(store.steps), min(workers or _cores(), len(chunks))
    with ExitStack() as stack:
        raise_if_interrupted = stack.enter_context(_watching_for_ctrl_c())
        advance = stack.enter_context(progress_bar(total, total - sum(map(len, chunks)), progress))
        for chunk, tables in _solved(store, study, chunks, workers, scheduler, stack):
            raise_if_interrupted()
            try:
                store.write(chunk, tables)
            except InputError as error:
                raise InputError(
                    replace(f, message=f"{f.message}. {RESUME}") for f in error.faults
                ) from error
            advance(len(chunk))
