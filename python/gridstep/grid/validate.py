"""Find everything that keeps a net from being solved, before any solver meets it."""

import copy
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet

from gridstep.errors import Fault

_Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class _Rules:
    """Column names, separated by spaces."""

    buses: str = "bus"
    finite: str = ""  # the power flow needs a number
    positive: str = ""  # and a positive one
    ratings: str = ""  # may be missing, else positive
    optional: str = ""  # may be missing, else a number
    usually_finite: str = ""  # some power flows need a number


_POWER_LIMITS = "sn_mva min_p_mw max_p_mw min_q_mvar max_q_mvar"
_TAPS = "tap_pos tap_neutral tap_min tap_max tap_step_percent tap_step_degree"
_INJECTION = _Rules(finite="p_mw q_mvar scaling", optional=_POWER_LIMITS)
_RULES = {
    "bus": _Rules("", positive="vn_kv", ratings="max_vm_pu", optional="min_vm_pu"),
    "ext_grid": _Rules(finite="va_degree", positive="vm_pu", optional=_POWER_LIMITS),
    "gen": _Rules(finite="p_mw scaling", positive="vm_pu", optional=_POWER_LIMITS),
    "sgen": _INJECTION,
    "load": replace(
        _INJECTION, usually_finite="const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"
    ),
    "storage": _INJECTION,
    "motor": _Rules(finite="pn_mech_mw loading_percent scaling", positive="cos_phi efficiency_percent"),
    "shunt": _Rules(finite="p_mw q_mvar step", ratings="vn_kv", optional="max_step"),
    "ward": _Rules(finite="ps_mw qs_mvar pz_mw qz_mvar"),
    "xward": _Rules(finite="ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm", positive="vm_pu"),
    "line": _Rules(
        "from_bus to_bus",
        finite="length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km",
        positive="parallel",
        ratings="max_i_ka df max_loading_percent",
    ),
    "trafo": _Rules(
        "hv_bus lv_bus",
        finite="vk_percent vkr_percent pfe_kw i0_percent shift_degree",
        positive="sn_mva vn_hv_kv vn_lv_kv parallel",
        ratings="df max_loading_percent",
        optional=_TAPS,
    ),
    "trafo3w": _Rules(
        "hv_bus mv_bus lv_bus",
        finite="vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent "
        "pfe_kw i0_percent shift_mv_degree shift_lv_degree",
        positive="sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
        ratings="max_loading_percent",
        optional=_TAPS,
    ),
    "impedance": _Rules(
        "from_bus to_bus",
        finite="rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
        positive="sn_mva",
        ratings="max_loading_percent",
    ),
    "dcline": _Rules("from_bus to_bus", finite="p_mw loss_percent loss_mw", positive="vm_from_pu vm_to_pu"),
    "switch": _Rules(optional="z_ohm"),
}
# Columns that must not all be zero.
_IMPEDANCES = {
    "line": ("length_km", "r_ohm_per_km x_ohm_per_km"),
    "trafo": ("vk_percent",),
    "impedance": ("rft_pu xft_pu", "rtf_pu xtf_pu"),
    "xward": ("r_ohm x_ohm",),
}
_REACTANCES = {"trafo3w": "vk_hv_percent vk_mv_percent vk_lv_percent"}
# In the other tables pandapower computes with dead elements too, and NaN times zero is NaN.
_SKIPPED_WHEN_DEAD = ("bus", "line", "impedance", "gen", "ext_grid", "dcline")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_UNSUPPORTED_OPTIONS = ("enforce_p_lims", "tdpf")


def validate_grid(net: pandapowerNet, file: str | None = None) -> list[Fault]:
    """All faults of the net. Missing limits are none, nor is what runpp tolerates on dead elements."""
    present = [name for name in _RULES if isinstance(net.get(name), pd.DataFrame)]
    if missing := [name for name in _RULES if name not in present]:
        return [Fault("this table is missing", file, element=name) for name in missing]
    tables = {name: _Table(name, net[name], file) for name in present if len(net[name])}
    for table in tables.values():
        _check_structure(table, net)
    broken = [fault for table in tables.values() for fault in table.faults] + _slack_faults(tables, file)

    dead = net.bus.index[~tables["bus"].flag("in_service")] if "bus" in tables else net.bus.index
    wrong = _value_faults(tables, dead)
    if wrong and not broken:  # only now is it worth finding the buses that no slack supplies
        wrong = _value_faults(tables, dead.union(_unsupplied(net)))
    faults = [*_net_faults(net, file), *broken, *wrong]
    doubts = [] if faults else [doubt for table in tables.values() for doubt in _doubts(table)]
    return doubts if doubts and not _power_flow_runs(net) else list(dict.fromkeys(faults))


@dataclass
class _Table:
    name: str
    rows: pd.DataFrame
    file: str | None
    faults: list[Fault] = field(default_factory=list)
    _numbers: dict[str, NDArray[np.float64]] = field(default_factory=dict)

    def report(self, wrong: _Mask, column: str | None, message: str) -> None:
        """`{}` in the message stands for the cell."""
        for position in np.flatnonzero(wrong):
            cell = self.rows[column].iloc[position] if column else None
            text = message.format(repr(cell) if isinstance(cell, str) else cell)
            element = f"{self.name} {self.rows.index[position]}"
            self.faults.append(Fault(text, self.file, element=element, field=column))

    def has(self, column: str) -> bool:
        if column not in self.rows:
            self.faults.append(Fault("this column is missing", self.file, element=self.name, field=column))
        return column in self.rows

    def flag(self, column: str, default: bool = True) -> _Mask:
        if column not in self.rows:
            return np.full(len(self.rows), default)
        cells = self.rows[column].to_numpy()
        flags: _Mask = cells if cells.dtype == bool else np.where(pd.isna(cells), False, cells).astype(bool)
        return flags

    def numbers(self, column: str) -> NDArray[np.float64]:
        """NaN for what is missing or not a number."""
        if column not in self.rows:
            return np.full(len(self.rows), np.nan)
        if column not in self._numbers:
            cells = self.rows[column].to_numpy()
            if cells.dtype.kind not in "fiub":
                cells = pd.to_numeric(np.where(self.texts(column), None, cells), errors="coerce")
            self._numbers[column] = cells.astype(float)
        return self._numbers[column]

    def texts(self, column: str) -> _Mask:
        if column not in self.rows or self.rows[column].dtype.kind in "fiub":
            return np.zeros(len(self.rows), dtype=bool)
        return np.array([isinstance(cell, str | bytes | list | dict) for cell in self.rows[column].tolist()])


def _check_structure(table: _Table, net: pandapowerNet) -> None:
    """What must hold for dead elements too."""
    index = table.rows.index
    if not index.is_unique:
        table.report(index.duplicated(), None, "this index is used more than once")
    if table.name == "bus":
        labels = (
            pd.to_numeric(index, errors="coerce") if index.inferred_type != "string" else index.isna() - 1
        )
        table.report(~((labels >= 0) & (labels % 1 == 0)), None, "a bus index is a whole number from 0")
    for column in filter(table.has, _RULES[table.name].buses.split()):
        table.report(~table.rows[column].isin(net.bus.index).to_numpy(), column, "there is no bus {}")
    state = "closed" if table.name == "switch" else "in_service"
    if table.has(state) and table.rows[state].dtype != bool:
        table.report(~table.rows[state].isin([0, 1]).to_numpy(), state, "must be True or False, not {}")
    if table.name == "switch" and table.has("et") and table.has("element"):
        kinds = table.rows.et
        table.report(~kinds.isin(_SWITCHED).to_numpy(), "et", "must be b, l, t or t3, not {}")
        for kind, name in _SWITCHED.items():
            # pandapower looks at a branch's switch only when it is open.
            used = (kinds == kind).to_numpy() & (~table.flag("closed") | (kind == "b"))
            known = table.rows.element.isin(net[name].index).to_numpy()
            table.report(used & ~known, "element", f"there is no {name} {{}}")


def _slack_faults(tables: dict[str, _Table], file: str | None) -> list[Fault]:
    live_buses = tables["bus"].rows.index[tables["bus"].flag("in_service")] if "bus" in tables else []
    for name in tables.keys() & {"ext_grid", "gen"}:
        table = tables[name]
        is_slack = table.flag("in_service") & (name == "ext_grid" or table.flag("slack", default=False))
        if np.isin(table.numbers("bus")[is_slack], live_buses).any():
            return []
    return [Fault("the grid has no slack: no ext_grid, and no gen with slack=True, is in service", file)]


def _unsupplied(net: pandapowerNet) -> list[int]:
    from pandapower.topology import create_nxgraph, unsupplied_buses

    return list(unsupplied_buses(net, create_nxgraph(net, include_dclines=False)))


def _value_faults(tables: dict[str, _Table], dead_buses: pd.Index) -> list[Fault]:
    faults = []
    for name, table in tables.items():
        table.faults = []
        ends = [table.numbers(column) for column in _RULES[name].buses.split()] or [table.rows.index]
        is_dead = [np.isin(end, dead_buses) for end in ends]
        # A line stays charged from one end, and a three-winding transformer works with two.
        live = table.flag("in_service") & (np.sum(is_dead, axis=0) <= (name in ("line", "trafo3w")))
        _check_values(table, live)
        _check_relations(table, live)
        faults += table.faults
    return faults


def _check_values(table: _Table, live: _Mask) -> None:
    rules = _RULES[table.name]
    needed = list(filter(table.has, f"{rules.finite} {rules.positive}".split()))
    positive = f"{rules.positive} {rules.ratings}".split()
    for column in [*needed, *f"{rules.ratings} {rules.optional}".split()]:
        if column not in table.rows:
            continue
        numbers, texts = table.numbers(column), table.texts(column)
        table.report(texts & (live | (column in needed)), column, "{} is not a number")
        if column in needed:
            unset = live & ~texts & ~np.isfinite(numbers)
            if (table.name, column) == ("gen", "p_mw"):  # a slack's power is a result
                unset &= ~table.flag("slack", default=False)
            table.report(unset, column, "a finite number is needed, not {}")
        if column in positive:
            table.report(live & (numbers <= 0), column, "must be positive, not {}")


def _check_relations(table: _Table, live: _Mask) -> None:
    for group in _IMPEDANCES.get(table.name, ()):
        columns = group.split()
        is_zero = np.all([table.numbers(column) == 0 for column in columns], axis=0)
        table.report(live & is_zero, columns[-1], "the impedance is zero; join buses with a switch instead")
    if table.name == "bus":
        crossed = table.numbers("min_vm_pu") > table.numbers("max_vm_pu")
        table.report(live & crossed, "min_vm_pu", "{} is above max_vm_pu")
    for side in {"trafo": [""], "trafo3w": ["_hv", "_mv", "_lv"]}.get(table.name, []):
        vk, vkr = np.abs(table.numbers(f"vk{side}_percent")), np.abs(table.numbers(f"vkr{side}_percent"))
        table.report(live & (vkr > vk) & (vk > 0), f"vkr{side}_percent", f"{{}} is above vk{side}_percent")


def _doubts(table: _Table) -> list[Fault]:
    """Values that break some of pandapower's power flows and not others."""
    table.faults, rules = [], _RULES[table.name]
    in_service = table.flag("in_service")
    for column in _REACTANCES.get(table.name, "").split():
        table.report(in_service & (table.numbers(column) == 0), column, "pandapower cannot start with 0 here")
    for column in filter(table.rows.__contains__, rules.usually_finite.split()):
        table.report(~np.isfinite(table.numbers(column)), column, "a finite number is needed, not {}")
    if table.name not in _SKIPPED_WHEN_DEAD:
        divisors = f"{rules.positive} vk_percent".split()
        for column in f"{rules.finite} {rules.positive}".split():
            numbers = table.numbers(column)
            wrong = ~np.isfinite(numbers) | ((numbers == 0) & (column in divisors))
            table.report(wrong, column, "{} breaks pandapower's power flow, even where it has no effect")
    return table.faults


def _power_flow_runs(net: pandapowerNet) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp(copy.deepcopy(net), numba=False)
    except Exception:  # such values surface as anything from FloatingPointError to no convergence
        return False
    return True


def _net_faults(net: pandapowerNet, file: str | None) -> list[Fault]:
    """The net's own settings, and what the model cannot hold."""
    faults = []
    for name in ("sn_mva", "f_hz"):
        value = net.get(name)
        if not isinstance(value, int | float | np.number) or not 0 < float(value) < np.inf:
            faults.append(Fault(f"must be a positive number, not {value!r}", file, field=name))
    options = net.get("user_pf_options") or {}
    wrong = {option: "this option is not supported" for option in _UNSUPPORTED_OPTIONS if options.get(option)}
    if options.get("enforce_q_lims") not in (None, True, False):
        wrong["enforce_q_lims"] = "must be True or False"
    if not isinstance(options.get("tolerance_mva", 0.0), int | float | np.number):
        wrong["tolerance_mva"] = "must be a number"
    faults += [Fault(why, file, element="user_pf_options", field=option) for option, why in wrong.items()]
    for name, rows in net.items():
        is_unsupported = (
            name in ("svc", "tcsc", "ssc") or name.startswith(("vsc", "b2b_vsc")) or name.endswith("_dc")
        )
        if (
            is_unsupported
            and not name.startswith(("res_", "_"))
            and isinstance(rows, pd.DataFrame)
            and len(rows)
        ):
            table = _Table(name, rows, file)
            table.report(table.flag("in_service"), None, f"{name} is not supported; put it out of service")
            faults += table.faults
    return faults
