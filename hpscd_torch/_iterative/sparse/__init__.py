"""Routes whose time and memory follow a sparse matrix's non-zeros. They compute in double."""

from .conjugate import solve

__all__ = ["solve"]
