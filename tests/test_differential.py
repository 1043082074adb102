"""A sample of `differential.py`: every kind of matrix on every route."""

import pytest
import regressions
import tall_tables
from differential import KINDS, ROUTES, check


@pytest.mark.parametrize(
    "seed",
    [*range(3 * len(KINDS) * len(ROUTES)), 2394, 3339, 3807, 3834, 4170, 12101, 14437, 15924],
)
def test_against_the_oracle(seed):
    check(seed)


FOUND_WRONG = [79, 332, 367, 423, 543, 753, 1052, 1649, 2320, 2397, 2901, 3166, 3698, 4182, 4209]
FOUND_WRONG += [20101, 20995, 21394, 22738, 22926, 23431, 32551, 32901, 32979]
FOUND_WRONG += [299, 354, 430, 436, 466, 584, 646, 804, 854, 860, 2887, 4105, 4140]


@pytest.mark.parametrize("seed", [*range(35), *FOUND_WRONG])
def test_far_rows_units_and_weights_through_every_door(seed):
    regressions.check(seed)
    regressions.check(regressions.COPIES + seed)
    regressions.check(regressions.EXTREMES + seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(tall_tables.OPTIONS)))
def test_tall_tables(seed):
    tall_tables.check(seed)
