"""The paper's update for all columns at once, with conjugate, preconditioned steps."""

from .start import solve

__all__ = ["solve"]
