"""The paper's Algorithms 1 and 2, with an honest test of convergence around them."""

from .loop import solve

__all__ = ["solve"]
