"""Verdicts on seeded random nets, held against `runpp`.

For more seeds: `python tests/test_differential.py 0 5000`.
"""

import sys
from collections import Counter

import pytest

from grids import ENGINES
from random_nets import judge

EVERYDAY = range(24)


@pytest.mark.parametrize("engine", ENGINES)
def test_no_verdict_is_false(engine):
    found = {seed: judge(seed, engine) for seed in EVERYDAY}
    assert {seed: objection for seed, (_, objection) in found.items() if objection} == {}
    assert {status for status, _ in found.values()} >= {"uncongested", "solved", "infeasible"}


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        status, objection = judge(seed)
        counts[status] += 1
        if objection:
            print(seed, objection)
    print(dict(counts))
