"""Triangular factors, and the one place where rank is decided.

Everything here is in double precision and takes leading batch dimensions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, column_norms, epsilon, is_single, send
from .._support.randomness import isotropic

# Estimated bounds must clear a cut-off by this factor; closer calls go to the SVD.
_MARGIN = 2.0
# Above this many columns, estimating a norm is cheaper than bounding it loosely or exactly.
_ESTIMATE_FROM = 48


@dataclass(frozen=True)
class RankRule:
    """Which directions count as null, for data held in `dtype`.

    With `rcond`, those whose singular value is at most `rcond` times the largest. Without,
    only what is at rounding level: a column under eps times the largest (unless `drop_small`
    is off), or a direction that is null once the columns are scaled alike.
    """

    dtype: torch.dtype
    rcond: float | None = None
    drop_small: bool = True

    @property
    def small_column(self) -> float:
        return epsilon(self.dtype) if self.drop_small else 0.0

    def null_level(self, n: int) -> float:
        """Relative singular value of the scaled matrix that rounding alone can produce.

        For single precision that is the data's rounding. For double, the factorisation's own
        is larger. Neither depends on the number of rows.
        """
        return epsilon(self.dtype) * (4 if is_single(self.dtype) else 16 + math.sqrt(n))


class Conditioning(NamedTuple):
    amplification: Tensor  # Frobenius norm of the inverse, with the columns scaled to unit norm
    condition: Tensor  # an upper estimate, in the same scaling
    clear: Tensor  # whether the rule certainly keeps every direction


def assess(R: Tensor, norms: Tensor, rule: RankRule) -> Conditioning:
    """Judge an upper triangle without an SVD. A singular or non-finite one is not `clear`."""
    n = R.shape[-1]
    if n < _ESTIMATE_FROM:
        Z = torch.eye(n, dtype=R.dtype, device=R.device)
    else:
        Z = send(isotropic(n), R.device, R.dtype)
    return judge(R, torch.linalg.solve_triangular(R, Z, upper=True), norms, rule)


def judge(A: Tensor, inverse: Tensor, norms: Tensor, rule: RankRule) -> Conditioning:
    """As `assess`, for any square A, given its inverse applied to an isotropic matrix."""
    n = A.shape[-1]
    amplification = torch.linalg.vector_norm(norms[..., None] * inverse, dim=(-2, -1))
    condition = amplification * (math.sqrt(n) if n < _ESTIMATE_FROM else _scaled_norm(A, norms))
    if rule.rcond is None:
        low, high = norms.aminmax(dim=-1)
        clear = (condition < 1 / (_MARGIN * rule.null_level(n))) & (low > rule.small_column * high)
    else:
        bound = torch.linalg.vector_norm(inverse, dim=(-2, -1)) * norms.norm(dim=-1)
        clear = bound * (_MARGIN * rule.rcond) < 1
    return Conditioning(amplification, condition, clear)


def _scaled_norm(A: Tensor, norms: Tensor) -> Tensor:
    """The 2-norm of A with unit columns: a power iteration, plus what it may have missed."""
    scale = norms[..., None]
    v = send(isotropic(A.shape[-1]), A.device, A.dtype)
    v = A.mH @ (A @ (v / scale)) / scale
    return 2 * (column_norms(A @ (v / scale)) / column_norms(v)).amax(-1)


def cholesky(G: Tensor, rule: RankRule, limit: float) -> tuple[Tensor, Conditioning]:
    """R with `RᴴR = G`; `clear` only if its condition is also at most `limit`."""
    L, failed = torch.linalg.cholesky_ex(G)
    found = assess(L.mH, G.diagonal(0, -2, -1).real.sqrt(), rule)
    return L.mH, found._replace(clear=found.clear & (failed == 0) & (found.condition <= limit))


def gram_root(G: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """A triangle R and C with `RᴴR = G` and `RᴴC = b`, for a G that may be singular.

    G holds half the digits of R, which is all of them if the data was in single precision.
    """
    scale = G.diagonal().real.sqrt()
    inverse = torch.where(scale > 0, 1 / scale, 0)[:, None]
    values, V = torch.linalg.eigh(inverse * G * inverse.mT)
    sizes = values.where(values > 16 * epsilon(G.dtype) * values[-1], 0).sqrt()[:, None]
    return householder(
        sizes * V.mH * scale, torch.where(sizes > 0, V.mH @ (inverse * b) / sizes, 0)
    )


def householder(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """R of `A = Q R` and `Qᴴ B`, each with as many rows as A has columns."""
    m, n = A.shape[-2:]
    if m < n:
        A, B = (torch.nn.functional.pad(t, (0, 0, 0, n - m)) for t in (A, B))
    packed, tau = torch.geqrf(A)
    if B.shape[-1]:
        B = torch.ormqr(packed, tau, B, transpose=True)
    return packed[..., :n, :].triu(), B[..., :n, :].clone()


class Factor:
    """The pseudo-inverse of a triangle R, or of a batch of them, under a rank rule.

    Matrices of full rank are solved by substitution, which no column scaling disturbs. The
    others get an SVD and `R⁺ = W Uᴴ`. `norms` overrides the column norms that set the scaling.
    """

    def __init__(
        self,
        R: Tensor,
        rule: RankRule,
        found: Conditioning | None = None,
        norms: Tensor | None = None,
    ) -> None:
        self.R, n = R, R.shape[-1]
        self.norms = column_norms(R) if norms is None else norms
        found = found or assess(R, self.norms, rule)
        self.amplification, self.condition = found.amplification.clone(), found.condition.clone()
        self.rank = torch.full(R.shape[:-2], n, device=R.device)
        self._hard = hard = ~found.clear
        self.deficient = bool(hard.any())
        if not self.deficient:
            return
        if rule.rcond is None:
            split = _split_at_rounding(R[hard], self.norms[hard], rule)
        else:
            split = _split_at_cutoff(R[hard], rule.rcond)
        self.U, self.W, self.null, self.cutoff, kept = split
        self.rank[hard] = kept.sum(-1)
        self.amplification[hard] = size = (self.norms[hard][..., None] * self.W).norm(dim=(-2, -1))
        self.condition[hard] = size * math.sqrt(n)
        self._cut = ~kept.all(-1)[:, None, None]
        self.deficient = bool(self._cut.any())

    def adopt(self, agree: Callable[[Tensor], Tensor]) -> None:
        """Take the first rank's rank and bases, which other hardware may choose differently."""
        self.rank = agree(self.rank)
        was, self.deficient = self.deficient, int(self.rank) < len(self.R)
        if self.deficient:
            blank = torch.zeros_like(self.R)[None]
            mine = (self.U, self.W, self.null) if was else (blank, blank, blank)
            self.U, self.W, self.null = map(agree, mine)
            self.cutoff = agree(self.cutoff if was else blank.real[0, :1, :1])

    def solve(self, C: Tensor) -> Tensor:
        """`R⁺ C`."""
        x = torch.linalg.solve_triangular(self.R, C, upper=True)
        return self._mend(x, self.W, self.U, C) if self.deficient else x

    def solve_adjoint(self, C: Tensor) -> Tensor:
        """`R⁺ᴴ C`."""
        x = torch.linalg.solve_triangular(self.R.mH, C, upper=False)
        return self._mend(x, self.U, self.W, C) if self.deficient else x

    def _mend(self, x: Tensor, left: Tensor, right: Tensor, C: Tensor) -> Tensor:
        hard = self._hard
        if hard.dim() == 0:
            return left[0] @ (right[0].mH @ C)
        x[hard] = torch.where(self._cut, left @ (right.mH @ C[hard]), x[hard])
        return x


class _Split(NamedTuple):
    U: Tensor
    W: Tensor
    null: Tensor  # directions by falling singular value: the null space follows the first `rank`
    cutoff: Tensor
    kept: Tensor


def _split_at_cutoff(R: Tensor, rcond: float) -> _Split:
    U, S, Vh = torch.linalg.svd(R)
    kept = rcond * S[:, :1] < S
    # A zero pivot is an exact null direction, whatever rounding made of its singular value.
    kept[:, -1] &= (R.diagonal(0, -2, -1) != 0).all(-1)
    return _Split(U, Vh.mH * torch.where(kept, 1 / S, 0)[:, None], Vh.mH, rcond * S[:, :1], kept)


def _split_at_rounding(R: Tensor, norms: Tensor, rule: RankRule) -> _Split:
    top = norms.amax(-1, keepdim=True)
    live = norms > rule.small_column * top
    scale = torch.where(live, norms, top.masked_fill(top == 0, 1))
    U, S, Vh = torch.linalg.svd(R * (live / scale)[:, None])
    cutoff = rule.null_level(R.shape[-1]) * S[:, :1].clamp(min=1)
    kept = cutoff < S
    W = Vh.mH * torch.where(kept, 1 / S, 0)[:, None]
    null = Vh.mH * ~kept[:, None]

    # A column that takes part in no dependency still has rounding noise in the null vectors.
    # In the caller's units that noise would swamp them if the column is small, so it goes.
    noise = (cutoff * abs2(W).sum(-1).sqrt()).clamp(max=math.sqrt(epsilon(rule.dtype)))
    involved = abs2(null).sum(-1).sqrt() > noise / 4
    N = _orthonormal((null * (involved / scale)[..., None]).flip(-1), ~kept.flip(-1))
    W = W / scale[..., None]
    for _ in range(2):  # the minimum norm is in the caller's units; twice, for what cancels
        W = W - N @ (N.mH @ W)
    return _Split(U, W * live[..., None], null / scale[..., None], cutoff, kept)


def _orthonormal(N: Tensor, used: Tensor) -> Tensor:
    """A basis of the leading `used` columns. `N R⁻¹` keeps small rows accurate, unlike Q."""
    N, used = (t[..., : max(1, int(used.sum(-1).max()))] for t in (N, used))
    for _ in range(2):
        R = torch.linalg.qr(N, mode="r").R
        R = R + torch.diag_embed(R.diagonal(0, -2, -1) == 0)
        N = torch.linalg.solve_triangular(R, N, upper=True, left=False) * used[:, None]
    return N
