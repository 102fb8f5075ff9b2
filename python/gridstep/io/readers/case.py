"""A bus-branch case, as MATPOWER, PowerModels and PSS/E state it, and what can be wrong with one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridstep.errors import Fault
from gridstep.io.readers.case_costs import Cost

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
_TABLES = ("bus", "load", "shunt", "gen", "branch", "dcline", "storage", "switch")
# These may be missing or infinite.
_LIMITS = {
    *("vmin", "vmax", "pmin", "pmax", "qmin", "qmax", "qminf", "qmaxf", "qmint", "qmaxt", "angmin", "angmax"),
    *("rate_a", "energy_rating", "charge_rating", "discharge_rating", "thermal_rating"),
}


@dataclass(frozen=True)
class Case:
    """Tables under the file's own numbers, in MW, Mvar, degrees and per-unit impedances.

    Each has `row`, the line in the file (NaN if unknown), and all but `bus` have `status`. Names and signs
    are MATPOWER's, and for storages and switches PowerModels'.
    """

    base_mva: float
    bus: pd.DataFrame  # type, va, base_kv, vmin, vmax, name
    load: pd.DataFrame  # bus, pd, qd
    shunt: pd.DataFrame  # bus, gs, bs
    gen: pd.DataFrame  # bus, pg, qg, vg, pmin, pmax, qmin, qmax, is_load
    branch: pd.DataFrame  # f_bus, t_bus, r, x, g_fr, b_fr, g_to, b_to, tap, shift, rate_a, angmin, angmax
    dcline: pd.DataFrame  # f_bus, t_bus, pf, vf, vt, pmin, pmax, qminf, qmaxf, qmint, qmaxt, loss0, loss1
    storage: pd.DataFrame  # bus, ps, qs, energy, ratings, efficiencies, qmin, qmax, losses, hours
    switch: pd.DataFrame  # f_bus, t_bus, state, thermal_rating
    costs: list[Cost]

    @property
    def is_closed(self) -> pd.Series:
        return (self.switch.status > 0) & (self.switch.state > 0)


def case_faults(case: Case) -> list[Fault]:
    faults = []

    def report(name: str, wrong: pd.Series, field: str | None, message: str) -> None:
        for number, row in getattr(case, name).row[np.asarray(wrong)].items():
            line = None if np.isnan(row) else int(row)
            faults.append(Fault(message, row=line, element=f"{name} {number:.12g}", field=field))

    if not 0 < case.base_mva < np.inf:
        faults.append(Fault("must be a positive number", field="baseMVA"))
    if case.bus.empty:
        faults.append(Fault("the case has no buses"))
    for name in _TABLES:
        table = getattr(case, name)
        report(name, table.index.duplicated(), None, "this number is used twice")
        numbers = table.index.to_series()
        report(
            name, ~numbers.between(0, 10**8) | (numbers % 1 != 0), None, "must be a whole number, 0 to 1e8"
        )
        for column in table.columns.difference([*_LIMITS, "row", "name"]):
            if column.endswith("bus"):
                report(name, ~table[column].isin(case.bus.index), column, "there is no such bus")
            else:
                report(name, ~np.isfinite(table[column]), column, "a finite number is needed")
    report("bus", ~case.bus.type.isin([PQ, PV, REFERENCE, ISOLATED]), "type", "must be 1, 2, 3 or 4")
    branch = case.branch
    report("branch", (branch.status > 0) & (branch.r == 0) & (branch.x == 0), "x", "the impedance is zero")
    report("branch", branch.tap < 0, "tap", "must not be negative")
    report("branch", branch.rate_a < 0, "rate_a", "must not be negative")
    report("dcline", case.dcline.loss1 >= 1, "loss1", "must be below 1")
    for column in ("charge_efficiency", "discharge_efficiency", "hours"):
        if len(case.storage):
            report("storage", case.storage[column] <= 0, column, "must be positive")
    if not faults:
        from_kv, to_kv = (case.bus.base_kv[case.switch[end]].to_numpy() for end in ("f_bus", "t_bus"))
        report("switch", case.is_closed & (from_kv != to_kv), None, "its buses differ in base voltage")
    return faults
