"""A small series for the tests, and a comparison of stored results."""

import numpy as np
import pandas as pd

FEED_IN_MW = np.array([7.0, 5.5, 4.0])


def windy(count, seed=0, start="2024-06-01"):
    """Profiles for `grids.feeder`, in which about half the steps are congested."""
    rng = np.random.default_rng(seed)
    shares = rng.uniform(0.1, 1.0, (count, 1)) * rng.uniform(0.8, 1.0, (count, 3))
    times = pd.date_range(start, periods=count, freq="15min", name="time")
    return pd.DataFrame((shares * FEED_IN_MW).round(3), times, ["sgen 0", "sgen 1", "sgen 2"])


def assert_same_results(one, other):
    assert one.complete
    assert other.complete
    for name in ("steps", "setpoints", "binding", "violations"):
        tables = (getattr(series, name).drop(columns="seconds", errors="ignore") for series in (one, other))
        pd.testing.assert_frame_equal(*tables, check_exact=True)
