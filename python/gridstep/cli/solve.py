"""`gridstep solve`"""

from dataclasses import replace
from typing import Annotated

import typer

from gridstep.cli import groups as g
from gridstep.cli.delivery import Delivery

LowerBound = Annotated[
    bool,
    typer.Option("--lower-bound", help="Prove a cost that no set points beat.", rich_help_panel="Method"),
]


def command(
    source: g.Source,
    selection: g.Selection,
    switching: g.Switching,
    search: g.Curtailment,
    security: g.Security,
    delivery: Delivery,
    lower_bound: LowerBound = False,
) -> None:
    """Find the cheapest set points that clear a grid, and confirm them with a power flow."""
    delivery.prepare(source.grid, selection.controls, security.contingencies)
    arguments = g.arguments_of(source, switching, search, security)

    from gridstep.jobs.solver import solve

    net, notes = source.load(delivery.time_step), list[str]()
    result = solve(
        net,
        selection.table(net, resupply=switching.resupply, say=notes.append),
        lower_bound=lower_bound,
        **arguments,
    )
    delivery.hand_over(replace(result, notes=(*notes, *result.notes)), net, source.grid)
