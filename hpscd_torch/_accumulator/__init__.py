"""`Accumulator`: least squares over batches of rows that never exist together."""

from .api import Accumulator

__all__ = ["Accumulator"]
