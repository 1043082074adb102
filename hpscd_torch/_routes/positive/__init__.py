"""Least squares with no negative coefficient."""

from .routes import by_factor, by_sparse_steps

__all__ = ["by_factor", "by_sparse_steps"]
