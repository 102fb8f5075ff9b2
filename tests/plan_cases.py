"""A tiny grid for plans, and their right costs: a MILP over a table made with `runpp`, and no gridstep code.

Farm 0 stands near the station. Farm 1 and a storage stand at the end of the cable, whose voltage limits
what they may feed in together.
"""

import itertools
from functools import cache

import highspy
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

from grids import feeder, run_power_flow, table, within_limits

HOURS, RATED_MW, MAX_VM_PU = 0.5, 8.0, 1.04
TAPS, CAPS_MW = (-1, 0, 1), (0.0, 4.0, 8.0)
POWER_MW, CAPACITY_MWH, FLOOR_MWH, FIRST_MWH = (-2.0, 3.0), 3.0, 0.3, 1.2
STEPS = {"steps": "0/50/100"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def grid():
    net = feeder((6.0, 6.0), MAX_VM_PU, tap_min=TAPS[0], tap_max=TAPS[-1])
    net.sgen[["q_mvar", "sn_mva"]] = 0.0, RATED_MW
    limits = {"min_p_mw": POWER_MW[0], "max_p_mw": POWER_MW[1], "min_e_mwh": FLOOR_MWH}
    pp.create_storage(net, 3, 0.0, CAPACITY_MWH, soc_percent=100 * FIRST_MWH / CAPACITY_MWH, **limits)
    return net


def weather(count, seed=0):
    """Midnight comes after six steps."""
    rng = np.random.default_rng(seed)
    columns = {"sgen 0": rng.choice([0.0, 4.0, 7.0], count, p=[0.2, 0.3, 0.5])}
    columns["sgen 1"] = rng.uniform(0.5, 8.0, count).round(2)
    columns["storage 0"] = rng.choice([0.0, 0.0, -0.5, 0.4], count)
    return pd.DataFrame(columns, pd.date_range("2024-06-01 21:00", periods=count, freq="30min", name="time"))


@cache
def most_export_mw(near_mw, tap):
    net = grid()
    net.trafo["tap_pos"] = tap

    def headroom(export_mw):
        net.sgen["p_mw"] = near_mw, export_mw
        assert run_power_flow(net, init_vm_pu=1.0)
        return MAX_VM_PU - net.res_bus.vm_pu[1:].max()

    return brentq(headroom, -8.0, 12.0, xtol=1e-6)


def controls(near=None, far=None, tap=None, storage=None):
    rows = zip(("sgen", "sgen", "trafo", "storage"), (0, 1, 0, 0), (near, far, tap, storage), strict=True)
    return table(*(row for row in rows if row[2] is not None))


class _Milp:
    def __init__(self, profiles):
        self.highs, self.steps, self.cost = highspy.Highs(), range(len(profiles)), 0.0
        self.highs.silent()
        self.highs.setOptionValue("mip_rel_gap", 0.0)
        self.days = profiles.index.date

    def amount(self, lower=0.0, upper=np.inf):
        return self.highs.addVariable(lower, upper)

    def need(self, *constraints):
        for constraint in constraints:
            self.highs.addConstr(constraint)

    def one_of(self, states):
        chosen = {state: self.highs.addBinary() for state in states}
        self.need(sum(chosen.values()) == 1)
        return chosen

    def stepwise(self, states, first, distance, price, most):
        """For each step, a binary for each state."""
        path, moves, before = [self.one_of(states) for _ in self.steps], [], {first: 1.0}
        for now in path:
            moves.append(self.amount())
            self.need(*(moves[-1] >= distance(a, b) * (now[b] + before[a] - 1) for a in before for b in now))
            before = now
        self.cost += price * sum(moves)
        for day in set(self.days) if most is not None else ():
            self.need(sum(itertools.compress(moves, self.days == day)) <= most)
        return path

    def caps(self, row):
        terms = row.get("price_per_command", 0.0), row.get("max_moves_per_day")
        return self.stepwise(CAPS_MW, RATED_MW, lambda a, b: float(a != b), *terms)

    def ramped(self, wind_mw, mw_per_h):
        power = [self.amount(0.0, mw) for mw in wind_mw]
        for before, now, mw in zip(power, power[1:], wind_mw[1:], strict=False):
            takes_all = self.highs.addBinary()
            self.need(now - before <= mw_per_h * HOURS, now >= mw * takes_all)
            self.need(before - now <= mw_per_h * HOURS + RATED_MW * takes_all)
        return power

    def stored(self, profile_mw, row):
        energy, power, efficiency = FIRST_MWH, [], row.get("efficiency", 1.0)
        for mw in profile_mw:
            charge, discharge, away, charges = (
                self.amount(),
                self.amount(),
                self.amount(),
                self.highs.addBinary(),
            )
            self.need(charge <= POWER_MW[1] * charges, discharge <= -POWER_MW[0] * (1 - charges))
            energy = energy + HOURS * efficiency * charge - HOURS / efficiency * discharge
            power.append(charge - discharge)
            self.need(
                energy >= FLOOR_MWH, energy <= CAPACITY_MWH, away >= power[-1] - mw, away >= mw - power[-1]
            )
            self.cost += row.get("price", 1.0) * HOURS * away
        if "final_soc_percent" in row:
            self.need(energy == row["final_soc_percent"] / 100 * CAPACITY_MWH)
        for before, now in itertools.pairwise(power) if "ramp_mw_per_h" in row else ():
            self.need(
                now - before <= row["ramp_mw_per_h"] * HOURS, before - now <= row["ramp_mw_per_h"] * HOURS
            )
        return power


def least_cost(profiles, near=None, far=None, tap=None, storage=None):
    """Of a plan that clears every step, or None. The arguments are those of `controls`."""
    milp, (near_mw, far_mw, storage_mw) = _Milp(profiles), profiles.to_numpy().T.tolist()
    caps = [milp.one_of([RATED_MW]) for _ in milp.steps] if near is None else milp.caps(near)
    terms = (tap or {}).get("price", 0.0), (tap or {}).get("max_moves_per_day")
    taps = milp.stepwise([0] if tap is None else TAPS, 0, lambda a, b: abs(a - b), *terms)
    if "steps" in far:
        power = [
            sum(min(cap, mw) * on for cap, on in now.items())
            for now, mw in zip(milp.caps(far), far_mw, strict=True)
        ]
    else:
        power = milp.ramped(far_mw, far.get("ramp_mw_per_h", 100.0))
    charging = storage_mw if storage is None else milp.stored(storage_mw, storage)
    for t in milp.steps:
        both = milp.one_of(list(itertools.product(caps[t], taps[t])))
        for axis, own in enumerate((caps[t], taps[t])):
            milp.need(*(sum(on for key, on in both.items() if key[axis] == s) == own[s] for s in own))
        room = sum(most_export_mw(min(cap, near_mw[t]), tap) * on for (cap, tap), on in both.items())
        # A step may land just past the limit, within the tolerance of 1e-6 pu.
        milp.need(power[t] - charging[t] <= room + (1e-4 if "steps" in far else 0.0))
        near_lost = sum(max(near_mw[t] - cap, 0.0) * on for cap, on in caps[t].items())
        milp.cost += HOURS * (
            (near or {}).get("price", 1.0) * near_lost + far.get("price", 1.0) * (far_mw[t] - power[t])
        )
    milp.highs.minimize(milp.cost)
    is_optimal = milp.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return milp.highs.getObjectiveValue() if is_optimal else None


def wide(plan, column):
    """A column of the set points, by step and device."""
    rows = plan.setpoints.assign(device=plan.setpoints["element"] + " " + plan.setpoints["index"].astype(str))
    return rows.pivot(index="step", columns="device", values=column)


def audit(plan, profiles, near=None, far=None, tap=None, storage=None):
    """The cost by the set points alone, once they are seen to keep every column of the table."""
    power, days, cost = wide(plan, "p_mw").set_axis(profiles.index), profiles.index.date, 0.0
    for device, row in {"sgen 0": near, "sgen 1": far, "storage 0": storage, "trafo 0": tap}.items():
        if row is None:
            continue
        moves, price = np.zeros(len(days)), row.get("price_per_command", 0.0)
        if device == "trafo 0":
            moves, price = np.abs(np.diff(wide(plan, "position")[device], prepend=0)), row.get("price", 0.0)
        else:
            cost += HOURS * row.get("price", 1.0) * (power[device] - profiles[device]).abs().sum()
        if "steps" in row:
            percent = wide(plan, "step_percent")[device].to_numpy()
            assert power[device].tolist() == pytest.approx(
                np.minimum(percent / 100 * RATED_MW, profiles[device]).tolist()
            )
            moves = np.diff(percent, prepend=100) != 0
        if "ramp_mw_per_h" in row:
            change, ramp = power[device].diff().fillna(0), row["ramp_mw_per_h"] * HOURS + 1e-6
            assert (change <= ramp).all()
            assert ((change >= -ramp) | ((power[device] == profiles[device]) & (row is not storage))).all()
        assert pd.Series(moves).groupby(days).sum().max() <= row.get("max_moves_per_day", np.inf)
        cost += price * moves.sum()
    if storage is not None:
        mw, efficiency = power["storage 0"].to_numpy(), storage.get("efficiency", 1.0)
        mwh = FIRST_MWH + HOURS * np.where(mw > 0, mw * efficiency, mw / efficiency).cumsum()
        assert (
            (mw >= POWER_MW[0]) & (mw <= POWER_MW[1]) & (mwh > FLOOR_MWH - 1e-6) & (mwh < CAPACITY_MWH + 1e-6)
        ).all()
        soc = wide(plan, "soc_percent")["storage 0"].to_numpy()
        assert soc == pytest.approx(100 * mwh / CAPACITY_MWH, abs=1e-4)
        assert soc[-1] == pytest.approx(storage.get("final_soc_percent", soc[-1]), abs=1e-4)
    return cost


def holds(plan, step, outages=()):
    """Whether `runpp` finds every limit kept with a step's stored set points."""
    net = plan.net(step)
    for row in plan.setpoints.query(f"step == {step}").to_dict("records"):
        if row["element"] == "trafo":
            net.trafo.at[row["index"], "tap_pos"] = row["position"]
        elif scaling := net[row["element"]].at[row["index"], "scaling"]:
            net[row["element"]].loc[row["index"], ["p_mw", "q_mvar"]] = (
                row["p_mw"] / scaling,
                row["q_mvar"] / scaling,
            )
    return within_limits(net, outages)
