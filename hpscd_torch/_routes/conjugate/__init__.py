"""The paper's update for all columns at once, with conjugate, preconditioned steps."""

from .routes import with_columns, with_gram, with_sketch

__all__ = ["with_columns", "with_gram", "with_sketch"]
