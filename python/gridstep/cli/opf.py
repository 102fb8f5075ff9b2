"""`gridstep opf`"""

from gridstep.cli import groups as g
from gridstep.cli.delivery import Delivery


def command(
    source: g.Source,
    selection: g.FurtherSelection,
    switching: g.Switching,
    search: g.Search,
    security: g.Security,
    delivery: Delivery,
) -> None:
    """Dispatch the generators at the least cost, and confirm the dispatch with a power flow."""
    delivery.prepare(source.grid, selection.controls, security.contingencies)
    arguments = g.arguments_of(source, switching, search, security)

    from gridstep.jobs.solver import minimize_cost

    net = source.load(delivery.time_step)
    result = minimize_cost(
        net, controls=selection.table(net, resupply=switching.resupply) if selection else None, **arguments
    )
    delivery.hand_over(result, net, source.grid)
