"""The runs side by side, as the tables and the figures both read them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gridstep.studies.paper.runs import RAW_TWO_STEP

CLAIMED_RATIO = 0.3
"""The paper's lowest curtailment by deflation, as a share of two-step's."""
SAME = 1e-3
"""Two answers within this share of each other count as equal."""


class Scoreboard:
    """Each table has a row for each (stepwise, time_step), and a column for each method."""

    def __init__(self, runs: pd.DataFrame) -> None:
        def by_case(column: str) -> pd.DataFrame:
            return runs.pivot(index=["stepwise", "time_step"], columns="method", values=column)

        self.runs, self.seconds = runs, by_case("seconds")
        self.failed = by_case("status") != "solved"
        self.relaxed_mw = by_case("relaxed_mw")["two-step"]
        self.combinations = by_case("combinations")["two-step"]
        own_mw = by_case("curtailed_mw")
        self.cleared_mw = own_mw.mask(self.failed)
        """NaN where the method did not clear the grid."""
        dearest_mw = self.cleared_mw.drop(columns=RAW_TWO_STEP).max(axis=1)
        self.counted_mw = self.cleared_mw.fillna(own_mw.apply(lambda mw: np.fmax(mw, dearest_mw)))
        """What enters the means. Leaving failures out would reward a method for failing on the dear cases,
        so one counts as the dearest answer that cleared the case, or as its own if that is more."""
        self.best_mw = self.cleared_mw.min(axis=1).fillna(self.counted_mw.min(axis=1))
        self.counts: list[int] = sorted(runs["stepwise"].unique().tolist())
        self.time_steps: list[int] = sorted(runs["time_step"].unique().tolist())

    def ratios(self, method: str, baseline: str) -> pd.Series:
        """One method's curtailment over another's. NaN unless both cleared the grid."""
        return self.cleared_mw[method] / self.cleared_mw[baseline]

    def above_best_percent(self) -> pd.DataFrame:
        """[count, method]: how far the mean curtailment is above that of each case's best answer."""
        means = self.counted_mw.groupby("stepwise").mean()
        return 100 * (means.div(self.best_mw.groupby("stepwise").mean(), axis=0) - 1)

    def counts_near(self, wanted: Iterable[int]) -> list[int]:
        return sorted({min(self.counts, key=lambda count: abs(count - target)) for target in wanted})
