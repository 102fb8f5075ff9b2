"""A net's time series, kept as SimBench keeps them: a few relative profiles, and a factor per element."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet

from gridstep.errors import Fault, InputError

# (element, column): the tables of `net.profiles` to look in, and the suffix of the profile's name.
_SOURCES = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("powerplants", "renewables"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}


@dataclass(frozen=True)
class Profiles:
    """Element `i` of a table has the value `relative[row, columns[key][i]] * factors[key][i]`.

    `key` is (element, column), such as ("load", "p_mw"). `times` has the stamps as the source spells
    them, or "". SimBench's are local time, "31.12.2016 23:45", with an hour missing in March and one
    repeated in October: only the row number names a step.
    """

    times: NDArray[np.str_]
    relative: NDArray[np.float64]
    columns: dict[tuple[str, str], NDArray[np.intp]]
    factors: dict[tuple[str, str], NDArray[np.float64]]

    def __len__(self) -> int:
        return len(self.relative)

    def absolute(
        self, rows: slice | Sequence[int] | NDArray[np.integer]
    ) -> dict[tuple[str, str], NDArray[np.float64]]:
        """MW and Mvar as {(element, column): array[rows, elements in table order]}."""
        relative = self.relative[rows if isinstance(rows, slice) else np.asarray(rows, dtype=np.intp)]
        return {key: relative[:, columns] * self.factors[key] for key, columns in self.columns.items()}


def profiles_of(net: pandapowerNet) -> Profiles:
    """The profiles of a net that carries `net.profiles`. An element that names none keeps its value."""
    tables = _profile_tables(net)
    steps = len(next(iter(tables.values())))
    relative = [np.ones(steps)]
    columns, factors, faults = {}, {}, []
    for (element, column), (sources, suffix) in _SOURCES.items():
        table = net[element]
        names = table["profile"] if "profile" in table else pd.Series(None, table.index, dtype=object)
        choice, used = pd.factorize(names.where(names != ""))
        columns[element, column] = np.where(choice < 0, 0, choice + len(relative))
        factors[element, column] = pd.to_numeric(table[column], errors="coerce").to_numpy(float, copy=True)
        for position, name in enumerate(used):
            try:
                relative.append(_profile(tables, sources, f"{name}{suffix}"))
            except LookupError as error:
                first = table.index[choice == position][0]
                faults.append(Fault(str(error), element=f"{element} {first}", field="profile"))
    if faults:
        raise InputError(faults)
    stamps = next((table["time"].astype(str) for table in tables.values() if "time" in table), [""] * steps)
    return Profiles(np.array(stamps, dtype=np.str_), np.column_stack(relative), columns, factors)


def _profile_tables(net: pandapowerNet) -> dict[str, pd.DataFrame]:
    stored = net.get("profiles")
    items = stored.items() if isinstance(stored, dict) else ()
    tables = {name: table for name, table in items if isinstance(table, pd.DataFrame) and len(table)}
    if not tables:
        raise InputError(
            "the grid has no profiles (net.profiles), so it has no time steps; "
            "a grid that was loaded with a time step has none either"
        )
    if len({len(table) for table in tables.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(table)} rows" for name, table in tables.items())
        raise InputError(f"the profiles differ in length: {lengths}")
    return tables


def _profile(tables: dict[str, pd.DataFrame], sources: tuple[str, ...], name: str) -> NDArray[np.float64]:
    found = [tables[source] for source in sources if source in tables and name in tables[source]]
    count = sum(list(table.columns).count(name) for table in found)
    if count != 1:
        raise LookupError(f"the profile {name!r} is {'ambiguous' if count else 'missing'} in net.profiles")
    values: NDArray[np.float64] = pd.to_numeric(found[0][name], errors="coerce").to_numpy(float)
    if not np.isfinite(values).all():
        raise LookupError(f"the profile {name!r} has no number at time step {np.isfinite(values).argmin()}")
    return values
