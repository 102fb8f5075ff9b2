"""Turn a case's branches into lines, transformers and impedances with the very same admittances.

A branch is an ideal transformer at its from end, followed by a pi section. A pandapower `line` has no
ratio, and a `trafo` has no capacitive charging; what fits neither becomes an `impedance`, which can
hold any two-port. So the flows at both ends are the case's too, not only the admittance matrix.
"""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

# Per-unit values need a base. With it goes max_loading_percent = inf, so it limits nothing.
_UNRATED_MVA = 99_999.0


def add_branches(net: pandapowerNet, branch: pd.DataFrame) -> None:
    """Add `Case.branch` to a net that has its buses. A branch's number is its index in the table it joins."""
    start, end = net.bus.loc[branch.f_bus], net.bus.loc[branch.t_bus]
    is_rated = (branch.rate_a > 0) & np.isfinite(branch.rate_a)
    branch = branch.assign(
        tap=branch.tap.where(branch.tap != 0, 1.0),
        from_kv=start.vn_kv.to_numpy(),
        to_kv=end.vn_kv.to_numpy(),
        sn_mva=branch.rate_a.where(is_rated, _UNRATED_MVA),
        # pandapower would keep a line charged from its live end.
        in_service=(branch.status > 0) & start.in_service.to_numpy() & end.in_service.to_numpy(),
    )
    is_plain = (branch.tap == 1) & (branch["shift"] == 0) & (branch.from_kv == branch.to_kv)
    is_line = is_plain & (branch.g_fr == branch.g_to) & (branch.b_fr == branch.b_to)
    is_trafo = (branch[["g_fr", "b_fr", "g_to", "b_to"]] == 0).all(axis=1)
    is_trafo |= (branch.r == 0) & (branch.x == 0)  # out of service, and has no admittance to state
    has_angles = (branch.angmin != 0) | (branch.angmax != 0)
    for element, rows in branch.groupby(np.select([is_line, is_trafo], ["line", "trafo"], "impedance")):
        create, parameters = _ELEMENTS[element]
        columns = pd.DataFrame(parameters(net, rows))
        create(
            net, rows.f_bus.to_numpy(int), rows.t_bus.to_numpy(int), index=rows.index,
            name=[f"branch {number}" for number in rows.index], in_service=rows.in_service.to_numpy(),
            **{key: column.to_numpy() for key, column in columns.items()},
        )  # fmt: skip
        net[element]["max_loading_percent"] = np.where(is_rated[rows.index], 100.0, np.inf)
        net[element]["min_angle_degree"] = rows.angmin.where(has_angles & (rows.angmin > -360))
        net[element]["max_angle_degree"] = rows.angmax.where(has_angles & (rows.angmax < 360))


def _line(net: pandapowerNet, rows: pd.DataFrame) -> dict[str, Any]:
    base_ohm = rows.from_kv**2 / net.sn_mva
    return {
        "length_km": 1.0,
        "r_ohm_per_km": rows.r * base_ohm,
        "x_ohm_per_km": rows.x * base_ohm,
        "c_nf_per_km": 2 * rows.b_fr / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        "g_us_per_km": 2 * rows.g_fr / base_ohm * 1e6,
        "max_i_ka": rows.sn_mva / (np.sqrt(3) * rows.from_kv),
    }


def _trafo(net: pandapowerNet, rows: pd.DataFrame) -> dict[str, Any]:
    """The from bus is `hv_bus` whatever its voltage. The ratio is a tap, since in `vn_hv_kv` it would
    move the rated current."""
    to_percent = 100 * rows.sn_mva / net.sn_mva
    position = np.sign(rows.tap - 1)
    return {
        "sn_mva": rows.sn_mva,
        "vn_hv_kv": rows.from_kv,
        "vn_lv_kv": rows.to_kv,
        "vkr_percent": rows.r * to_percent,
        "vk_percent": np.copysign(np.hypot(rows.r, rows.x), rows.x) * to_percent,
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "shift_degree": rows["shift"],
        "tap_changer_type": "Ratio",
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": position,
        "tap_min": position,
        "tap_max": position,
        "tap_step_percent": 100 * (rows.tap - 1).abs(),
        "tap_step_degree": 0.0,
    }


def _impedance(net: pandapowerNet, rows: pd.DataFrame) -> dict[str, Any]:
    scale = (rows.sn_mva / net.sn_mva).to_numpy()
    ratio = (rows.tap * np.exp(1j * np.radians(rows["shift"]))).to_numpy()
    z = (rows.r + 1j * rows.x).to_numpy()
    z_ft, z_tf = z * ratio.conj(), z * ratio
    y_from = (1 / z + (rows.g_fr + 1j * rows.b_fr).to_numpy()) / rows.tap.to_numpy() ** 2 - 1 / z_ft
    y_to = 1 / z + (rows.g_to + 1j * rows.b_to).to_numpy() - 1 / z_tf
    return {
        "sn_mva": rows.sn_mva,
        "rft_pu": z_ft.real * scale,
        "xft_pu": z_ft.imag * scale,
        "rtf_pu": z_tf.real * scale,
        "xtf_pu": z_tf.imag * scale,
        "gf_pu": y_from.real / scale,
        "bf_pu": y_from.imag / scale,
        "gt_pu": y_to.real / scale,
        "bt_pu": y_to.imag / scale,
    }


_ELEMENTS = {
    "line": (pp.create_lines_from_parameters, _line),
    "trafo": (pp.create_transformers_from_parameters, _trafo),
    "impedance": (pp.create_impedances, _impedance),
}
