"""A sample of `differential.py`: every kind of matrix on every route."""

import pytest
from differential import KINDS, ROUTES, check


@pytest.mark.parametrize("seed", range(3 * len(KINDS) * len(ROUTES)))
def test_against_the_oracle(seed):
    check(seed)
