"""PSS/E raw files, through pypowsybl's importer, as a case."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gridstep.errors import InputError
from gridstep.io.readers.case import ISOLATED, PQ, PV, REFERENCE, Case
from gridstep.io.readers.converted import quietly
from gridstep.io.readers.files import check_count
from gridstep.io.readers.psse_records import Raw, Record, split_raw

_UNREAD = ("impedance correction", "multi-terminal DC", "FACTS", "GNE", "induction machine")


def parse_psse(text: str) -> Case:
    raw = split_raw(text)
    for name, records in raw.sections.items():
        check_count(name, len(records))
    grid = _Grid(raw)
    if unread := [name for name in _UNREAD if raw.sections[name]]:
        warnings.warn(f"these sections of the file are not read: {', '.join(unread)}", stacklevel=2)
    bus, gen = _buses(grid, raw), _generators(grid)
    bus.loc[(bus.type == PV) & ~bus.index.isin(gen.bus[gen.pop("regulates")]), "type"] = PQ
    branch, stars = _branches(grid, bus)
    dcline, converters = _dc_lines(grid)
    shunts = grid.table("shunt_compensators")
    shunt = {"bus": grid.bus(shunts), "gs": shunts.g * grid.mva, "bs": shunts.b * grid.mva}
    return Case(
        base_mva=grid.mva,
        bus=pd.concat([bus, stars]).assign(row=np.nan) if len(stars) else bus.assign(row=np.nan),
        load=_numbered(*_loads(grid, raw), converters),
        shunt=_numbered(pd.DataFrame(shunt | {"status": shunts.connected})),
        gen=_numbered(gen).assign(is_load=False),
        branch=branch,
        dcline=_numbered(dcline),
        storage=pd.DataFrame(columns=["row"], dtype=float),
        switch=_numbered(_switches(raw.sections["switching device"])),
        costs=[],
    )


class _Grid:
    """pypowsybl's network, in per unit and radians."""

    def __init__(self, raw: Raw) -> None:
        try:
            with quietly():
                import pypowsybl
        except ImportError:
            message = 'PSS/E files need pypowsybl: run pip install ".[psse]" in gridstep\'s folder'
            raise InputError(message) from None
        options = {"psse.import.ignore-node-breaker-topology": "true"}
        try:
            with quietly():
                self._network = pypowsybl.network.load_from_string("case.raw", raw.text, options)
        except pypowsybl.PyPowsyblError as error:
            raise InputError(f"pypowsybl cannot read this PSS/E file: {error}") from None
        self.mva = self._network.nominal_apparent_power = raw.base_mva
        self._network.per_unit = True
        limits = self._network.get_loading_limits().reset_index()
        self._limits = limits[limits.acceptable_duration == -1]

    def table(self, name: str) -> pd.DataFrame:
        with quietly():  # it warns of every deprecated column, asked for or not
            table = getattr(self._network, f"get_{name}")(all_attributes=True)
        return table.set_axis(table.index.astype(str))

    def bus(self, table: pd.DataFrame, end: Any = "") -> pd.Series:
        """Bus 7 of the file is called B7."""
        return table[f"bus_breaker_bus{end}_id"].astype(str).str[1:].astype(int)

    def rating_mva(self, table: pd.DataFrame, *sides: str) -> pd.Series:
        limits = self._limits[self._limits.side.isin(sides)].groupby("element_id").value.min()
        return limits.reindex(table.index) * self.mva


def _numbered(*tables: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat([table.astype(float) for table in tables], ignore_index=True)
    return table.set_axis(np.arange(len(table)) + 1).assign(row=np.nan)


def _buses(grid: _Grid, raw: Raw) -> pd.DataFrame:
    """The importer keeps neither their types nor their voltage limits."""
    read = grid.table("bus_breaker_view_buses")
    read = read.set_axis(read.index.str[1:].astype(int)).sort_index()
    stated = pd.DataFrame(
        [[r.number(0, 0), r.number(3, PQ), r.number(9, 1.1), r.number(10, 0.9)] for r in raw.sections["bus"]],
        columns=["number", "type", "vmax", "vmin"],
    )
    stated = stated.set_index(stated.pop("number").astype(int)).reindex(read.index)
    return stated.assign(
        va=np.degrees(read.v_angle).fillna(0.0).where(stated.type == REFERENCE, 0.0),
        base_kv=read.voltage_level_id.map(grid.table("voltage_levels").nominal_v),
        name=read["name"].str.strip().replace("", None).fillna(read.index.to_series().astype(str)),
    )


def _loads(grid: _Grid, raw: Raw) -> list[pd.DataFrame]:
    loads, records = grid.table("loads"), [r for r in raw.sections["load"] if r.number(2, 1)]
    if rows := [r.row for r in records if any(r.number(at, 0) for at in range(7, 11))]:
        message = f"loads of constant current or admittance are read as their power at 1 pu: rows {rows}"
        warnings.warn(message, stacklevel=2)
    drawn = {"bus": grid.bus(loads), "pd": loads.p0 * grid.mva, "qd": loads.q0 * grid.mva}
    embedded = [[r.number(0, 0), -r.number(14, 0), -r.number(15, 0), 1] for r in records if r.number(16, 0)]
    return [
        pd.DataFrame(drawn | {"status": loads.connected}),
        pd.DataFrame(embedded, columns=["bus", "pd", "qd", "status"]),
    ]


def _generators(grid: _Grid) -> pd.DataFrame:
    units, buses = grid.table("generators"), grid.table("bus_breaker_view_buses")
    regulates = units.voltage_regulator_on & units.connected
    is_remote = regulates & (units.regulated_bus_id != units.bus_id)
    if is_remote.any():
        names = ", ".join(units.index[is_remote].str.strip())
        warnings.warn(f"these hold their own bus's stored voltage, not a remote bus's: {names}", stacklevel=2)
    stored = units.bus_breaker_bus_id.map(buses.v_mag)
    vg = units.target_v.mask(is_remote, stored)
    powers = {
        "pg": "target_p",
        "qg": "target_q",
        "pmin": "min_p",
        "pmax": "max_p",
        "qmin": "min_q",
        "qmax": "max_q",
    }
    return pd.DataFrame({name: units[column] * grid.mva for name, column in powers.items()}).assign(
        bus=grid.bus(units),
        vg=vg.where(regulates).groupby(units.bus_breaker_bus_id).transform("last").fillna(vg).fillna(1.0),
        status=units.connected,
        regulates=regulates,
    )


def _branches(grid: _Grid, bus: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Lines, then transformers, then three legs to a new star bus for each three-winding transformer."""
    lines, two, three = map(grid.table, ("lines", "2_windings_transformers", "3_windings_transformers"))
    star = pd.Series(np.arange(len(three)) + bus.index.to_numpy().max(initial=0) + 1, three.index)

    def ends(table: pd.DataFrame) -> dict[str, pd.Series]:
        status, rating = table.connected1 & table.connected2, grid.rating_mva(table, "ONE", "TWO")
        return {"f_bus": grid.bus(table, 1), "t_bus": grid.bus(table, 2), "status": status, "rate_a": rating}

    def winding(table: pd.DataFrame, leg: Any = "") -> pd.DataFrame:
        columns = {"r": "r", "x": "x", "g_fr": "g", "b_fr": "b"}
        at_tap = pd.DataFrame({name: table[f"{part}{leg}_at_current_tap"] for name, part in columns.items()})
        shift = -np.degrees(table[f"alpha{leg}"])
        return at_tap.assign(g_to=0.0, b_to=0.0, tap=1 / table[f"rho{leg}"], shift=shift + 0.0)

    pi = lines[["r", "x", "g1", "b1", "g2", "b2"]].set_axis(
        ["r", "x", "g_fr", "b_fr", "g_to", "b_to"], axis=1
    )
    legs = [
        winding(three, leg).assign(
            f_bus=grid.bus(three, leg),
            t_bus=star,
            status=three[f"connected{leg}"],
            rate_a=grid.rating_mva(three, side),
        )
        for leg, side in enumerate(("ONE", "TWO", "THREE"), 1)
    ]
    branch = _numbered(
        pi.round(13).assign(tap=1.0, shift=0.0, **ends(lines)),  # rounding tells equal ends apart
        winding(two).assign(**ends(two)),
        pd.concat(legs).sort_values("t_bus", kind="stable"),
    )
    is_live = three[["connected1", "connected2", "connected3"]].any(axis=1)
    stars = pd.DataFrame(
        {
            "type": np.where(is_live, PQ, ISOLATED),
            "base_kv": three.rated_u0,
            "name": "star of " + three.index.str.strip(),
        }
    )
    return branch.assign(angmin=np.nan, angmax=np.nan), stars.assign(va=0.0, vmin=0.0, vmax=2.0).set_axis(
        star
    )


def _dc_lines(grid: _Grid) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A link that holds both its voltages is a DC line. The converters of any other are loads."""
    vsc, lcc = grid.table("vsc_converter_stations"), grid.table("lcc_converter_stations")
    stations = {**vsc.to_dict("index"), **lcc.to_dict("index")}
    lines, loads = [], []
    for link in grid.table("hvdc_lines").itertuples():
        start, end = stations[link.converter_station1_id], stations[link.converter_station2_id]
        if link.converters_mode != "SIDE_1_RECTIFIER_SIDE_2_INVERTER":
            start, end = end, start
        dc_pu = link.target_p * (1 - start["loss_factor"] / 100)
        sent, received = link.target_p, (dc_pu - link.r * dc_pu**2) * (1 - end["loss_factor"] / 100)
        buses = [int(station["bus_breaker_bus_id"][1:]) for station in (start, end)]
        status = start["connected"] and end["connected"]
        if start.get("voltage_regulator_on") and end.get("voltage_regulator_on"):
            powers = [sent, 0, link.max_p, start["min_q"], start["max_q"], end["min_q"], end["max_q"], 0]
            loss1 = 1 - received / sent if sent else 0
            lines.append(
                [*buses, status, start["target_v"], end["target_v"], loss1, *np.multiply(powers, grid.mva)]
            )
            continue
        for bus, station, p in zip(buses, (start, end), (sent, -received), strict=True):
            q = (
                abs(p) * np.tan(np.arccos(station["power_factor"]))
                if "power_factor" in station
                else -station["target_q"]
            )
            loads.append([bus, p * grid.mva, np.nan_to_num(q) * grid.mva, status])
        if status:
            warnings.warn(
                f"the DC line {link.name.strip()} is read as a fixed load at each end", stacklevel=2
            )
    columns = "f_bus t_bus status vf vt loss1 pf pmin pmax qminf qmaxf qmint qmaxt loss0"
    return pd.DataFrame(lines, columns=columns.split()), pd.DataFrame(
        loads, columns=["bus", "pd", "qd", "status"]
    )


def _switches(records: list[Record]) -> pd.DataFrame:
    """The importer passes over them, and would leave their buses apart."""
    rows = [[abs(r.number(0, 0)), abs(r.number(1, 0)), r.number(4, 0), r.number(16, 1), 1] for r in records]
    return pd.DataFrame(rows, columns=["f_bus", "t_bus", "thermal_rating", "state", "status"])
