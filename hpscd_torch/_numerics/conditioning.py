"""Estimating a square factor's condition number without an SVD."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import column_norms, send
from .._support.randomness import isotropic

Operator = Callable[[Tensor], Tensor]
# Up to this size, inverting a factor is quicker than estimating the norm of its inverse.
EXPLICIT_INVERSE = 64
# Power iterations from eight random vectors, and what they may still fall short by.
_POWER_STEPS, POWER_SHORTFALL = 2, 1.15


class Conditioning(NamedTuple):
    """Of a factor with unit columns. On the host, with an entry for each matrix of a batch."""

    amplification: np.ndarray  # the Frobenius norm of the inverse
    condition: np.ndarray  # an upper estimate of the condition number
    clear: np.ndarray  # whether the rank rule certainly keeps every direction


def probing_matrix(like: Tensor) -> Tensor:
    """Z for which `|M Z|` is the Frobenius norm of any M shaped as `like`, or for a large one
    estimates it. It is shared, so it must not be written to.
    """
    n = like.shape[-1]
    if n > EXPLICIT_INVERSE:
        return send(isotropic(n), like.device, like.dtype)
    if like.is_cpu:
        return identity(n, like.dtype)
    return torch.eye(n, dtype=like.dtype, device=like.device)


@functools.cache
def identity(n: int, dtype: torch.dtype) -> Tensor:
    """On the host. It is shared, so it must not be written to."""
    return torch.eye(n, dtype=dtype, device="cpu")


def two_norm(apply: Operator, apply_adjoint: Operator, like: Tensor) -> Tensor:
    """An upper estimate of an operator's largest singular value, by power iteration."""
    v = send(isotropic(like.shape[-1]), like.device, like.dtype)
    for _ in range(_POWER_STEPS):
        u = apply(v)
        u = u / column_norms(u)[..., None, :]
        v = apply_adjoint(u)
        v = v / column_norms(v)[..., None, :]
    return POWER_SHORTFALL * column_norms(apply(v)).amax(-1)


def power_norms(apply: Operator, apply_adjoint: Operator, u: Tensor) -> list[Tensor]:
    """`two_norm` in a quarter of the launches, from `u = apply(probing_matrix)`.

    The vectors are never normalised, so the operator's columns must be of size about 1. Gives the
    norms of the last two, for `two_norm_from`.
    """
    for _ in range(_POWER_STEPS):
        v = apply_adjoint(u)
        u = apply(v)
    return [torch.linalg.vector_norm(t, dim=-2) for t in (v, u)]


def two_norm_from(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """NaN if the powers overflowed."""
    return POWER_SHORTFALL * (after / before).max(-1)
