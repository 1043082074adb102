"""Least squares with no negative coefficient."""

from .dense import by_gram, by_householder
from .sparse import by_sparse_steps

__all__ = ["by_gram", "by_householder", "by_sparse_steps"]
