"""What a search over the topologies of one net keeps from one state to the next."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from gridstep.core.arrays import Bools
from gridstep.errors import Fault, InputError
from gridstep.grid.controls.rows import SWITCHES, ControlRow
from gridstep.grid.internals import Net, working_copy
from gridstep.grid.validate import validate_grid
from gridstep.jobs.instant.gridmodel import GridModel
from gridstep.jobs.instant.optimiser import Optimiser
from gridstep.jobs.switching.closed_grid import ClosedGrid
from gridstep.jobs.switching.space import Space
from gridstep.jobs.switching.switches import Switches
from gridstep.optimise.options import Options

_KEPT_CONVERSIONS = 16
_LABELS_SHOWN = 12


class Models:
    def __init__(self, net: Net, table: Sequence[ControlRow], optimiser: Optimiser) -> None:
        """`optimiser` is that of the net as given, without the table's switches."""
        self.switches, self.given = Switches(table, net), optimiser
        self._net, self._other_rows = working_copy(net), [r for r in table if r.element not in SWITCHES]
        self._converted = lru_cache(_KEPT_CONVERSIONS)(self._convert)
        present = self.switches.present
        if not present.all() and (faults := validate_grid(self.switches.applied(net, np.ones_like(present)))):
            raise InputError(replace(f, message=f"{f.message} (once it is switched in)") for f in faults)

    def _model_of(self, net: Net) -> GridModel:
        model = self.given.model
        return GridModel(net, self._other_rows, model.apparent_power, model.dispatched is not None)

    def _convert(self, key: bytes) -> GridModel:
        return self._model_of(self.switches.applied(self._net, np.frombuffer(key, bool)))

    def converted(self, topology: Bools) -> Optimiser:
        """For the net in one topology, just as `runpp` sees it."""
        return self.given.for_model(self._converted(topology.tobytes()))

    @cached_property
    def closed(self) -> ClosedGrid:
        base_mva = self.given.model.network.base_mva
        return ClosedGrid(self._net, self.switches, self._model_of, base_mva, self.given.engine_name)

    def space(self, options: Options) -> Space:
        """Raises InputError if it is empty."""
        graph, count = self.closed.graph, len(self.switches.rows)
        allowed = count if options.max_switchings is None else int(options.max_switchings)
        if options.radial and len(fixed := graph.fixed_loops()):
            labels = self.closed.labels(fixed.tolist())
            named = ", ".join(labels[:_LABELS_SHOWN]) + (", ..." if len(labels) > _LABELS_SHOWN else "")
            message = f"cannot be reached: no switch or line in the controls opens the loop through {named}"
            hint = ". A path between two sources counts as a loop" if graph.is_source.sum() > 1 else ""
            raise InputError(Fault(message + hint, field="radial"))
        if options.radial and (loops := graph.survey(graph.present[None]).loops[0]) > allowed:
            message = f"cannot be reached with max_switchings = {allowed}: opening every loop takes {loops}"
            raise InputError(Fault(message, field="radial"))
        return Space(graph, self.switches.prices, bool(options.radial), allowed)
