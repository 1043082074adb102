"""Fused, vectorised, multi-threaded CPU kernels. Importing this imports Numba."""

from torch import Tensor

from .. import plain
from . import fused
from .sweep import sweep

__all__ = ["fused_pass", "name", "pass_cost", "sweep"]

name = "numba"
# With more vectors a pass is bound by arithmetic, which BLAS does better.
_MOST_VECTORS = 12


def pass_cost(vectors: int) -> float:
    return min(0.6 + 0.6 * ((vectors + 1) // 2), plain.pass_cost(vectors))


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    chosen = fused if P.shape[1] <= _MOST_VECTORS else plain
    return chosen.fused_pass(X, P, Y, weights, write_back, statistics)
