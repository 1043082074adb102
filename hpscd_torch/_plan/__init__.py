"""Choosing the routes for a problem, and running them."""

from .runner import run

__all__ = ["run"]
