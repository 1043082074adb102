"""Choosing the routes for a problem, and running them."""

from .facts import Facts
from .runner import first_step, run
from .steps import MOST_GRAM_COLUMNS, require_small_factor, starts_small

__all__ = [
    "MOST_GRAM_COLUMNS",
    "Facts",
    "first_step",
    "require_small_factor",
    "run",
    "starts_small",
]
