"""Options that go together, declared once. A command takes a group as one parameter."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

from gridstep.cli import options as o


class Group:
    """Its fields are options. Unless it says otherwise, each is the job's argument of the same name."""

    def arguments(self) -> dict[str, Any]:
        return dict(vars(self))


def arguments_of(*groups: Group) -> dict[str, Any]:
    return {name: value for group in groups for name, value in group.arguments().items()}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with a parameter for each option."""
    own = inspect.signature(command, eval_str=True).parameters
    groups = {
        name: (kind, inspect.signature(kind, eval_str=True).parameters)
        for name, parameter in own.items()
        if isinstance(kind := parameter.annotation, type) and issubclass(kind, Group)
    }

    @wraps(command)
    def run(**options: Any) -> None:
        made = {name: kind(**{f: options.pop(f) for f in names}) for name, (kind, names) in groups.items()}
        command(**made, **options)

    flat = [p for name, one in own.items() for p in (groups[name][1].values() if name in groups else [one])]
    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


@dataclass(frozen=True)
class Source(Group):
    """The grid, and how it is modelled."""

    grid: o.Grid
    no_storage: o.NoStorage = False
    apparent_power: o.ApparentPower = False
    enforce_q_lims: o.EnforceQLims = None
    run_control: o.RunControl = True
    regulate: o.Regulate = None

    def arguments(self) -> dict[str, Any]:
        regulators = o.regulator_arguments(self.run_control, self.regulate)
        return {"apparent_power": self.apparent_power, "enforce_q_lims": self.enforce_q_lims, **regulators}

    def load(self, time_step: str | None = None) -> Any:
        from gridstep.io.load import load_grid

        return load_grid(self.grid, o.row_or_stamp(time_step), storage=not self.no_storage)


@dataclass(frozen=True)
class Selection(Group):
    """The controls."""

    controls: o.ControlsFile = None
    wind: o.Wind = False
    sgens: o.Sgens = False
    steps: o.Steps = None
    taps: o.Taps = False
    shunts: o.Shunts = False
    switches: o.Switches = False
    curative: o.Curative = False

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def table(self, net: Any, **more: Any) -> Any:
        selection = dict(vars(self))
        return o.chosen_controls(net, selection.pop("controls"), **selection, **more)


@dataclass(frozen=True)
class FurtherSelection(Selection):
    """For a job that needs no controls."""

    controls: o.FurtherControls = None


@dataclass(frozen=True)
class Switching(Group):
    radial: o.Radial = False
    max_switchings: o.MaxSwitchings = None
    resupply: o.Resupply = False
    max_curative_actions: o.MaxCurativeActions = None


@dataclass(frozen=True)
class Search(Group):
    method: o.Method = "auto"
    engine: o.Engine = "embedded"
    time_limit: o.TimeLimit = None
    gap: o.Gap = 1e-4
    relaxation: o.Relaxation = "auto"
    loss_price: o.LossPrice = 0.0


@dataclass(frozen=True)
class Curtailment(Search):
    """What a dispatch by costs has no use for."""

    balanced: o.Balanced = False
    sharing: o.Sharing = None
    rounding: o.Rounding = "down"
    score: o.Score = "paper"


@dataclass(frozen=True)
class Security(Group):
    contingencies: o.Contingencies = None
    outage_max_loading: o.OutageLoading = None
    outage_min_vm: o.OutageMinVm = None
    outage_max_vm: o.OutageMaxVm = None
    temporary_loading: o.TemporaryLoading = None
    temporary_min_vm: o.TemporaryMinVm = None
    temporary_max_vm: o.TemporaryMaxVm = None

    def arguments(self) -> dict[str, Any]:
        return o.security_arguments(*vars(self).values())
