"""Fused, vectorised, multi-threaded CPU kernels. Numba is imported only to compile one."""

from .batch import solve_batch
from .fused import fused_pass
from .gram import gram
from .sweep import sweep

__all__ = ["fused_pass", "gram", "name", "solve_batch", "sweep"]

name = "numba"
