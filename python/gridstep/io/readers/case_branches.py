"""Turn a case's branches into lines, transformers and impedances with the very same admittances.

A branch is an ideal transformer at its from end, followed by a pi section. A pandapower `line` has no
ratio, and a `trafo` has no capacitive charging; what fits neither becomes an `impedance`, which can
hold any two-port. So the flows at both ends are the case's too, not only the admittance matrix.
"""

import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

# Per-unit values need a base. With it goes max_loading_percent = inf, so it limits nothing.
_UNRATED_MVA = 99_999.0
# runpp starts from a DC power flow, which divides by the reactance and knows only a `trafo`'s shift.
_LEAST_X_OVER_R, _LEAST_X_PU = 1e-8, 1e-13
_LARGE_SHIFT_DEGREE = 45
_RUNPP_TOLERANCE = 1e-8


def add_branches(net: pandapowerNet, branch: pd.DataFrame) -> None:
    """Add `Case.branch` to a net that has its buses. A branch's number is its index in the table it joins."""
    start, end = net.bus.loc[branch.f_bus], net.bus.loc[branch.t_bus]
    is_rated = (branch.rate_a > 0) & np.isfinite(branch.rate_a)
    shift = branch["shift"].where(branch["shift"].abs() <= 180, 180 - (180 - branch["shift"]) % 360)
    branch = branch.assign(
        **_angle_limits(branch, shift),
        shift=shift,
        x=branch.x.where((branch.x != 0) | (branch.r == 0), np.fmax(_LEAST_X_OVER_R * branch.r, _LEAST_X_PU)),
        tap=branch.tap.where(branch.tap != 0, 1.0),
        from_kv=start.vn_kv.to_numpy(),
        to_kv=end.vn_kv.to_numpy(),
        sn_mva=branch.rate_a.where(is_rated, _UNRATED_MVA),
        max_loading_percent=np.where(is_rated, 100.0, np.inf),
        # pandapower would keep a line charged from its live end.
        in_service=(branch.status > 0) & start.in_service.to_numpy() & end.in_service.to_numpy(),
    )
    is_plain = (branch.tap == 1) & (branch["shift"] == 0) & (branch.from_kv == branch.to_kv)
    is_line = is_plain & (branch.g_fr == branch.g_to) & (branch.b_fr == branch.b_to)
    is_trafo = (branch[["g_fr", "b_fr", "g_to", "b_to"]] == 0).all(axis=1)
    is_trafo &= branch.x.abs() > 1e-3 * branch.r.abs()  # else x drowns in vk_percent
    is_trafo |= (branch.r == 0) & (branch.x == 0)  # out of service, and has no admittance to state
    branch["element"] = np.select([is_line, is_trafo], ["line", "trafo"], "impedance")
    is_split = (branch.element == "impedance") & (branch["shift"].abs() > _LARGE_SHIFT_DEGREE)
    if is_split.any():
        branch = pd.concat([branch[~is_split], *_split_off_shift(net, branch[is_split])]).sort_index()
    for element, rows in branch.groupby("element"):
        create, parameters = _ELEMENTS[element]
        columns = pd.DataFrame(parameters(net, rows))
        create(
            net, rows.f_bus.to_numpy(int), rows.t_bus.to_numpy(int), index=rows.index,
            name=[f"branch {number}" for number in rows.index], in_service=rows.in_service.to_numpy(),
            **{key: column.to_numpy() for key, column in columns.items()},
        )  # fmt: skip
        net[element]["max_loading_percent"] = rows.max_loading_percent
        net[element]["min_angle_degree"] = rows.angmin
        net[element]["max_angle_degree"] = rows.angmax
    # Some cases join buses by 1e-8 ohm. Rounding alone then leaves more mismatch than runpp accepts.
    least_z = np.hypot(branch.r, branch.x)[branch.in_service].min()
    if (noise := 4 * np.finfo(float).eps / least_z) > _RUNPP_TOLERANCE:
        pp.set_user_pf_options(net, tolerance_mva=float(noise))


def _angle_limits(branch: pd.DataFrame, shift: pd.Series) -> dict[str, pd.Series]:
    """NaN where there is none. A vector group's shift, such as 150°, may lie far outside the usual ±30°."""
    is_stated = (branch.angmin != 0) | (branch.angmax != 0)
    low = branch.angmin.where(is_stated & (branch.angmin > -360))
    high = branch.angmax.where(is_stated & (branch.angmax < 360))
    written = branch["shift"]
    is_outside = (written.abs() >= 90) & ((written < low) | (written > high))
    if numbers := branch.index[is_outside & (branch.status > 0)].tolist():
        message = f"angle limits that exclude the branch's own shift are counted from it: branches {numbers}"
        warnings.warn(message, stacklevel=2)
    offset = shift.where(is_outside, shift - written)
    return {"angmin": low + offset, "angmax": high + offset}


def _split_off_shift(net: pandapowerNet, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A `trafo` with the shift and a thousandth of the impedance, a bus, and an `impedance` with the rest.

    The rest follows from the pi section's chain matrix, so that the two in series are exactly the branch.
    Both carry the same current, so only the rest has the limits.
    """
    names = [f"inside branch {number}" for number in rows.index]
    inner = pp.create_buses(net, len(rows), rows.from_kv.to_numpy(), name=names, min_vm_pu=0.0, max_vm_pu=2.0)
    z = (rows.r + 1j * rows.x).to_numpy()
    y_from, y_to = (rows.g_fr + 1j * rows.b_fr).to_numpy(), (rows.g_to + 1j * rows.b_to).to_numpy()
    taken = 1e-3j * np.abs(z)
    z_rest = z - taken * (1 + z * y_from)
    y_from, y_to = z * y_from / z_rest, (z * y_to - taken * (y_from + y_to + z * y_from * y_to)) / z_rest
    shifter = rows.assign(
        element="trafo", t_bus=inner, to_kv=rows.from_kv, r=0.0, x=taken.imag * rows.tap**2, tap=1.0,
        angmin=np.nan, angmax=np.nan, max_loading_percent=np.inf,
    )  # fmt: skip
    rest = rows.assign(
        f_bus=inner, shift=0.0, r=z_rest.real, x=z_rest.imag,
        g_fr=y_from.real, b_fr=y_from.imag, g_to=y_to.real, b_to=y_to.imag,
        angmin=rows.angmin - rows["shift"], angmax=rows.angmax - rows["shift"],
    )  # fmt: skip
    return shifter, rest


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
