"""Depth-first branch and bound on the LP, which lists the cheapest combinations of steps."""

from typing import NamedTuple

import numpy as np

from gridstep.compiled import compiled_in_place, compiled_part
from gridstep.core.arrays import Bools, Floats, Ints
from gridstep.optimise.linear.simplex import OPTIMAL, Lp, solve, value

_ON_LEVEL = 1e-9

_LOW, _HIGH, _VARIABLE, _TRAIL, _SIDE = range(5)
_BOUND, _MOVED = range(2)


class Tree(NamedTuple):
    levels: Floats
    """[variable, slot], ascending."""
    listed: Bools
    window: Ints
    """[variable, 2]: the _LOW and the _HIGH slot that are still allowed; both 0 if it is continuous."""
    trail: Ints
    """The windows to restore on the way back up: rows of (_LOW, _HIGH, _VARIABLE)."""
    branches: Ints
    """The stack of open nodes: the window that each gives a variable, its parent's length of the trail,
    and whether it is the upper child."""
    parents: Floats
    """For each open node, its parent's _BOUND and how far the variable is _MOVED from there."""
    pseudo_costs: Floats
    """[variable, side, 2]: the summed rise of the bound per unit moved, and the number of terms."""
    pool: Floats
    values: Floats


def new_tree(lp: Lp, levels: Floats, counts: Ints, listed: Bools, wanted: int) -> Tree:
    n, depth = len(counts), 2 + int(counts.sum())
    window, pseudo_costs = np.zeros((n, 2), np.int64), np.ones((n, 2, 2))
    window[:, _HIGH] = np.maximum(counts - 1, 0)
    pseudo_costs[:, :, 0] = np.maximum(np.abs(lp.fall), np.abs(lp.rise))[:, None]
    trail, branches = np.empty((depth, 3), np.int64), np.empty((depth, 5), np.int64)
    parents, pool = np.empty((depth, 2)), np.empty((wanted, n))
    return Tree(levels, listed, window, trail, branches, parents, pseudo_costs, pool, np.empty(wanted))


@compiled_part
def _set_window(tree: Tree, lower: Floats, upper: Floats, j: int, low: int, high: int) -> None:
    tree.window[j, _LOW], tree.window[j, _HIGH] = low, high
    lower[j], upper[j] = tree.levels[j, low], tree.levels[j, high]


@compiled_part
def _narrow(tree: Tree, lower: Floats, upper: Floats, j: int, low: int, high: int, length: int) -> None:
    """`length` is that of the trail, which grows by one."""
    tree.trail[length, _LOW], tree.trail[length, _HIGH] = tree.window[j, _LOW], tree.window[j, _HIGH]
    tree.trail[length, _VARIABLE] = j
    _set_window(tree, lower, upper, j, low, high)


@compiled_part
def _reduced_cost(z: float, fall: float, rise: float, price: float) -> float:
    return z * ((rise if z > 0 else fall) - price)


@compiled_part
def _fix_by_reduced_costs(lp: Lp, tree: Tree, allowance: float, length: int) -> int:
    """Drop the levels that would raise the bound by more than the allowance. Returns the trail's length."""
    for j in range(len(lp.z)):
        low, high = tree.window[j, _LOW], tree.window[j, _HIGH]
        if low < high and lp.slot[j] < 0:
            fall, rise, price, z = lp.fall[j], lp.rise[j], lp.price[j], lp.z[j]
            most, width = allowance + _reduced_cost(z, fall, rise, price), high - low
            while tree.levels[j, high - 1] >= z and high > low:
                if _reduced_cost(tree.levels[j, high], fall, rise, price) <= most:
                    break
                high -= 1
            while low < high and tree.levels[j, low + 1] <= z:
                if _reduced_cost(tree.levels[j, low], fall, rise, price) <= most:
                    break
                low += 1
            if high - low < width:
                _narrow(tree, lp.lower, lp.upper, j, low, high, length)
                length += 1
    return length


@compiled_part
def _choose_split(tree: Tree, z: Floats, lists: bool) -> tuple[int, int]:
    """The variable to split, and the last slot of its lower part.

    A variable between two levels comes first, by its pseudo-costs. With none, a list goes on through the
    other levels of the `listed` variables. With none of those either, the variable is -1.
    """
    variable, split, best, costs = -1, 0, -1.0, tree.pseudo_costs
    for j in range(len(z)):
        slot, high = tree.window[j, _LOW], tree.window[j, _HIGH]
        if slot < high:
            while slot + 1 < high and tree.levels[j, slot + 1] <= z[j]:
                slot += 1
            down, up = z[j] - tree.levels[j, slot], tree.levels[j, slot + 1] - z[j]
            if down > _ON_LEVEL and up > _ON_LEVEL:
                score = 1e-100 + down * up * costs[j, 0, 0] * costs[j, 1, 0] / (
                    costs[j, 0, 1] * costs[j, 1, 1]
                )
            else:
                score = 0.0 if lists and tree.listed[j] else -1.0
            if score > best:
                variable, split, best = j, slot, score
    return variable, split


@compiled_part
def _branch(tree: Tree, top: int, j: int, split: int, z: float, bound: float, length: int) -> None:
    """Push both children at `top`, the nearer one last."""
    down, up = z - tree.levels[j, split], tree.levels[j, split + 1] - z
    for side in range(2):
        node = top + (side if up <= down else 1 - side)
        tree.branches[node, _LOW] = split + 1 if side else tree.window[j, _LOW]
        tree.branches[node, _HIGH] = tree.window[j, _HIGH] if side else split
        tree.branches[node, _VARIABLE], tree.branches[node, _TRAIL] = j, length
        tree.branches[node, _SIDE] = side
        tree.parents[node, _BOUND], tree.parents[node, _MOVED] = bound, up if side else down


@compiled_part
def _dearest(values: Floats) -> int:
    dearest = 0
    for i in range(len(values)):
        if values[i] > values[dearest]:
            dearest = i
    return dearest


@compiled_in_place
def search(lp: Lp, tree: Tree, cutoff: float, gain: float, node_limit: int) -> tuple[int, int]:
    """Fill the pool with the cheapest solutions below the cutoff. Returns their number and the nodes visited.

    Once the pool is full, a solution must be `gain` cheaper than the one it replaces. Solutions differ in
    at least one of the `listed` variables, or where the LP could not have both.
    """
    wanted, found, dearest, top, length, nodes = len(tree.values), 0, 0, 0, 0, 0
    while top >= 0 and nodes < node_limit:
        j, side, parent, moved = -1, 0, -np.inf, 0.0
        if nodes:
            j, side = tree.branches[top, _VARIABLE], tree.branches[top, _SIDE]
            parent, moved = tree.parents[top, _BOUND], tree.parents[top, _MOVED]
            if parent >= cutoff:
                top -= 1
                continue
            while length > tree.branches[top, _TRAIL]:
                length -= 1
                was = tree.trail[length]
                _set_window(tree, lp.lower, lp.upper, was[_VARIABLE], was[_LOW], was[_HIGH])
            _narrow(tree, lp.lower, lp.upper, j, tree.branches[top, _LOW], tree.branches[top, _HIGH], length)
            length += 1
        nodes += 1
        bound = value(lp) if solve(lp) == OPTIMAL else np.inf
        reached = bound if bound < cutoff else cutoff
        if moved > _ON_LEVEL and reached < np.inf:
            tree.pseudo_costs[j, side, 0] += abs(reached - parent) / moved
            tree.pseudo_costs[j, side, 1] += 1
        if bound < cutoff:
            length = _fix_by_reduced_costs(lp, tree, cutoff - bound, length)
            j, split = _choose_split(tree, lp.z, wanted > 1)
            if j >= 0:
                _branch(tree, top, j, split, lp.z[j], bound, length)
                top += 1
                continue
            place = found if found < wanted else dearest
            for k in range(len(lp.z)):
                tree.pool[place, k] = lp.z[k]
            tree.values[place] = bound
            found += found < wanted
            if found == wanted:
                dearest = _dearest(tree.values)
                cutoff = tree.values[dearest] - gain
        top -= 1
    return found, nodes
