"""Device characteristics as piecewise cubics, the one form of nonlinearity that engines know."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from gridstep.core.arrays import Complexes, Floats, Ints

_CORNER = 1e-5
"""Ipopt needs a continuous slope, so corners are rounded over this width, in pu."""


def through_positions(positions: Floats, admittances: Complexes) -> list[PPoly]:
    """Smooth curves, real and imaginary for each column, that are exact at every position."""
    parts = np.ascontiguousarray(admittances).view(np.float64)
    if len(positions) == 1:
        positions, parts = positions[0] + np.arange(2.0), np.vstack([parts, parts])
    spline = CubicSpline(positions, parts)
    return [PPoly(spline.c[:, :, column], spline.x) for column in range(parts.shape[1])]


def _rounded(function: Callable[[Floats], Floats], corners: Floats, offsets: Floats) -> PPoly:
    """Follow a function on knots that lie at its corners and at the given distances from them."""
    margins = np.array([_CORNER, 1.0])
    knots = [corners, corners[0] - margins, corners[-1] + margins]
    for left, right in pairwise(corners):
        inside = offsets[offsets < 0.49 * (right - left)]
        knots += [left + inside, right - inside, np.array([(left + right) / 2])]
    x = np.unique(np.concatenate(knots))
    y, step = function(x), _CORNER * 1e-3
    before, after = (y - function(x - step)) / step, (function(x + step) - y) / step
    flatter = np.where(np.abs(before) < np.abs(after), before, after)
    return CubicHermiteSpline(x, y, np.where(np.isin(x, corners), flatter, (before + after) / 2))


def _scaled(curve: PPoly, x_by: float, y_by: float) -> PPoly:
    return PPoly(curve.c * y_by / x_by ** np.arange(3.0, -1, -1)[:, None], curve.x * x_by)


def q_of_u(points: Sequence[tuple[float, float]], rated_pu: float) -> PPoly:
    """Reactive feed-in over voltage: linear between the points and flat beyond them."""
    vm, q = np.array(points).T
    return _scaled(_rounded(lambda x: np.interp(x, vm, q), vm, np.array([_CORNER])), 1.0, rated_pu)


def cos_phi_of_p(points: Sequence[tuple[float, float]], rated_mw: float, base_mva: float) -> PPoly:
    """Reactive feed-in over active power in MW, for a cos φ that is linear between the points."""
    p, cos_phi = np.array(points).T
    lag = np.sign(cos_phi) * (1 - np.abs(cos_phi))  # runs through 0 where cos φ changes sides

    def reactive(x: Floats) -> Floats:
        here = np.interp(x, p, lag)
        q: Floats = np.maximum(x, 0) * np.sign(here) * np.tan(np.arccos(1 - np.abs(here)))
        return q

    crosses = lag[:-1] * lag[1:] < 0
    crossings = p[:-1][crosses] - lag[:-1][crosses] * np.diff(p)[crosses] / np.diff(lag)[crosses]
    corners = np.unique(np.concatenate([[0.0], p, crossings]))
    # Q leaves cos φ = 1 like a square root, so the knots crowd towards the corners.
    curve = _rounded(reactive, corners, _CORNER * 1.35 ** np.arange(40))
    return _scaled(curve, rated_mw, rated_mw / base_mva)


def packed(curves: Sequence[PPoly]) -> tuple[Ints, Floats]:
    """Curves as flat arrays for compiled code: where each one's pieces start, and the pieces.

    A piece is a row (x0, c3, c2, c1, c0) of the cubic in x − x0 that holds from x0 on.
    """
    pieces = [np.column_stack([curve.x[:-1], curve.c.T]) for curve in curves]
    starts = np.cumsum([0, *map(len, pieces)], dtype=np.int64)
    return starts, np.ascontiguousarray(np.vstack([np.zeros((0, 5)), *pieces]))
