"""A dispatch in a net with `distributed_slack`.

The dispatch decides every unit's power, so its model has a plain slack. `runpp` schedules an ext_grid to 0
and adds a share to each gen, so the gens' set points are written less that share.
"""

import numpy as np
import pandas as pd

from gridstep.core.arrays import Floats
from gridstep.errors import Fault, InputError
from gridstep.grid.columns import stated
from gridstep.grid.controls.parts import Change
from gridstep.grid.internals import Net


class SharedSlack:
    """`units` are those of the dispatch."""

    def __init__(self, net: Net, units: pd.DataFrame) -> None:
        self._units, self._weights = units, np.zeros(len(units))
        self._is_gen, self._is_grid = ((units["element"] == e).to_numpy() for e in ("gen", "ext_grid"))
        for element, mine in (("gen", self._is_gen), ("ext_grid", self._is_grid)):
            rows = net[element].index.get_indexer(units["index"][mine])
            self._weights[mine] = stated(net, element, "slack_weight")[rows]
        of_wards = stated(net, "xward", "slack_weight", 0.0)[net.xward["in_service"].to_numpy(bool)]
        grids = self._weights[self._is_grid]
        if len(grids) > 1 or (len(grids) and (grids[0] == 0 or of_wards.any())):
            message = "a dispatch can be written only with one ext_grid that has a weight, and no xward's"
            raise InputError(
                Fault(f"{message}; turn the option off", element="user_pf_options", field="distributed_slack")
            )

    def change(self, p_mw: Floats) -> Change:
        """From each unit's power."""
        shared = (p_mw[self._is_grid] / self._weights[self._is_grid]).sum()
        scaling = self._units["scaling"].to_numpy()
        acts = self._is_gen & (scaling != 0) & ~np.isnan(p_mw - shared)
        scheduled = (p_mw - shared * self._weights)[acts] / scaling[acts]
        return Change("gen", "p_mw", self._units["index"].to_numpy()[acts], scheduled)
