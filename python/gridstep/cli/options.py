"""The options that several commands share, and what turns them into arguments."""

import glob
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from gridstep.choices import ENGINES, METHODS, RELAXATIONS, ROUNDINGS, SHARINGS
from gridstep.errors import Fault, InputError


def _option(*names: str, panel: str, help: str, **more: Any) -> Any:
    return typer.Option(*names, rich_help_panel=panel, help=help, **more)


Grid = Annotated[
    str,
    typer.Argument(
        metavar="GRID",
        help="A SimBench code or CSV folder, or a grid file: pandapower, MATPOWER, PowerModels, CGMES, "
        "UCTE or PSS/E.",
    ),
]
TimeStep = Annotated[
    str | None, _option("--time-step", panel="Grid", help="A row of the grid's profiles, or a time stamp.")
]
NoStorage = Annotated[bool, _option("--no-storage", panel="Grid", help="Remove the storages.")]
ApparentPower = Annotated[
    bool, _option("--apparent-power", panel="Grid", help="Limit the branches' MVA, not their current.")
]
RunControl = Annotated[
    bool, _option("--run-control/--no-run-control", panel="Grid", help="Let the grid's own controllers act.")
]
Regulate = Annotated[
    str | None,
    _option(
        "--regulate",
        panel="Grid",
        metavar="LOW:HIGH",
        help="Put a voltage regulator with this band in pu on each tap changer that has none.",
    ),
]
EnforceQLims = Annotated[
    bool | None,
    _option(
        "--enforce-q-lims/--no-enforce-q-lims",
        panel="Grid",
        help="A gen at a reactive limit gives up its voltage. Default: as the grid says.",
    ),
]

ControlsFile = Annotated[
    Path | None,
    _option(
        "--controls",
        panel="Controls",
        help="A CSV or xlsx table. Default: all wind farms, stepwise, or else all sgens.",
    ),
]
FurtherControls = Annotated[
    Path | None, _option("--controls", panel="Controls", help="A CSV or xlsx table of devices that may move.")
]
Wind = Annotated[bool, _option("--wind", panel="Controls", help="All wind farms, stepwise.")]
Sgens = Annotated[bool, _option("--sgens", panel="Controls", help="All static generators, continuous.")]
Steps = Annotated[
    str | None,
    _option(
        "--steps", panel="Controls", help="Steps for --wind or --sgens: 0/30/60/100, say, or 'continuous'."
    ),
]
Taps = Annotated[bool, _option("--taps", panel="Controls", help="All tap changers, parallel ones together.")]
Shunts = Annotated[bool, _option("--shunts", panel="Controls", help="All switched shunts.")]
Switches = Annotated[
    bool, _option("--switches", panel="Controls", help="All switches or, in a grid without any, all lines.")
]
Radial = Annotated[bool, _option("--radial", panel="Controls", help="The grid must end without loops.")]
MaxSwitchings = Annotated[
    int | None, _option("--max-switchings", panel="Controls", help="At most so many switching operations.")
]

Method = Annotated[str, _option("--method", panel="Method", help=f"One of {', '.join(METHODS)}.")]
Engine = Annotated[str, _option("--engine", panel="Method", help=f"One of {', '.join(ENGINES)}.")]
TimeLimit = Annotated[
    float | None, _option("--time-limit", panel="Method", help="Seconds, after which the best so far counts.")
]
Rounding = Annotated[str, _option("--rounding", panel="Method", help=f"two-step: {', '.join(ROUNDINGS)}.")]
Score = Annotated[str, _option("--score", panel="Method", help="deflation: how a candidate is rated.")]
Gap = Annotated[
    float, _option("--gap", panel="Method", help="The relative gap at which a search or a bound stops.")
]
Relaxation = Annotated[
    str,
    _option("--relaxation", panel="Method", help=f"What solves the relaxations: {' or '.join(RELAXATIONS)}."),
]

Balanced = Annotated[bool, _option("--balanced", panel="Objective", help="Raise as much as is curtailed.")]
LossPrice = Annotated[
    float, _option("--loss-price", panel="Objective", help="The price of each MW lost in the grid.")
]
Sharing = Annotated[
    str | None, _option("--sharing", panel="Objective", help=f"Curtail by a rule: {' or '.join(SHARINGS)}.")
]

Contingencies = Annotated[
    str | None,
    _option(
        "--contingencies",
        panel="N-1",
        help="'lines', 'branches', a list such as line:3,gen:0,line:1+line:2, or a CSV or xlsx table.",
    ),
]
OutageLoading = Annotated[
    float | None, _option("--outage-max-loading", panel="N-1", help="Percent allowed after an outage.")
]
OutageMinVm = Annotated[float | None, _option("--outage-min-vm", panel="N-1", help="In pu, after an outage.")]
OutageMaxVm = Annotated[float | None, _option("--outage-max-vm", panel="N-1", help="In pu, after an outage.")]
TemporaryLoading = Annotated[
    float | None,
    _option("--temporary-loading", panel="N-1", help="Percent allowed until the curative moves."),
]
TemporaryMinVm = Annotated[
    float | None, _option("--temporary-min-vm", panel="N-1", help="In pu, until the curative moves.")
]
TemporaryMaxVm = Annotated[
    float | None, _option("--temporary-max-vm", panel="N-1", help="In pu, until the curative moves.")
]
Curative = Annotated[
    bool,
    _option(
        "--curative",
        panel="N-1",
        help="The selected units, taps and shunts may move after an outage; or else the switches.",
    ),
]
Resupply = Annotated[
    bool,
    _option(
        "--resupply",
        panel="N-1",
        help="Switching must restore the load that an outage cuts off. It makes --switches curative.",
    ),
]
MaxCurativeActions = Annotated[
    int | None,
    _option("--max-curative-actions", panel="N-1", help="At most so many moves after each outage."),
]
Playbook = Annotated[
    Path | None, _option("--playbook", panel="Output", help="Write the curative moves to CSV or xlsx.")
]

Json = Annotated[bool, _option("--json", panel="Output", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, _option("--out", panel="Output", help="Write the set points to CSV or xlsx.")]
Report = Annotated[Path | None, _option("--report", panel="Output", help="Write a report as one HTML file.")]
Verbose = Annotated[bool, _option("--verbose", panel="Output", help="Log each step of the method to stderr.")]


MANY_FILES = "Repeat the option, part files by commas, or quote a pattern such as 'members/*.csv'."


def files_in(given: list[str], flag: str) -> list[Path]:
    files = []
    for name in (part for text in given for part in ([text] if Path(text).exists() else text.split(","))):
        found = [name] if Path(name).exists() else sorted(glob.glob(name))
        if not found:
            raise InputError(f"{flag}: there is no file {name}")
        files += [Path(one) for one in found]
    return files


def chosen_controls(
    net: Any,
    file: Path | None,
    *,
    wind: bool,
    sgens: bool,
    steps: str | None,
    taps: bool,
    shunts: bool,
    switches: bool = False,
    curative: bool = False,
    resupply: bool = False,
    say: Callable[[str], None] = lambda note: print(note, file=sys.stderr),
) -> Any:
    """The controls file or else the selection: by default all wind farms or, without any, all sgens."""
    from gridstep.grid.controls.rows import SWITCHES
    from gridstep.grid.controls.template import has_wind, select_controls

    selected = wind or sgens or taps or shunts or switches
    if file is None:
        if not selected:
            wind, sgens = has_wind(net), not has_wind(net)
        if not selected and sgens and len(net.sgen):
            say(
                f"The grid has no wind farms, so all its {len(net.sgen)} static generators are the controls. "
                "--controls chooses others."
            )
        table = select_controls(
            net,
            wind=wind,
            sgens=sgens,
            steps=steps,
            taps=taps,
            shunts=shunts,
            switches=switches,
        )
        is_switch = table["element"].isin(SWITCHES)
        may_move = (is_switch & (resupply or (curative and is_switch.all()))) | (~is_switch & curative)
        return table.assign(curative=may_move) if curative or resupply else table
    if curative:
        raise InputError(
            "--curative cannot be combined with --controls: write yes in the table's curative column"
        )
    if selected or steps is not None:
        raise InputError(
            "--controls cannot be combined with --wind, --sgens, --steps, --taps, --shunts or --switches"
        )
    return file


def _contingency_list(text: str) -> str | list[list[tuple[str, int]]]:
    """The name of a set or of a file as it is, or else the outages, each as a list of its elements."""
    items = [[part.strip() for part in item.split("+")] for item in text.split(",")]
    matches = {part: re.fullmatch(r"(\w+)\s*[: ]\s*(\d+)", part) for item in items for part in item}
    elements = {part: (match[1].lower(), int(match[2])) for part, match in matches.items() if match}
    if len(elements) == len(matches):
        return [[elements[part] for part in item] for item in items]
    if text in ("lines", "branches") or Path(text).suffix[1:].isalpha() or os.path.exists(text):
        return text
    raise InputError(
        Fault(f"{part!r} is not 'lines', 'branches', a file or like line:3", field="--contingencies")
        for part in matches
        if part not in elements
    )


def security_arguments(contingencies: str | None, *limits: float | None) -> dict[str, Any]:
    """`contingencies` and `outage_limits`, as `Solver` takes them. `limits` are in the options' order."""
    keys = ("max_loading_percent", "min_vm_pu", "max_vm_pu")
    temporary = ("temporary_loading_percent", "temporary_min_vm_pu", "temporary_max_vm_pu")
    given = {key: value for key, value in zip(keys + temporary, limits, strict=True) if value is not None}
    wanted = None if contingencies is None else _contingency_list(contingencies)
    return {"contingencies": wanted, "outage_limits": given or None}


def check_output(path: Path | None, *suffixes: str, inputs: tuple[object, ...] = ()) -> None:
    """Refuse before the work what could not be written after it, or would replace an input."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(Fault(f"the name must end in {' or '.join(suffixes)}", file=str(path)))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(
            Fault("is a folder" if path.is_dir() else "its folder does not exist", file=str(path))
        )
    if any(source is not None and Path(str(source)).resolve() == path.resolve() for source in inputs):
        raise InputError(Fault("is one of the inputs, and would be overwritten", file=str(path)))


def row_or_stamp(text: str | None) -> int | str | None:
    return int(text) if text is not None and re.fullmatch(r"\s*-?[0-9]{1,18}\s*", text) else text


def regulator_arguments(run_control: bool, regulate: str | None) -> dict[str, Any]:
    try:
        low, high = map(float, regulate.replace(",", ".").split(":")) if regulate is not None else (0, 0)
    except ValueError:
        raise InputError(Fault(f"{regulate!r} is not a band like 1.01:1.03", field="--regulate")) from None
    return {"run_control": run_control, "regulate": None if regulate is None else {"trafo": (low, high)}}
