"""Singular values and vectors of a factor with scaled columns, from itself or its Gram matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, epsilon
from .scaling import reciprocal

# Rounding moves the eigenvalues of a Gram matrix by a few eps times the largest.
_GRAM_ROUNDING = 8


class Spectrum(NamedTuple):
    """`R / scales = U diag(S) Vᴴ`, with S falling. A U of None stands for the identity."""

    U: Tensor | None
    S: Tensor
    V: Tensor
    scales: Tensor

    def multiply(self, x: Tensor) -> Tensor:
        """`R x`."""
        product = self.S[..., None] * (self.V.mH @ (self.scales[..., None] * x))
        return product if self.U is None else self.U @ product

    def matrix(self) -> Tensor:
        """R."""
        R = self.S[..., None] * self.V.mH * self.scales[..., None, :]
        return R if self.U is None else self.U @ R


class Truncation(NamedTuple):
    """R at a lower rank, inverted with the least norm in scaled coefficients.

    The inverse is `V diag(gains) Uᴴ / scales`. The gains are zero beyond the rank, where the
    columns of V span the null space.
    """

    U: Tensor | None
    gains: Tensor
    V: Tensor
    scales: Tensor
    rank: Tensor
    largest_dropped: Tensor

    def _rotated(self, C: Tensor) -> Tensor:
        return C if self.U is None else self.U.mH @ C

    def solve(self, C: Tensor) -> Tensor:
        return self.V @ (self.gains[..., None] * self._rotated(C)) / self.scales[..., None]

    def solve_adjoint(self, C: Tensor) -> Tensor:
        w = self.gains[..., None] * (self.V.mH @ (C / self.scales[..., None]))
        return w if self.U is None else self.U @ w

    def reached(self, C: Tensor) -> Tensor:
        """C, projected on the directions that are kept."""
        along = (self.gains > 0)[..., None] * self._rotated(C)
        return along if self.U is None else self.U @ along

    def sensitivities(self) -> Tensor:
        """The squared row norms of the inverse, in scaled coefficients."""
        return (abs2(self.V) @ self.gains.square()[..., None])[..., 0]

    def null(self) -> Tensor:
        """The null vectors in scaled coefficients, weakest first; padded with zeros in a batch."""
        n = self.V.shape[-1]
        width = n - int(self.rank.min())
        last = self.V[..., n - width :].flip(-1)
        return last * leading(n - self.rank, width)[..., None, :] if self.rank.dim() else last


def leading(count: Tensor, n: int) -> Tensor:
    """A mask of the first `count` of n places."""
    return torch.arange(n, device=count.device) < count[..., None]


def truncate(spectrum: Spectrum, rank: Tensor) -> Truncation:
    U, S, V, scales = spectrum
    kept = S * leading(rank, S.shape[-1])
    return Truncation(U, reciprocal(kept), V, scales, rank, (S - kept).amax(-1))


def choose(condition: Tensor, first: tuple, second: tuple) -> tuple:
    """For each matrix of a batch, the fields of one spectrum or truncation, or of the other."""
    if condition.all() or not condition.any():
        return first if condition.all() else second

    def pick(a: Tensor | None, b: Tensor | None) -> Tensor | None:
        if a is b:
            return a
        like = b if a is None else a
        assert like is not None
        if a is None or b is None:
            identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
            a, b = (identity if t is None else t for t in (a, b))
        return torch.where(condition.view(-1, *[1] * (like.dim() - 1)), a, b)

    return tuple(map(pick, first, second))


def as_scales(norms: Tensor) -> Tensor:
    """Column norms that can be divided by: a zero column takes the largest."""
    if norms.all():
        return norms
    largest = norms.amax(-1, keepdim=True)
    return torch.where(norms > 0, norms, largest.masked_fill(largest == 0, 1))


def svd(R: Tensor, scales: Tensor) -> Spectrum:
    # CUDA's default, Jacobi's method, stops short on ill-conditioned matrices.
    driver = "gesvd" if R.is_cuda and torch.version.hip is None and R.shape[-1] > 32 else None
    U, S, Vh = torch.linalg.svd(R / scales[..., None, :], driver=driver)
    return Spectrum(U, S, Vh.mH, scales)


def gram_spectrum(G: Tensor, scales: Tensor) -> Spectrum:
    """Of a square R with `RᴴR = G`, of which only the lower half is read.

    G holds half the digits of R, which is all of them if the data was in single precision.
    Singular values that it does not resolve are zero.
    """
    # Negated, so that the eigenvalues come in falling order. The transpose is LAPACK's layout,
    # in which it works in place.
    V = (G / scales[..., None]).div_(-scales[..., None, :]).contiguous().mT
    values = scales.new_empty(scales.shape)
    torch.linalg.eigh(V, "U", out=(values, V))
    resolved = values < _GRAM_ROUNDING * epsilon(G.dtype) * values[..., :1]
    return Spectrum(None, (-values * resolved).abs().sqrt(), V.conj(), scales)


class GramRoot:
    """`T = Q R` for a Gram matrix that may be singular. R is square, and given by its spectrum."""

    def __init__(self, G: Tensor, sizes: Tensor | None = None, has_cutoff: bool = False) -> None:
        self.norms = G.diagonal(0, -2, -1).real.sqrt()
        _, S, V, scales = gram_spectrum(G, as_scales(self.norms if sizes is None else sizes))
        if has_cutoff:
            # It keeps directions in the caller's units, which are not orthogonal to those that G
            # fails to resolve. So `reduce` must not lose the targets' part along these.
            S = S.maximum(epsilon(G.dtype) ** 0.5 * S[..., :1])
        self.spectrum = Spectrum(None, S, V, scales)
        self._inverse = Truncation(None, reciprocal(S), V, scales, S, S)

    def reduce(self, cross: Tensor) -> Tensor:
        """`Qᴴ Y`, given `Tᴴ Y`."""
        return self._inverse.solve_adjoint(cross)

    def expand(self, W: Tensor) -> Tensor:
        """z with `T z = Q W`."""
        return self._inverse.solve(W)
