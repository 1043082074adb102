"""Applying the rank rule to a square factor R whose rank is in question.

Everything is in double precision, and takes leading batch dimensions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from .._support.devices import abs2, is_single, on_host
from . import least_norm
from .error_model import Arithmetic, least_norm_error
from .estimate import Findings
from .evidence import Evidence, weigh
from .rank import RankRule
from .scaling import reciprocal, safe_norms
from .spectrum import (
    GramRoot,
    Spectrum,
    Truncation,
    as_scales,
    choose,
    gram_spectrum,
    leading,
    svd,
    truncate,
)

# The answer that the rule turned down is itself inexact.
_REJECTED_SAFETY = 1.5


@dataclass
class Pseudoinverse:
    """`R⁺`, at the rank that the rule chose."""

    kept: Truncation
    norms: Tensor  # of R's columns
    amplification: Tensor  # the Frobenius norm of R⁺, with unit columns
    condition: Tensor
    gap: Tensor  # the largest singular value that was dropped, over the smallest that was kept
    doubtful: Tensor  # whether the targets had a say in the rank
    least_norm: Tensor  # False where the step to the least norm would have cost the fit
    spread: Tensor  # see `least_norm.null_basis`
    rejected_distance: Tensor  # the relative distance to an answer that the rule turned down
    N: Tensor | None = None  # what the step to the least norm projects out
    triangle: Tensor | None = None  # R, if it is one and some matrix has full rank

    @property
    def rank(self) -> Tensor:
        return self.kept.rank

    def solve(self, C: Tensor) -> Tensor:
        """`R⁺ C`."""
        return self._or_by_substitution(self._projected(self.kept.solve(C)), C, adjoint=False)

    def solve_adjoint(self, C: Tensor) -> Tensor:
        """`R⁺ᴴ C`."""
        w = self.kept.solve_adjoint(self._projected(C))
        return self._or_by_substitution(w, C, adjoint=True)

    def _projected(self, x: Tensor) -> Tensor:
        if self.N is None:
            return x
        return least_norm.project(x, self.N) * (self.norms > 0)[..., None]

    def _or_by_substitution(self, x: Tensor, C: Tensor, adjoint: bool) -> Tensor:
        """At full rank substitution is better: it keeps the digits of a graded triangle."""
        if self.triangle is None:
            return x
        R = self.triangle.mH if adjoint else self.triangle
        full = (self.rank == R.shape[-1])[..., None, None]
        return torch.where(full, torch.linalg.solve_triangular(R, C, upper=not adjoint), x)

    def findings(self, arithmetic: Arithmetic, rows: int) -> Findings:
        facts = torch.stack([self.condition, self.gap, self.spread, self.rejected_distance])
        condition, gap, spread, rejected_distance = on_host(facts)
        with np.errstate(all="ignore"):
            of_rank = least_norm_error(arithmetic, condition, gap, spread)
            bias = least_norm_error(Arithmetic(0.0), condition, gap, spread)
        turned_down = _REJECTED_SAFETY * rejected_distance
        return Findings(
            arithmetic, rows, self.norms, condition, of_rank + turned_down, bias + turned_down
        )

    def agreed(self, agree: Callable[[Tensor], Tensor]) -> "Pseudoinverse":
        """The first rank's, since other hardware may choose other bases or even another rank."""
        U, *rest = self.kept
        kept = Truncation(None if U is None else agree(U), *map(agree, rest))
        n = len(self.norms)
        N, width = None, n - int(kept.rank)
        if width:
            has_same = self.N is not None and self.N.shape[-1] == width
            N = agree(self.N if self.N is not None and has_same else kept.V[:, :width])
        scalars = {f.name: agree(getattr(self, f.name)) for f in fields(self)[1:-2]}
        return replace(self, kept=kept, N=N, triangle=None, **scalars)


def pseudoinverse(
    factor: Tensor | GramRoot,
    rule: RankRule,
    evidence: Evidence | None = None,
    *,
    row_scaled: Tensor | None = None,
    sizes: Tensor | None = None,
    spectrum: Spectrum | None = None,
) -> Pseudoinverse:
    """Decide a factor's rank, and invert it there.

    Args:
        factor: an upper triangle, or the root of a Gram matrix.
        evidence: without it, and without `rule.decided`, doubtful directions are dropped.
        row_scaled: the triangle of the same matrix with its stiff rows scaled down.
        sizes: of the columns, as rounding goes by them, if those are not their norms.
        spectrum: of the factor with its columns divided by those, if it is known.
    """
    triangle = factor if isinstance(factor, Tensor) else None
    norms = safe_norms(factor) if isinstance(factor, Tensor) else factor.norms
    if rule.rcond is not None:
        R = factor if isinstance(factor, Tensor) else factor.spectrum.matrix()
        return _at_cutoff(R, rule, norms, triangle)
    if evidence is not None and not (rule.weighs_targets and evidence.C.shape[-1]):
        evidence = None
    sizes = norms if sizes is None else sizes
    whole = spectrum or (
        svd(factor, as_scales(sizes)) if isinstance(factor, Tensor) else factor.spectrum
    )
    kept, doubtful, rejected_distance = _decide(whole, sizes, rule, evidence, triangle, row_scaled)

    n = norms.shape[-1]
    largest = whole.S[..., 0]
    sensitivities = kept.sensitivities()
    amplification = (sensitivities * (sizes / kept.scales).square()).sum(-1).sqrt()
    found = Pseudoinverse(
        kept=kept,
        norms=norms,
        amplification=amplification,
        condition=largest * amplification,
        gap=(kept.largest_dropped * sensitivities.sum(-1).sqrt()).clamp(max=1),
        doubtful=doubtful,
        least_norm=torch.ones_like(doubtful),
        spread=torch.zeros_like(largest),
        rejected_distance=rejected_distance,
    )
    ranks = on_host(kept.rank)
    lowest, highest = ranks.min(), ranks.max()
    found.triangle = triangle if highest == n else None
    if lowest == n:
        return found

    multiply = whole.multiply if triangle is None else triangle.matmul
    level = rule.null_level / 2 * largest[..., None]
    N, spread = least_norm.null_basis(multiply, kept, sensitivities, level, rule)
    if rule.decided is not None:
        found.least_norm = rule.decided[..., 1] > 0
    elif evidence is not None and not rule.is_harmless(norms, kept.largest_dropped, largest):
        found.least_norm, distance = least_norm.keeps_fit(multiply, kept, N, rule, evidence)
        found.rejected_distance = rejected_distance + distance
    found.N = torch.where(found.least_norm[..., None, None], N, 0)
    found.spread = torch.where(found.least_norm, spread, 0)
    return found


def _decide(
    whole: Spectrum,
    sizes: Tensor,
    rule: RankRule,
    evidence: Evidence | None,
    triangle: Tensor | None,
    row_scaled: Tensor | None,
) -> tuple[Truncation, Tensor, Tensor]:
    """The truncation, whether it was in doubt, and the distance to an answer that may be real."""
    spectrum, sure = _sure_directions(whole, sizes, rule)
    kept = truncate(spectrum, _unless_decided(sure, rule))
    if row_scaled is not None and triangle is not None:
        kept, sure = _with_light_rows(triangle, row_scaled, rule, kept, sure)

    most = rule.count_not_null(whole.S) if rule.is_tall else sure
    doubtful = most > sure
    rejected_distance = torch.zeros_like(whole.S[..., 0])
    if rule.decided is not None:
        rank = rule.decided[..., 0]
        kept = Truncation(*choose(rank > sure, truncate(whole, rank), kept))
    elif evidence is not None and doubtful.any():
        generous = truncate(whole, most)
        matter, distance = weigh(generous, kept, rule, evidence)
        kept = Truncation(*choose(doubtful & matter, generous, kept))
        # A column that went for its size alone, not for depending on others, may be real.
        by_size = doubtful & ~matter & (rule.count_sure(whole.S) > sure)
        rejected_distance = torch.where(by_size, distance, 0)
    return kept, doubtful, rejected_distance


def _unless_decided(rank: Tensor, rule: RankRule) -> Tensor:
    return rank if rule.decided is None else rank.minimum(rule.decided[..., 0])


def _at_cutoff(R: Tensor, rule: RankRule, norms: Tensor, triangle: Tensor | None) -> Pseudoinverse:
    n, spectrum = R.shape[-1], svd(R, torch.ones_like(norms))
    rank = rule.count_sure(spectrum.S)
    if triangle is not None:
        # A zero pivot is an exact null direction, whatever rounding made of its singular value.
        rank = rank.minimum(n - (R.diagonal(0, -2, -1) == 0).any(-1).long())
    kept = truncate(spectrum, rank if rule.decided is None else rule.decided[..., 0])
    amplification = (kept.sensitivities() * norms.square()).sum(-1).sqrt()
    # Substitution is blind to the columns' units. A truncated SVD is not.
    unscaled = spectrum.S[..., 0] * torch.linalg.vector_norm(kept.gains, dim=-1)
    substituted = (kept.rank == n) & (triangle is not None)
    yes, zero = torch.ones_like(substituted), torch.zeros_like(amplification)
    return Pseudoinverse(
        kept=kept,
        norms=norms,
        amplification=amplification,
        condition=torch.where(substituted, math.sqrt(n) * amplification, unscaled),
        gap=zero,
        doubtful=~yes,
        least_norm=yes,
        spread=zero,
        rejected_distance=zero,
        triangle=triangle if substituted.any() else None,
    )


def _sure_directions(whole: Spectrum, sizes: Tensor, rule: RankRule) -> tuple[Spectrum, Tensor]:
    """The spectrum in the scaling that shows doubtful directions, and how many are sure."""
    sure = rule.count_sure(whole.S)
    if not rule.is_tall or rule.penalised:
        return whole, sure
    scales = torch.where(sizes > 0, rule.scales(sizes), whole.scales)
    shrink = whole.scales / scales
    unaffected = (shrink == 1).all(-1)
    if unaffected.all():
        return whole, sure
    # If a bound shows that the small columns leave every direction sure, no second SVD is needed.
    most = rule.count_not_null(whole.S).maximum(sure)
    inverse = (truncate(whole, most).sensitivities() / shrink.square()).sum(-1).sqrt()
    unaffected |= inverse * whole.S[..., 0] * rule.level < 1
    if unaffected.all():
        return whole, sure

    rescaled = _rescaled(whole, most, scales, rule)
    still_sure = rule.count_sure(rescaled.S)
    # Where no direction is lost, unit columns resolve them all more accurately.
    unaffected |= (still_sure == most) & (sure == most)
    mixed = Spectrum(*choose(unaffected, whole, rescaled))
    return mixed, torch.where(unaffected, sure, still_sure)


def _rescaled(whole: Spectrum, rank: Tensor, scales: Tensor, rule: RankRule) -> Spectrum:
    """Of R at this rank, with its columns divided by other scales."""
    n, height = scales.shape[-1], int(rank.max())
    values = (whole.S * leading(rank, n))[..., :height, None]
    M = (values * whole.V[..., :height].mH).mul_(whole.scales[..., None, :])
    if is_single(rule.dtype):  # its band is far above what a Gram matrix in double resolves
        _, S, V, _ = gram_spectrum(M.mH @ M, scales)
        U = (M.div_(scales[..., None, :]) @ V).mul_(reciprocal(S)[..., None, :])
    else:
        found = svd(M, scales)
        assert found.U is not None
        U, S = (torch.nn.functional.pad(t, (0, n - height)) for t in (found.U, found.S))
        V = found.V
    del M
    if whole.U is None:
        return Spectrum(torch.nn.functional.pad(U, (0, 0, 0, n - height)), S, V, scales)
    return Spectrum(whole.U[..., :height] @ U, S, V, scales)


def _with_light_rows(
    R: Tensor, row_scaled: Tensor, rule: RankRule, kept: Truncation, sure: Tensor
) -> tuple[Truncation, Tensor]:
    """Return the truncation that keeps any sure directions that only capped rows show.

    Scaling rows moves no null vector, so the row-scaled matrix gives the directions. The fit along
    them must still be that of R.
    """
    norms = safe_norms(row_scaled)
    spectrum, more = _sure_directions(svd(row_scaled, as_scales(norms)), norms, rule)
    better = (more > sure) & rule.trusts_row_scaled(spectrum.S, more)
    if not better.any():
        return kept, sure
    other = truncate(spectrum, _unless_decided(more, rule))
    columns = leading(other.rank, R.shape[-1])
    basis = other.V * other.gains[..., None, :]
    Q, inner = torch.linalg.qr(R @ (basis / other.scales[..., None]))
    inner = inner + torch.diag_embed(~columns)
    basis = torch.linalg.solve_triangular(inner, basis, upper=True, left=False)
    V = torch.where(columns[..., None, :], basis, other.V)
    other = other._replace(U=Q, gains=columns.to(norms.dtype), V=V)
    other = other._replace(largest_dropped=torch.zeros_like(other.largest_dropped))
    better &= abs2(V).sum((-2, -1)).isfinite()
    return Truncation(*choose(better, other, kept)), torch.where(better, more, sure)
