"""Verdicts on seeded random nets, held against `runpp`.

For eight states of each of many more: `python tests/test_differential.py 0 625`.
"""

import sys
from collections import Counter

import pytest

from grids import ENGINES
from random_nets import judge


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.long
def test_no_verdict_is_false(engine):
    found = {(seed, i): each for seed in range(12) for i, each in enumerate(judge(seed, engine, states=3))}
    assert {case: objection for case, (_, objection) in found.items() if objection} == {}
    assert {status for status, _ in found.values()} >= {"uncongested", "solved", "infeasible"}


@pytest.mark.long
def test_a_line_without_reactance_between_two_limited_gens():
    """Without line 3 the two cannot both hold their voltage."""
    verdicts = judge(341, states=8)
    assert all(objection is None for status, objection in verdicts if status != "failed")
    assert sum(status == "failed" for status, _ in verdicts) <= 3


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        for state, (status, objection) in enumerate(judge(seed, states=8)):
            counts[status] += 1
            if objection:
                print(seed, state, objection)
    print(dict(counts))
