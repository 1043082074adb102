"""Choosing the routes for a problem, and running them."""

from .facts import Facts
from .runner import run
from .steps import shortcuts

__all__ = ["Facts", "run", "shortcuts"]
