"""What a control room waits for: the rest of a day planned again, and resupply after each line's outage."""

import itertools
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandapower as pp

import gridstep
from benchmarks.common import URBAN, markdown, median_seconds, runpp_seconds, urban, wind
from gridstep.grid.controls.template import select_controls

_FIRST_STEP, _DAY, _UPDATE = 33000, 96, 42
_RURAL, _TIME_STEPS, _FEEDERS, _BUSES = "1-MV-rural--2-sw", (100, 19886), (4, 40), 6


def _replans() -> Iterator[tuple[str, str, float]]:
    net = gridstep.load_grid(URBAN, storage=False)
    plan = partial(
        gridstep.solve_series, net, wind(net).assign(price_per_command=2), horizon=_DAY, progress=False
    )
    with tempfile.TemporaryDirectory() as scratch:
        earlier = plan(f"{scratch}/day", time_steps=range(_FIRST_STEP, _FIRST_STEP + _DAY))
        rest = partial(plan, time_steps=range(_FIRST_STEP + _UPDATE, _FIRST_STEP + _DAY), after=earlier)
        for check in ("all", "sample"):
            seconds = median_seconds(lambda: rest(tempfile.mkdtemp(dir=scratch), check=check), repeats=3)  # noqa: B023
            status = rest(f"{scratch}/{check}", check=check).status
            yield (
                f"the last {_DAY - _UPDATE} steps again, `check={check}`",
                status,
                seconds / runpp_seconds(urban(0)),
            )


def _feeders(count: int) -> Any:
    """Pairs of feeders from one busbar, each pair with an open tie between its ends."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, busbar := pp.create_bus(net, 20.0), vm_pu=1.02)
    for feeder in range(count):
        buses = [busbar, *pp.create_buses(net, _BUSES, 20.0, min_vm_pu=0.95, max_vm_pu=1.05)]
        pp.create_loads(net, buses[1:], 0.4, 0.1)
        ends = [*itertools.pairwise(buses), *[(buses[-1], buses[1] - 1)] * (feeder % 2)]
        for number, (start, end) in enumerate(ends):
            line = pp.create_line(
                net, start, end, 1.0, "NA2XS2Y 1x185 RM/25 12/20 kV", max_loading_percent=100
            )
            pp.create_switch(net, start, line, "l", closed=number < _BUSES)
    return net


def _resupplies() -> Iterator[tuple[str, str, float]]:
    nets = {f"`{_RURAL}` at step {step}": gridstep.load_grid(_RURAL, time_step=step) for step in _TIME_STEPS}
    for name, net in (nets | {f"{count} feeders": _feeders(count) for count in _FEEDERS}).items():
        controls = select_controls(net, switches=True, wind=bool(len(net.sgen)))
        controls["curative"] = controls["element"] == "switch"
        solve = partial(gridstep.solve, net, controls, contingencies="lines", resupply=True, radial=True)
        yield f"resupply, {name}", solve().status, median_seconds(solve, repeats=1) / runpp_seconds(net)


def run() -> str:
    rows = [(name, status, f"{calls:,.0f}") for name, status, calls in (*_replans(), *_resupplies())]
    return markdown(("job", "status", "time in `runpp` calls"), rows)
