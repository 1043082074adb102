"""Choosing the routes for a problem, and running them."""

from .facts import Facts
from .runner import run
from .steps import starts_small

__all__ = ["Facts", "run", "starts_small"]
