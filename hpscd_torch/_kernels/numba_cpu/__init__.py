"""Fused, vectorised, multi-threaded CPU kernels. Importing this imports Numba."""

from torch import Tensor

from .. import plain
from ..plain import gram
from . import fused
from .batch import solve_batch
from .sweep import sweep

__all__ = ["fused_pass", "gram", "name", "solve_batch", "sweep"]

name = "numba"
# With more vectors a pass is bound by arithmetic, which BLAS does better.
_MOST_VECTORS = 12


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    chosen = fused if P.shape[1] <= _MOST_VECTORS else plain
    return chosen.fused_pass(X, P, Y, weights, write_back, statistics)
