"""`gridstep opf`"""

from gridstep.cli import options as o
from gridstep.cli.delivery import Delivery


def command(
    grid: o.Grid,
    time_step: o.TimeStep = None,
    no_storage: o.NoStorage = False,
    apparent_power: o.ApparentPower = False,
    enforce_q_lims: o.EnforceQLims = None,
    controls: o.FurtherControls = None,
    wind: o.Wind = False,
    sgens: o.Sgens = False,
    steps: o.Steps = None,
    taps: o.Taps = False,
    shunts: o.Shunts = False,
    switches: o.Switches = False,
    radial: o.Radial = False,
    max_switchings: o.MaxSwitchings = None,
    loss_price: o.LossPrice = 0.0,
    method: o.Method = "auto",
    engine: o.Engine = "embedded",
    time_limit: o.TimeLimit = None,
    gap: o.Gap = 1e-4,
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
    """Dispatch the generators at the least cost, and confirm the dispatch with a power flow."""
    delivery = Delivery(grid, time_step, controls, as_json, out, report, verbose, contingencies, playbook)
    temporary = temporary_loading, temporary_min_vm, temporary_max_vm
    arguments = o.security_arguments(
        contingencies, outage_max_loading, outage_min_vm, outage_max_vm, *temporary
    )
    arguments |= {"method": method, "time_limit": time_limit, "gap": gap}
    arguments |= {
        "apparent_power": apparent_power,
        "enforce_q_lims": enforce_q_lims,
        "loss_price": loss_price,
    }
    arguments |= {"radial": radial, "max_switchings": max_switchings}

    from gridstep.io.load import load_grid
    from gridstep.jobs.solver import minimize_cost

    net = load_grid(grid, time_step, storage=not no_storage)
    if controls or wind or sgens or steps or taps or shunts or switches or curative:
        arguments["controls"] = o.chosen_controls(
            net,
            controls,
            wind=wind,
            sgens=sgens,
            steps=steps,
            taps=taps,
            shunts=shunts,
            switches=switches,
            curative=curative,
        )
    delivery.hand_over(minimize_cost(net, engine, **arguments), net)
