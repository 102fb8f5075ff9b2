"""`gridstep solve`"""

from dataclasses import replace
from typing import Annotated

import typer

from gridstep.cli import options as o
from gridstep.cli.delivery import Delivery


def command(
    grid: o.Grid,
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
    apparent_power: o.ApparentPower = False,
    enforce_q_lims: o.EnforceQLims = None,
    controls: o.ControlsFile = None,
    wind: o.Wind = False,
    sgens: o.Sgens = False,
    steps: o.Steps = None,
    taps: o.Taps = False,
    shunts: o.Shunts = False,
    switches: o.Switches = False,
    radial: o.Radial = False,
    max_switchings: o.MaxSwitchings = None,
    balanced: o.Balanced = False,
    loss_price: o.LossPrice = 0.0,
    sharing: o.Sharing = None,
    method: o.Method = "auto",
    engine: o.Engine = "embedded",
    time_limit: o.TimeLimit = None,
    rounding: o.Rounding = "down",
    score: o.Score = "paper",
    gap: o.Gap = 1e-4,
    relaxation: o.Relaxation = "auto",
    lower_bound: Annotated[
        bool,
        typer.Option("--lower-bound", help="Prove a cost that no set points beat.", rich_help_panel="Method"),
    ] = False,
    contingencies: o.Contingencies = None,
    outage_max_loading: o.OutageLoading = None,
    outage_min_vm: o.OutageMinVm = None,
    outage_max_vm: o.OutageMaxVm = None,
    temporary_loading: o.TemporaryLoading = None,
    temporary_min_vm: o.TemporaryMinVm = None,
    temporary_max_vm: o.TemporaryMaxVm = None,
    curative: o.Curative = False,
    as_json: o.Json = False,
    out: o.Out = None,
    playbook: o.Playbook = None,
    report: o.Report = None,
    verbose: o.Verbose = False,
) -> None:
    """Find the cheapest set points that clear a grid, and confirm them with a power flow."""
    delivery = Delivery(grid, time_step, controls, as_json, out, report, verbose, contingencies, playbook)
    temporary = temporary_loading, temporary_min_vm, temporary_max_vm
    arguments = o.security_arguments(
        contingencies, outage_max_loading, outage_min_vm, outage_max_vm, *temporary
    )
    arguments |= {"time_limit": time_limit, "rounding": rounding, "score": score, "gap": gap}
    arguments |= {"relaxation": relaxation, "lower_bound": lower_bound, "sharing": sharing}
    arguments |= {
        "apparent_power": apparent_power,
        "enforce_q_lims": enforce_q_lims,
        "balanced": balanced,
        "loss_price": loss_price,
    }
    arguments |= {"radial": radial, "max_switchings": max_switchings}

    from gridstep.io.load import load_grid
    from gridstep.jobs.solver import solve

    net = load_grid(grid, time_step, storage=not no_storage)
    notes: list[str] = []
    table = o.chosen_controls(
        net,
        controls,
        wind=wind,
        sgens=sgens,
        steps=steps,
        taps=taps,
        shunts=shunts,
        switches=switches,
        curative=curative,
        say=notes.append,
    )
    result = solve(net, table, method, engine, **arguments)
    delivery.hand_over(replace(result, notes=(*notes, *result.notes)), net)
