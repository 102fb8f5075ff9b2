"""No answer is worse, or takes much more work, than the recorded one."""

import pandas as pd
import pytest

from recorded.cases import ANSWERS, counted

RECORDED = pd.read_csv(ANSWERS, index_col="case")
AT_LEAST_AS_GOOD = {
    "uncongested": {"uncongested"},
    "solved": {"solved"},
    "infeasible": {"infeasible", "solved"},
    "failed": {"failed", "infeasible", "solved"},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", RECORDED.index)
def test_the_status_is_as_good_and_the_cost_and_the_work_no_higher(case):
    status, cost, *recorded_work = RECORDED.loc[case]
    result, *work = counted(case)
    for now, before in zip(work, recorded_work, strict=True):
        assert now <= 1.3 * before + 20  # rounding differs between processors, and with it the search
    assert result.status in AT_LEAST_AS_GOOD[status], result.message
    if status == "solved":
        assert result.cost <= cost + 1e-4 * abs(cost) + 1e-5  # the methods' default gap
