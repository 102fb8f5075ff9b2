"""No answer is worse than the released code's."""

import pandas as pd
import pytest

from recorded.cases import ANSWERS, CASES

RECORDED = pd.read_csv(ANSWERS, index_col="case")
AT_LEAST_AS_GOOD = {
    "uncongested": {"uncongested"},
    "solved": {"solved"},
    "infeasible": {"infeasible", "solved"},
    "failed": {"failed", "infeasible", "solved"},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", RECORDED.index)
def test_the_status_is_as_good_and_the_cost_no_higher(case):
    status, cost = RECORDED.loc[case]
    result = CASES[case]()
    assert result.status in AT_LEAST_AS_GOOD[status], result.message
    if status == "solved":
        assert result.cost <= cost + 1e-4 * abs(cost) + 1e-5  # the methods' default gap
