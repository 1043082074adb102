"""A sample of `differential.py`: every kind of matrix on every route."""

import pytest
import tall_tables
from differential import KINDS, ROUTES, check


@pytest.mark.parametrize(
    "seed", [*range(3 * len(KINDS) * len(ROUTES)), 3807, 4170, 12101, 14437, 15924]
)
def test_against_the_oracle(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(tall_tables.OPTIONS)))
def test_tall_tables(seed):
    tall_tables.check(seed)
