"""Clear systems: those whose rank the Gram matrix shows so plainly that no rule is needed.

A GPU solves these without asking the host. The tests here are sufficient conditions for what
`rank.py` would decide, and a system that fails one goes to that rule. A system is clear if

- its independent columns pass `RankRule.clear_below`, and the normal equations keep their digits;
- and each other column is zero, or depends on columns of like size to within half the null level,
  with no stiff rows beside which a real direction could look null.

`_kernels/triton_gpu/elimination.py` is this module's twin.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, is_single
from .error_model import GRAM_CONDITION, LOSSLESS_GRAM_CONDITION
from .rank import LIKE_SIZE, STIFF, RankRule

# Sums of squares between the inverse of this and this can be multiplied with each other.
SAFE_SQUARES = 2.0**300
# Rows that are looked at for stiffness.
SAMPLE_ROWS = 256
# Refinement does not reach null vectors, so they keep an error of eps cond². Double-precision data
# is clearly deficient only if the diagonal of its unit Gram matrix's inverse has at most this mean.
MOST_INFLATION = 256
# A probe's entry for a column with no squares. It brings out one whose squares only underflowed.
MAGNIFIER = 2.0**800
# Its multiples' fractional parts weight the null vectors in a probe, so that none cancel.
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The shift that makes a singular Gram matrix definite, over its largest entry. It is 70 times the
# null level of single precision, and may be this share of an eigenvalue that is kept.
_SHIFT, _MOST_BIAS = 1e-12, 1e-4


class Limits(NamedTuple):
    """What the tests need of the rank rule."""

    clear_below: float
    clear_below_penalised: float
    null_square: float  # the most that a null direction may keep of unit columns' squares
    is_square: bool

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of(rule: RankRule) -> "Limits":
        """Return them for a rule that has no penalty."""
        null = min(rule.null_level, rule.level) / 2
        penalised = rule._replace(penalised=True).clear_below
        return Limits(rule.clear_below, penalised, null * null, rule.rows == rule.columns)


class Inverse(NamedTuple):
    """The pseudo-inverse `rootᴴ root` of a Gram matrix plus a ridge."""

    root: Tensor
    rank: Tensor
    is_clear: Tensor
    probe: Tensor | None = None  # (*, n, 1): a mixture of the directions that were dropped

    def times(self, V: Tensor) -> Tensor:
        return self.root.mH @ (self.root @ V)


class Gram:
    """`G + ridge`, for a Gram matrix G in double precision."""

    def __init__(self, G: Tensor, ridge: Tensor | None, limits: Limits) -> None:
        self._G, self._ridge, self._limits = G, ridge, limits
        squares = G.diagonal(0, -2, -1).real
        self._squares = squares if ridge is None else squares + ridge[..., None]
        self._is_live, self._largest = self._squares != 0, self._squares.amax(-1)
        self._identity = torch.eye(G.shape[-1], dtype=G.dtype, device=G.device)

    def _factorise(self, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """A column of zeros stands apart, so any entry will do for it."""
        G = self._G.clone()
        G.diagonal(0, -2, -1).copy_(diagonal.where(self._is_live, 1))
        return torch.linalg.cholesky_ex(G)

    def _inverted(self, L: Tensor) -> Tensor:
        root = torch.linalg.solve_triangular(L, self._identity, upper=False)
        return root.mul_(self._is_live[..., None, :])

    def _is_sure(self, inverse: Tensor, failed: Tensor) -> Tensor:
        """Tell from the diagonal of the pseudo-inverse whether all its directions are sure."""
        spread, limits, ridge = self._largest * inverse.sum(-1), self._limits, self._ridge
        is_sure = spread < limits.clear_below
        if ridge is not None:
            is_sure = (is_sure & (ridge == 0)) | (
                (spread < limits.clear_below_penalised) & (ridge > 0)
            )
        return is_sure & (failed == 0)

    def regular_inverse(self) -> Inverse:
        """Invert that of single-precision data. Only columns of zeros may be dependent."""
        L, failed = self._factorise(self._squares)
        root = self._inverted(L)
        inverse = abs2(root).sum(-2)
        is_lossless = (self._squares * inverse).sum(-1) <= LOSSLESS_GRAM_CONDITION**2
        return Inverse(root, self._is_live.sum(-1), self._is_sure(inverse, failed) & is_lossless)

    def pseudo_inverse(self, T: Tensor) -> Inverse:
        """Invert `Tᴴ T + ridge` at any rank, in a fixed sequence of operations.

        With a small shift δ, `E = δ (G + δ)⁻¹` has eigenvalues near 1 on the null space and near 0
        elsewhere. `F = (I - E²)⁸` sharpens that to a projector on the range, and the pseudo-inverse
        is `F (G + δ)⁻¹ (I + E) F` to second order in E.

        The Gram matrix cannot show that a direction of double-precision data is null. There the
        caller must try the probe on T itself.
        """
        G, squares, limits, n = self._G, self._squares, self._limits, T.shape[-1]
        shift = _SHIFT * self._largest
        shift = shift if self._ridge is None else shift * (self._ridge == 0)
        if limits.clear_below * _SHIFT > _MOST_BIAS:  # It would shut out some regular systems.
            L, failed = self._factorise(squares)
            is_weak = abs2(L.diagonal(0, -2, -1)) * LOSSLESS_GRAM_CONDITION**2 < squares
            shift = shift * ((failed != 0) | is_weak.any(-1))
        L, failed = self._factorise(squares + shift[..., None])
        root = self._inverted(L)
        E = (root.mH @ root).mul_(shift[..., None, None])
        null = E @ E
        F = self._identity - null
        for _ in range(3):
            F = F @ F
        root = root @ (F @ E).mul_(0.5).add_(F)

        inverse, shares = abs2(root).sum(-2), abs2(null).sum(-2)
        nullity, inflation = shares.sum(-1).round(), (squares * inverse).sum(-1)
        is_even, is_lossless = has_even_rows(T, G, limits), inflation <= LOSSLESS_GRAM_CONDITION**2
        is_clear = self._is_sure(inverse, failed) & (shift * inverse.sum(-1) <= _MOST_BIAS)
        is_clear &= squares.where(self._is_live, 1).log2().abs().amax(-1) < math.log2(SAFE_SQUARES)
        is_clear &= is_lossless | (is_even & (inflation <= GRAM_CONDITION**2))

        sizes = squares * shares
        rounding = limits.null_square * sizes.sum(-1)
        takes_part = sizes * n > rounding[..., None]
        narrowest = squares.where(takes_part, math.inf).amin(-1)
        is_null = is_even & ((squares * takes_part).amax(-1) <= LIKE_SIZE**2 * narrowest)
        is_clear &= (nullity == 0) | is_null
        rank, probe = self._is_live.sum(-1) - nullity.nan_to_num(0, 0, 0).long(), None
        if is_single(T.dtype):
            is_null = is_lossless & ((G.conj() * null).real.sum((-2, -1)) <= rounding)
        else:
            is_null = inflation <= MOST_INFLATION * n
            mixture = torch.arange(n, dtype=squares.dtype, device=G.device) * GOLDEN_RATIO % 1 + 1
            probe = (null * mixture).sum(-1) * (nullity > 0)[..., None]
            probe = probe.where(self._is_live, MAGNIFIER)[..., None]
        return Inverse(root, rank, is_clear & ((nullity == 0) | is_null), probe)


def has_even_rows(T: Tensor, G: Tensor, limits: Limits) -> Tensor:
    """Tell whether a sample shows that T's rows are not stiff; see `RankRule.row_cap`.

    No more than half of them may be light beside the root mean square, and in a square matrix none.
    """
    m = T.shape[-2]
    squares = (
        torch.linalg.vector_norm(T[..., :: m // SAMPLE_ROWS | 1, :], dim=-1, dtype=G.dtype) ** 2
    )
    least = G.diagonal(0, -2, -1).real.sum(-1, keepdim=True) / (m * STIFF**2)
    light = ((squares > 0) & (squares < least)).sum(-1)
    return light * (m if limits.is_square else 2) < (squares > 0).sum(-1)
