"""`solve`: one system, with options and a full report."""

from .api import solve

__all__ = ["solve"]
