"""Clear systems of any size, by the normal equations in double precision, with no wait.

This is plain torch's version of Triton's small solver. A target that is not solved gets NaN.
"""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._numerics import clear
from .._numerics.products import hermitian, slices, thin_product
from .._support.devices import abs2, double, is_single, working
from .batching import Kept, Solved
from .options import Options

# Of a panel in double precision, and the columns of the blocks by which one triangle is multiplied.
_PANEL_ELEMENTS, _BLOCK = 1 << 25, 384
# Of a result whose tiles fill a large GPU, and of a row at which the matrix units read fastest.
_RESULT_ELEMENTS, _ALIGNMENT = 1 << 20, 8
# A CPU's cache holds one over this share of a panel.
_CACHE_SHARE = 32
# Each gains a factor of about 1e-4 at the worst.
_REFINEMENTS = 3


class NormalEquations:
    """Those of one matrix, or of a stack of them."""

    def __init__(self, A: Tensor, B: Tensor, ridge: Tensor | None, options: Options) -> None:
        m, n = A.shape[-2:]
        self._B, self._ridge, self._options = B, ridge, options
        self._is_tall = options.is_tall(m, n)
        self._limits = clear.Limits.of(options.rule(m, n, working(A.dtype), False))
        self._T = A if self._is_tall else A.mH
        Y = B if self._is_tall else self._T[..., :0]
        sums = _sums_at_once(self._T, Y, options) if is_cached(A, B) else _sums(self._T, Y)
        self._G, self._cross, self._total = sums
        self._gram = clear.Gram(self._G, ridge, self._limits)

    def solve(self, kept: Kept | None, any_rank: bool = True) -> Solved:
        """Double-precision data needs `any_rank`."""
        T, cross, rest = self._T, self._cross, None
        inverse = self._gram.pseudo_inverse(T) if any_rank else self._gram.regular_inverse()
        if is_single(T.dtype):
            z = inverse.times(cross if self._is_tall else self._B.to(cross.dtype))
            x, is_solved = (
                z if self._is_tall else _product(T, z, T.dtype),
                inverse.is_clear[..., None],
            )
            if self._options.residuals:  # This form has no error of first order in that of z.
                rest = self._total - (z.conj() * (2 * cross - self._G @ z)).real.sum(-2)
            if kept is not None:
                kept.again = functools.partial(_again, inverse)
        else:
            x, is_solved = self._refined(inverse)
            rest = abs2(self._B - T @ x).sum(-2) if self._options.residuals else None
        x = x.to(T.dtype)
        is_solved = is_solved & (x.abs().amax(-2) < math.inf)
        if rest is not None:
            rest = rest.clamp(min=0).where(is_solved, torch.nan).to(T.dtype.to_real())
        rank = inverse.rank * inverse.is_clear
        decision = None if kept is None else torch.stack([rank, torch.ones_like(rank)], -1)
        return Solved(x.where(is_solved[..., None, :], torch.nan), rest, rank, None, decision)

    def _refined(self, inverse: clear.Inverse) -> tuple[Tensor, Tensor]:
        """Return the solution for double-precision data, and which targets it is right for."""
        T, B, is_tall = self._T, self._B, self._is_tall
        penalty = 0 if self._ridge is None else self._ridge[..., None, None]
        z = inverse.times(self._cross if is_tall else B)
        x = z if is_tall else T @ z
        for _ in range(_REFINEMENTS):
            step = inverse.times((T.mH @ (B - T @ x) if is_tall else B - T.mH @ x) - penalty * z)
            z, x = z + step, x + (step if is_tall else T @ step)
        assert inverse.probe is not None
        probe = inverse.probe - inverse.times(T.mH @ (T @ inverse.probe))
        size = abs2(self._G.diagonal(0, -2, -1).real.sqrt()[..., None] * probe).sum(-2)
        is_null = abs2(T @ probe).sum(-2) <= self._limits.null_square * size
        # The products with smaller targets may have underflowed.
        largest = B.abs().amax(-2)
        is_safe = (largest == 0) | (largest * clear.SAFE_SQUARES > 1)
        return x, inverse.is_clear[..., None] & is_null & is_safe


def _again(inverse: clear.Inverse, A: Tensor, B: Tensor, is_tall: bool, *_: object) -> Tensor:
    """See `Again`."""
    if not is_tall:
        return _product(A.mH, inverse.times(B.to(inverse.root.dtype)), A.dtype)
    cross = functools.reduce(torch.add, (a.mH @ b for a, b in _panels(A, B)))
    return inverse.times(cross).to(A.dtype)


def _panels(*tensors: Tensor) -> Iterator[list[Tensor]]:
    """Yield the same rows of each, in double precision."""
    m = tensors[0].shape[-2]
    for rows in slices(m, max(1, _PANEL_ELEMENTS * m // max(t.numel() for t in tensors))):
        yield [t[..., rows, :].to(double(t.dtype)) for t in tensors]


def is_cached(A: Tensor, B: Tensor) -> bool:
    """Tell whether both are on the host, and stay in its cache when they are widened."""
    return A.is_cpu and A.numel() + B.numel() <= _PANEL_ELEMENTS // _CACHE_SHARE


def _sums_at_once(T: Tensor, Y: Tensor, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    T, Y = T.to(double(T.dtype)), Y.to(double(T.dtype))
    total = abs2(Y).sum(-2) if options.residuals else Y
    return thin_product(T.mH, T), thin_product(Y.mH, T).mH, total


def _sums(T: Tensor, Y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `Tᴴ T`, `Tᴴ Y`, and the squares of Y's columns.

    They are the lower blocks of the Gram matrix of `[T Y]`, so a few targets cost no product.
    """
    (m, n), k, count = T.shape[-2:], Y.shape[-1], T.shape[:-2].numel()
    # A product with a small result would leave most of a GPU idle, so runs of rows form a batch.
    runs = max(1, min(_RESULT_ELEMENTS // (count * n * n), m // max(n, _BLOCK)))
    width = n + k + -(n + k) % _ALIGNMENT
    panels = -(-count * m * width // _PANEL_ELEMENTS)
    height = -(-m // (panels * runs))
    Z = T.new_empty(count, runs * height, width, dtype=double(T.dtype))
    sums, total = Z.new_zeros(count * runs, width, n), Z.real.new_zeros(count, k)
    Z[..., n + k :] = 0
    for rows in slices(m, runs * height):
        filled = rows.stop - rows.start
        Z[:, :filled, :n], Z[:, :filled, n : n + k] = T[..., rows, :], Y[..., rows, :]
        if filled < runs * height:
            Z[:, filled:] = 0
        stack = Z.view(-1, height, width)
        for block in slices(width, _BLOCK):
            before = slice(min(n, block.stop))
            sums[:, block, before].baddbmm_(stack[..., block].mH, stack[..., before])
        total += torch.linalg.vector_norm(Z[..., n : n + k], dim=-2).square()
    sums = sums.view(*T.shape[:-2], runs, width, n).sum(-3)
    G, cross = hermitian(sums[..., :n, :]), sums[..., n : n + k, :].mH
    return G, cross, total.view(*T.shape[:-2], k)


def _product(T: Tensor, z: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.cat([(a @ z).to(dtype) for (a,) in _panels(T)], -2)
