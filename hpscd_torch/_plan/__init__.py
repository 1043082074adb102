"""Choosing the routes for a problem, and running them."""

from .facts import Facts
from .runner import NARROW_ROUTES, first_step, run
from .steps import MOST_GRAM_COLUMNS, require_small_factor, starts_small

__all__ = [
    "MOST_GRAM_COLUMNS",
    "NARROW_ROUTES",
    "Facts",
    "first_step",
    "require_small_factor",
    "run",
    "starts_small",
]
