"""Routes whose time and memory follow a sparse matrix's non-zeros. They compute in double."""

from .conjugate import by_conjugate_steps

__all__ = ["by_conjugate_steps"]
