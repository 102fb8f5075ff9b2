"""The AC objectives that PGLib-OPF publishes, on both engines."""

import pytest

import gridstep
from julia_stack import needs_julia
from pglib import load_case, published, typical_cases

JULIA = pytest.param("julia", marks=[pytest.mark.slow, needs_julia])
CASES = [
    *(f"case{buses}_ieee" for buses in (14, 30, 57, 118, 300)),
    "case14_ieee__sad",  # its angle limits bind
    "case24_ieee_rts__api",  # several generators at a bus, the slack's too
    pytest.param("case1354_pegase", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("engine", ["embedded", JULIA])
def test_the_cost_is_the_published_one(engine, case):
    result = gridstep.minimize_cost(load_case(case), engine, apparent_power=True)
    assert result.status == "solved", result.message
    assert result.cost == pytest.approx(published(case, "AC ("), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", typical_cases(3000))
def test_every_typical_case_up_to_3000_buses(case):
    result = gridstep.minimize_cost(load_case(case), apparent_power=True)
    assert result.status == "solved", result.message
    assert result.cost == pytest.approx(published(case, "AC ("), rel=2e-4)
