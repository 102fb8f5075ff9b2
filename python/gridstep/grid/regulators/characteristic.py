"""What a `DERController` aims at, by its own Q model and PQV area."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gridstep.core.arrays import Floats


class Characteristic:
    """Of some inverters that share a Q model and an area. Those are called with one long array."""

    def __init__(self, controller: Any, sn_mva: Floats, most_mva: Floats, q_pu: Floats) -> None:
        """`q_pu` is each one's value of a `QModelConstQ`."""
        self._model, self._area = copy.deepcopy((controller.q_model, controller.pqv_area))
        self._q_first, self._sn_mva, self._most_mva = bool(controller.q_prio), sn_mva, most_mva
        self._constant = q_pu * sn_mva if type(self._model).__name__ == "QModelConstQ" else None

    def __call__(self, vm: Floats, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        flat = np.nan_to_num(vm, nan=1.0).ravel(), (p / self._sn_mva).ravel()
        q = q if self._constant is None else np.broadcast_to(self._constant, q.shape)
        q_pu = _each_that_can(self._reactive, *flat, (q / self._sn_mva).ravel())
        q, most = q_pu.reshape(q.shape) * self._sn_mva, self._most_mva
        if not (beyond := p * p + q * q > most * most).any():
            return p, q
        p_cut, q_cut = np.minimum(p, most), np.clip(q, -most, most)
        if self._q_first:
            p_cut = np.sqrt(most * most - q_cut * q_cut)
        else:
            q_cut = np.sqrt(most * most - p_cut * p_cut) * np.sign(q)
        return np.where(beyond, p_cut, p), np.where(beyond, q_cut, q)

    def _reactive(self, vm: Floats, p_pu: Floats, q_pu: Floats) -> Floats:
        if self._model is not None and self._constant is None:
            q_pu = np.full(len(vm), self._model.step(vm_pu=vm, p_pu=p_pu), float)
        if self._area is not None and (outside := ~np.asarray(self._area.in_area(p_pu, q_pu, vm))).any():
            lowest, highest = self._area.q_flexibility(p_pu=p_pu[outside], vm_pu=vm[outside]).T
            q_pu = q_pu.copy()
            q_pu[outside] = np.minimum(np.maximum(q_pu[outside], lowest), highest)
        return q_pu


def _each_that_can(function: Callable[..., Floats], *columns: Floats) -> Floats:
    """An area raises where its parts leave no reactive power. That item alone is then NaN."""
    with suppress(ValueError, AssertionError, IndexError):
        return function(*columns)
    if (half := len(columns[0]) // 2) == 0:
        return np.full(1, np.nan)
    parts = slice(half), slice(half, None)
    return np.concatenate([_each_that_can(function, *(c[part] for c in columns)) for part in parts])
