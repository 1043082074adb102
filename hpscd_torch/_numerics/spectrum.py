"""Singular values and vectors of a factor with scaled columns, from itself or its Gram matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import epsilon

# Rounding moves the eigenvalues of a Gram matrix by a few eps times the largest.
_GRAM_ROUNDING = 8


class Spectrum(NamedTuple):
    """`R / scales = U diag(S) Vᴴ`, with S falling."""

    U: Tensor
    S: Tensor
    V: Tensor
    scales: Tensor


def as_scales(norms: Tensor) -> Tensor:
    """Column norms that can be divided by: a zero column takes the largest."""
    largest = norms.amax(-1, keepdim=True)
    return torch.where(norms > 0, norms, largest.masked_fill(largest == 0, 1))


def svd(R: Tensor, scales: Tensor) -> Spectrum:
    # CUDA's default, Jacobi's method, stops short on ill-conditioned matrices.
    driver = "gesvd" if R.is_cuda and torch.version.hip is None and R.shape[-1] > 32 else None
    U, S, Vh = torch.linalg.svd(R / scales[..., None, :], driver=driver)
    return Spectrum(U, S, Vh.mH, scales)


def gram_spectrum(G: Tensor) -> tuple[Tensor, Tensor]:
    """S and V of any M with `MᴴM = G`. Values that G does not resolve are zero."""
    values, V = torch.linalg.eigh(G)
    values, V = values.flip(-1), V.flip(-1)
    resolved = values > _GRAM_ROUNDING * epsilon(G.dtype) * values[..., :1]
    return torch.where(resolved, values, 0).sqrt(), V


def reciprocal(S: Tensor) -> Tensor:
    return torch.where(S > 0, 1 / S, 0)


class GramRoot:
    """`T = Q R` for a Gram matrix that may be singular. R is square, and Q is `T basis`.

    G holds half the digits of R, which is all of them if the data was in single precision. Only
    its lower half is read.
    """

    def __init__(self, G: Tensor, norms: Tensor | None = None) -> None:
        own = G.diagonal(0, -2, -1).real.sqrt()
        scales = as_scales(own if norms is None else norms)
        S, V = gram_spectrum(G / scales[..., None] / scales[..., None, :])
        self.R = S[..., None] * V.mH * (scales * (own > 0))[..., None, :]
        self.basis = V * reciprocal(S)[..., None, :] / scales[..., None]
        identity = torch.eye(G.shape[-1], dtype=G.dtype, device=G.device)
        self.spectrum = Spectrum(identity.expand_as(G), S, V, scales)
