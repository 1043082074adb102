"""Applying the rank rule to a square factor R whose rank is in question.

Everything is in double precision, and takes leading batch dimensions.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.devices import abs2, column_norms, epsilon, is_single, on_host
from .error_model import Arithmetic, least_norm_error
from .estimate import Findings
from .rank import RankRule
from .scaling import safe_norms
from .spectrum import Spectrum, as_scales, gram_spectrum, reciprocal, svd

# The step to the least norm leaves the fit as it is if it adds no more than this share to the
# squared residual, or no more than this many roundings of the solution.
_HARMLESS_SHARE, _HARMLESS_ROUNDINGS = 1e-3, 64
# The answer that was turned down is itself inexact.
_FORGONE_SAFETY = 1.5


class Evidence(NamedTuple):
    """What the targets of a tall system say about it. With `T = Q R`:"""

    blocks: Callable[[], Iterable[tuple[Tensor, Tensor]]]  # `Qᴴ Y` and `|Y - Q Qᴴ Y|²`, in parts
    targets: int

    @staticmethod
    def whole(C: Tensor, outside: Tensor, rule: RankRule) -> "Evidence | None":
        """None if the rule asks for none."""
        return Evidence(lambda: [(C, outside)], C.shape[-1]) if rule.weighs_targets else None

    @staticmethod
    def of(
        parts: Callable[[], Iterable[Tensor]],
        split: Callable[[Tensor], tuple[Tensor, Tensor]],
        targets: int,
        rule: RankRule,
    ) -> "Evidence | None":
        """From blocks of Y, which are `split` when first needed. None if the rule asks nothing."""
        if not rule.weighs_targets:
            return None
        only: list[tuple[Tensor, Tensor]] = []

        def blocks() -> Iterator[tuple[Tensor, Tensor]]:
            if only:
                yield only[0]
                return
            for Y in parts():
                block = split(Y)
                if Y.shape[-1] == targets:  # a single block is small enough to keep
                    only.append(block)
                yield block

        return Evidence(blocks, targets)


class _Truncation(NamedTuple):
    """R at a lower rank. `W Uᴴ` inverts it, with the least norm in scaled coefficients."""

    U: Tensor  # zero beyond the rank, like W
    W: Tensor
    null: Tensor  # in scaled coefficients, and zero up to the rank
    scales: Tensor
    rank: Tensor
    largest_dropped: Tensor


@dataclass
class Pseudoinverse:
    """`R⁺ = W Uᴴ`, at the rank that the rule chose."""

    U: Tensor
    W: Tensor
    null: Tensor  # directions by falling singular value: the null space follows the first `rank`
    norms: Tensor
    rank: Tensor
    least_norm: Tensor  # False where the step to the least norm would have cost the fit
    doubtful: Tensor  # whether the targets had a say in the rank
    amplification: Tensor  # the Frobenius norm of R⁺, with unit columns
    condition: Tensor
    gap: Tensor  # the largest singular value that was dropped, over the smallest that was kept
    spread: Tensor  # how far the units of dependent columns differ; see `_null_basis`
    forgone: Tensor  # relative distance to an answer that the rule turned down
    triangle: Tensor | None = field(default=None)  # R, if substitution may serve at full rank

    @property
    def decision(self) -> Tensor:
        """What `RankRule.decided` needs to rebuild this operator without the targets."""
        return torch.stack([self.rank, self.least_norm.long()], -1)

    def solve(self, C: Tensor) -> Tensor:
        """`R⁺ C`."""
        return self._or_by_substitution(self.W @ (self.U.mH @ C), C, adjoint=False)

    def solve_adjoint(self, C: Tensor) -> Tensor:
        """`R⁺ᴴ C`."""
        return self._or_by_substitution(self.U @ (self.W.mH @ C), C, adjoint=True)

    def _or_by_substitution(self, x: Tensor, C: Tensor, adjoint: bool) -> Tensor:
        """At full rank substitution is better: it keeps the digits of a graded triangle."""
        if self.triangle is None:
            return x
        R = self.triangle.mH if adjoint else self.triangle
        full = (self.rank == R.shape[-1])[..., None, None]
        return torch.where(full, torch.linalg.solve_triangular(R, C, upper=not adjoint), x)

    def findings(self, arithmetic: Arithmetic, rows: int) -> Findings:
        facts = torch.stack([self.condition, self.gap, self.spread, self.forgone])
        condition, gap, spread, forgone = on_host(facts)
        with np.errstate(all="ignore"):
            of_rank = (
                least_norm_error(arithmetic, condition, gap, spread) + _FORGONE_SAFETY * forgone
            )
        return Findings(arithmetic, rows, self.norms, condition, of_rank)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Pseudoinverse":
        """A copy with `change` applied to every tensor."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(self, **{name: change(t) for name, t in values.items() if t is not None})


def pseudoinverse(
    R: Tensor,
    rule: RankRule,
    evidence: Evidence | None = None,
    *,
    spectrum: Spectrum | None = None,
    levelled: Tensor | None = None,
    norms: Tensor | None = None,
) -> Pseudoinverse:
    """Decide R's rank, and invert it there.

    Args:
        R: an upper triangle, or any square factor if its `spectrum` with unit columns is given.
        evidence: without it, and without `rule.decided`, doubtful directions are dropped.
        levelled: the triangle of the same matrix with its stiff rows scaled down.
        norms: the column sizes that rounding goes by, if they are not those of R.
    """
    own_norms = safe_norms(R)
    triangle = R if spectrum is None else None
    if rule.rcond is not None:
        return _at_cutoff(R, rule, own_norms, triangle)
    norms = own_norms if norms is None else norms
    whole = spectrum or svd(R, as_scales(norms))
    sure, rank = _sure_directions(whole, norms, rule)
    kept = _truncate(sure, _unless_decided(rank, rule))
    if levelled is not None:
        kept, rank = _with_light_rows(R, levelled, rule, kept, rank)

    most = rule.count_not_null(whole.S) if rule.is_tall else rank
    doubtful, forgone = most > rank, torch.zeros_like(whole.S[..., 0])
    if rule.decided is not None:
        decided = rule.decided[..., 0]
        kept = _choose(decided > rank, _truncate(whole, decided), kept)
    elif evidence is not None and doubtful.any():
        generous = _truncate(whole, most)
        matter, distance = _weigh(generous, kept, norms, rule, evidence)
        kept = _choose(doubtful & matter, generous, kept)
        # A column that went for its size alone, not for depending on others, may be real.
        by_size = doubtful & ~matter & (rule.count_sure(whole.S) > rank)
        forgone = torch.where(by_size, distance, 0)

    W = kept.W * (own_norms > 0)[..., None]
    least_norm, spread = torch.ones_like(doubtful), torch.zeros_like(forgone)
    if (kept.rank < R.shape[-1]).any():
        N, spread = _null_basis(R, kept, whole.S[..., :1], rule)
        projected = W
        for _ in range(2):  # the second time for what cancelled in the first
            projected = projected - N @ (N.mH @ projected)
        if rule.decided is not None:
            least_norm = rule.decided[..., 1] > 0
        elif evidence is not None:
            least_norm, distance = _keeps_fit(R, kept._replace(W=W), projected, rule, evidence)
            forgone = forgone + torch.where(least_norm, 0, distance)
        W = torch.where(least_norm[..., None, None], projected, W)

    amplification = torch.linalg.matrix_norm(norms[..., None] * kept.W)
    gap = kept.largest_dropped * torch.linalg.matrix_norm(kept.scales[..., None] * kept.W)
    return Pseudoinverse(
        U=kept.U,
        W=W,
        null=kept.null / kept.scales[..., None],
        norms=own_norms,
        rank=kept.rank,
        least_norm=least_norm,
        doubtful=doubtful,
        amplification=amplification,
        condition=whole.S[..., 0] * amplification,
        gap=gap.clamp(max=1),
        spread=torch.where(least_norm, spread, 0),
        forgone=forgone,
        triangle=triangle,
    )


def _unless_decided(rank: Tensor, rule: RankRule) -> Tensor:
    return rank if rule.decided is None else rank.minimum(rule.decided[..., 0])


def _leading(rank: Tensor, n: int) -> Tensor:
    return torch.arange(n, device=rank.device) < rank[..., None]


def _truncate(spectrum: Spectrum, rank: Tensor) -> _Truncation:
    U, S, V, scales = spectrum
    kept = _leading(rank, S.shape[-1])
    W = V * (reciprocal(S) * kept)[..., None, :] / scales[..., None]
    columns = kept[..., None, :]
    return _Truncation(U * columns, W, V * ~columns, scales, rank, (S * ~kept).amax(-1))


def _choose(condition: Tensor, first: _Truncation, second: _Truncation) -> _Truncation:
    def pick(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(
            condition.view(condition.shape + (1,) * (a.dim() - condition.dim())), a, b
        )

    return _Truncation(*map(pick, first, second))


def _at_cutoff(R: Tensor, rule: RankRule, norms: Tensor, triangle: Tensor | None) -> Pseudoinverse:
    spectrum = svd(R, torch.ones_like(norms))
    rank = rule.count_sure(spectrum.S)
    if triangle is not None:
        # A zero pivot is an exact null direction, whatever rounding made of its singular value.
        rank = rank.minimum(R.shape[-1] - (R.diagonal(0, -2, -1) == 0).any(-1).long())
    kept = _truncate(spectrum, rank if rule.decided is None else rule.decided[..., 0])
    amplification = torch.linalg.matrix_norm(norms[..., None] * kept.W)
    # Substitution is blind to the columns' units. A truncated SVD is not.
    unscaled = spectrum.S[..., 0] * torch.linalg.matrix_norm(kept.W)
    is_full = (kept.rank == R.shape[-1]) & (triangle is not None)
    yes, zero = torch.ones_like(is_full), torch.zeros_like(amplification)
    return Pseudoinverse(
        U=kept.U,
        W=kept.W,
        null=kept.null,
        norms=norms,
        rank=kept.rank,
        least_norm=yes,
        doubtful=~yes,
        amplification=amplification,
        condition=torch.where(is_full, math.sqrt(R.shape[-1]) * amplification, unscaled),
        gap=zero,
        spread=zero,
        forgone=zero,
        triangle=triangle,
    )


def _sure_directions(whole: Spectrum, norms: Tensor, rule: RankRule) -> tuple[Spectrum, Tensor]:
    """The spectrum in the scaling that shows doubtful directions, and how many are sure."""
    sure = rule.count_sure(whole.S)
    scales = torch.where(norms > 0, rule.scales(norms), whole.scales)
    shrink = whole.scales / scales
    if (shrink == 1).all():
        return whole, sure
    # If a bound shows that the small columns leave every direction sure, no second SVD is needed.
    most = rule.count_not_null(whole.S).maximum(sure)
    present = _leading(most, norms.shape[-1])
    inverse = whole.V * (reciprocal(whole.S) * present)[..., None, :] / shrink[..., None]
    unaffected = torch.linalg.matrix_norm(inverse) * whole.S[..., 0] * rule.level < 1
    unaffected |= (shrink == 1).all(-1)
    if unaffected.all():
        return whole, sure

    M = (whole.S * present)[..., None] * whole.V.mH * shrink[..., None, :]
    if is_single(rule.dtype):  # its band is far above what a Gram matrix in double resolves
        S, V = gram_spectrum(M.mH @ M)
        U = M @ V * reciprocal(S)[..., None, :]
    else:
        U, S, V, _ = svd(M, torch.ones_like(scales))
    rescaled = Spectrum(whole.U @ U, S, V, scales)
    mixed = (
        torch.where(unaffected.view(unaffected.shape + (1,) * (a.dim() - unaffected.dim())), a, b)
        for a, b in zip(whole, rescaled)
    )
    return Spectrum(*mixed), torch.where(unaffected, sure, rule.count_sure(S))


def _with_light_rows(
    R: Tensor, levelled: Tensor, rule: RankRule, kept: _Truncation, rank: Tensor
) -> tuple[_Truncation, Tensor]:
    """Where levelling the rows shows more sure directions, the truncation that keeps them.

    Scaling rows moves no null vector, so the levelled matrix gives the directions. The fit along
    them must still be that of R.
    """
    norms = safe_norms(levelled)
    spectrum, more = _sure_directions(svd(levelled, as_scales(norms)), norms, rule)
    other = _truncate(spectrum, _unless_decided(more, rule))
    columns = _leading(other.rank, R.shape[-1])
    Q, inner = torch.linalg.qr(R @ other.W)
    inner = inner + torch.diag_embed(~columns)
    W = torch.linalg.solve_triangular(inner, other.W, upper=True, left=False)
    other = other._replace(U=Q * columns[..., None, :], W=W)
    better = (more > rank) & W.isfinite().all(-1).all(-1) & rule.trusts_levelled(spectrum.S, more)
    return _choose(better, other, kept), torch.where(better, more, rank)


def _unreached(truncation: _Truncation, C: Tensor) -> Tensor:
    return abs2(C - truncation.U @ (truncation.U.mH @ C)).sum(-2)


def _distance(x: Tensor, wanted: Tensor, scales: Tensor) -> Tensor:
    """Relative, in scaled coefficients, for the worst target."""
    miss, size = (column_norms(scales[..., None] * t) for t in (x - wanted, wanted))
    return torch.where(miss == 0, 0, miss / size).nan_to_num(1, 1).amax(-1)


def _weigh(
    generous: _Truncation, cautious: _Truncation, norms: Tensor, rule: RankRule, evidence: Evidence
) -> tuple[Tensor, Tensor]:
    """Whether the doubtful directions matter, and how far apart the two solutions are."""
    matter, distances = [], []
    for C, outside in evidence.blocks():
        left = _unreached(generous, C)
        variance = rule.variance(outside + left, outside + abs2(C).sum(-2), generous.rank)
        gain, count = _unreached(cautious, C) - left, generous.rank - cautious.rank
        matter.append(rule.is_significant(gain, variance, count, evidence.targets))
        without, with_them = (t.W @ (t.U.mH @ C) for t in (cautious, generous))
        distances.append(_distance(without, with_them, norms))
    return torch.stack(matter).any(0), torch.stack(distances).amax(0)


def _dependent_columns(R: Tensor, kept: _Truncation, largest: Tensor, rule: RankRule) -> Tensor:
    """Which columns take part in a dependency.

    The others still have rounding noise in the null vectors, which in the caller's units would
    swamp them if the column is small. Weak directions magnify that noise, so a larger entry may
    be noise too, provided that the vectors stay null without it.
    """
    level, scales = rule.null_level / 2 * largest, kept.scales
    share = torch.linalg.vector_norm(kept.null, dim=-1)
    sensitivity = torch.linalg.vector_norm(scales[..., None] * kept.W, dim=-1)
    suspect = share <= (level * sensitivity).clamp(max=math.sqrt(epsilon(rule.dtype)) / 4)
    last = kept.null[..., int(kept.rank.min()) :]
    effect = column_norms(R @ (last * (suspect / scales)[..., None])).amax(-1, keepdim=True)
    return ~(suspect & ((effect <= level) | (share <= level / math.sqrt(scales.shape[-1]))))


def _null_basis(
    R: Tensor, kept: _Truncation, largest: Tensor, rule: RankRule
) -> tuple[Tensor, Tensor]:
    """An orthonormal basis N of the null space in the caller's units, and its *spread*.

    The spread is the scaled size of N over the smallest scale among the dependent columns. It is
    about 1 for a single dependency, and large for several in very different units.
    """
    scales, involved = kept.scales, _dependent_columns(R, kept, largest, rule)
    n = scales.shape[-1]
    width = n - int(kept.rank.min())
    used = _leading(n - kept.rank, width)[..., None, :]
    N = (kept.null[..., n - width :] * (involved / scales)[..., None]).flip(-1)
    for _ in range(2):  # `N R⁻¹` keeps small rows accurate, unlike Householder's Q
        R = torch.linalg.qr(N, mode="r").R
        R = R + torch.diag_embed(R.diagonal(0, -2, -1) == 0)
        N = torch.linalg.solve_triangular(R, N, upper=True, left=False) * used
    smallest = torch.where(involved, scales, math.inf).amin(-1)
    return N, column_norms(scales[..., None] * N).amax(-1) / smallest


def _keeps_fit(
    R: Tensor, kept: _Truncation, projected: Tensor, rule: RankRule, evidence: Evidence
) -> tuple[Tensor, Tensor]:
    """Whether the least-norm solution fits as well, and how far from it the other one is.

    The step trades a small column's coefficient for those of large ones, which then cancel. What
    is left of them, and of their rounding, goes into the residual.
    """
    eps, scales, harmless, distances = epsilon(rule.dtype), kept.scales[..., None], [], []
    for C, outside in evidence.blocks():
        along = kept.U.mH @ C
        before, after = kept.W @ along, projected @ along
        left = abs2(C - R @ before).sum(-2)
        cost = abs2(C - R @ after).sum(-2) - left + (eps * column_norms(scales * after)).square()
        rounding = _HARMLESS_ROUNDINGS * eps * column_norms(scales * before)
        allowed = torch.maximum(_HARMLESS_SHARE * (outside + left), rounding.square())
        harmless.append((cost <= allowed).all(-1))
        distances.append(_distance(before, after, kept.scales))
    return torch.stack(harmless).all(0), torch.stack(distances).amax(0)
