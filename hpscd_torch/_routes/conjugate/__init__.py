"""The default solver: the paper's update with conjugate steps, a ladder of metrics, a probe."""

from .choice import goes_direct, solve_automatically

__all__ = ["goes_direct", "solve_automatically"]
