"""Estimating norms, and a square factor's condition number, without an SVD."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import column_norms, send, to_double
from .._support.randomness import isotropic

Operator = Callable[[Tensor], Tensor]

# Up to this size, inverting a factor is quicker than estimating the norm of its inverse.
EXPLICIT_INVERSE = 64
# Power iterations from eight random vectors, and what they may still fall short by.
_POWER_STEPS, POWER_SHORTFALL = 2, 1.15
# A wider matrix takes so many power iterations, which come within a few percent of its 2-norm.
_EXACT_COLUMNS, _NORM_STEPS = 128, 12


class Conditioning(NamedTuple):
    """Describes a factor with unit columns. It has an entry for each matrix of a batch."""

    amplification: np.ndarray  # the Frobenius norm of the inverse
    condition: np.ndarray  # an upper estimate of the condition number
    clear: np.ndarray  # whether the rank rule certainly keeps every direction


def probing_matrix(like: Tensor) -> Tensor:
    """Return Z such that `|M Z|` is the Frobenius norm of any `(n, n)` M, or estimates it."""
    n = like.shape[-1]
    if n > EXPLICIT_INVERSE:
        return send(isotropic(n), like.device, like.dtype)
    return torch.eye(n, dtype=like.dtype, device=like.device)


def power_norms(apply: Operator, apply_adjoint: Operator, u: Tensor) -> list[Tensor]:
    """Run the power method from `u = apply(Z)`, and return the norms of its last two iterates.

    On a GPU the iterates are never normalised, which saves most of the launches. They may then
    overflow, though not for a matrix that a route could accept.
    """
    for _ in range(_POWER_STEPS):
        v = apply_adjoint(u / column_norms(u)[..., None, :] if u.is_cpu else u)
        u = apply(v)
    return [column_norms(v), column_norms(u)]


def two_norm(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return an upper estimate of the largest singular value from `power_norms`, or NaN."""
    with np.errstate(all="ignore"):
        # An iterate of zeros shows nothing, and one that overflowed spoils the estimate.
        ratios = np.where(before == 0, 0, np.where(before < np.inf, after / before, np.nan))
    return POWER_SHORTFALL * ratios.max(-1)


def spectral_norm(M: Tensor) -> float:
    """Return a matrix's 2-norm, from the Gram matrix of its short side if that is small."""
    M = M if len(M) >= M.shape[1] else M.mT
    top = float(M.abs().max())
    if not 0 < top < math.inf:
        return top if top == 0 else math.inf
    M = M / top
    if M.shape[1] <= _EXACT_COLUMNS:
        return top * math.sqrt(torch.linalg.eigvalsh(to_double(M.mT @ M))[-1])
    v = M[M.square().sum(1).argmax()]
    for _ in range(_NORM_STEPS):
        v = M.mT @ (M @ v)
        v = v / v.norm()
    return top * float((M @ v).norm())
