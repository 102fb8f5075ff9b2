"""pandapower's own verdict on a setting."""

from collections.abc import Sequence

import numpy as np

from gridstep.controls.parts import Change, write_changes
from gridstep.errors import InputError
from gridstep.grid.internals import COLLAPSED_PU, Net, run_power_flow, working_copy
from gridstep.grid.state import State, read_state
from gridstep.grid.watchlist import Watchlist
from gridstep.model.arrays import Floats
from gridstep.solving.gridmodel import GridModel
from gridstep.solving.optimiser import Optimiser, Run

OUTAGES_CONFIRMED = 12
"""`runpp` confirms the outages nearest to a limit. All of them would take longer than the solve."""

_AGREEMENT = 10
"""The model must match `runpp` within this many tolerances. It does to a hundredth of one."""


def net_in(model: GridModel, state: State) -> Net:
    """A copy of the model's net with a state written into it."""
    net = working_copy(model.net)
    for (element, column), values in state.items():
        if len(values):
            net[element][column] = values
    return net


def measure(
    net: Net, changes: Sequence[Change], watchlist: Watchlist, outage: tuple[str, int] | None = None
) -> Floats:
    """The watchlist's values by `runpp` on a copy of the net. NaN where dead, or if it diverges."""
    net = working_copy(net)
    write_changes(net, changes)
    if outage:
        net[outage[0]].at[outage[1], "in_service"] = False
    return watchlist.measured(net) if run_power_flow(net) else np.full(len(watchlist.index), np.nan)


def disagreement(watchlist: Watchlist, ours: Floats, theirs: Floats) -> str | None:
    """Where two converged power flows differ, in words."""
    difference = np.nan_to_num(np.abs(ours - theirs) / watchlist.tolerance)
    if difference.max() <= _AGREEMENT:
        return None
    i = difference.argmax()
    element = f"{watchlist.element[i]} {watchlist.index[i]}"
    return f"{element} is at {theirs[i]:.6f} by runpp and at {ours[i]:.6f} in the model"


def verify_model(optimiser: Optimiser) -> None:
    """Refuse a net in which `runpp` sees something that the model lacks."""
    model, state = optimiser.model, read_state(optimiser.model.net)
    optimiser.engine.load(model.point(state))
    setting = model.present(state)
    quantities = optimiser.engine.power_flows(setting[None])[0]
    theirs = measure(model.net, model.setpoints(state, setting, quantities)[1], model.watchlist)
    if (theirs[model.watchlist.is_bus] < COLLAPSED_PU).any():
        return  # no operating point, and the engine may well have found another
    if difference := disagreement(model.watchlist, model.watchlist.values(quantities), theirs):
        raise InputError(f"the grid holds something that gridstep does not model: {difference}")


def _objection(watchlist: Watchlist, predicted: Floats, measured: Floats, where: str = "") -> str | None:
    if np.isnan(measured).all():
        return f"runpp does not converge on the set points{where}"
    if (watchlist.excess(measured) > 1).any():
        reason = disagreement(watchlist, predicted, measured) or "a limit is just broken"
        return f"runpp rejects the set points{where}: {reason}"
    return None


def confirm(optimiser: Optimiser, run: Run, net: Net, changes: Sequence[Change]) -> tuple[Floats, str | None]:
    """The intact grid's values by `runpp`, and where its verdict is not the engine's, the reason."""
    watchlist, contingencies = optimiser.model.watchlist, optimiser.contingencies
    unseen = optimiser.model.unseen(run.after.setting)
    ours, theirs = watchlist.values(run.after.quantities), measure(net, changes, watchlist) - unseen
    values = ours if np.isnan(theirs).all() else theirs
    if np.isnan(ours).all() and not np.isnan(theirs).all():
        return values, "the engine's power flow diverges where runpp converges"
    if not optimiser.clear(run.after):
        return values, None
    objection = _objection(watchlist, ours, theirs)
    # A cost on the power flow's results is true only if they are.
    if (
        not objection
        and run.problem.formulation.reading_costs
        and (where := disagreement(watchlist, ours, theirs))
    ):
        objection = f"runpp does not confirm the cost: {where}"
    for outage in np.argsort(-run.after.screening.excess, kind="stable")[:OUTAGES_CONFIRMED].tolist():
        if objection is None:
            predicted = contingencies.values(optimiser.engine, run.after.setting, [outage])[0]
            measured = measure(net, changes, watchlist, contingencies.elements[outage]) - unseen
            without = f" without {contingencies.label(outage)}"
            objection = _objection(contingencies.watchlist, predicted, measured, without)
    return values, objection
