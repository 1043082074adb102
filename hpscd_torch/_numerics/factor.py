"""A reduced matrix's pseudoinverse, as a value that can be kept and applied to any targets.

Everything is in double precision, and takes leading batch dimensions.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._support.devices import column_norms, on_host
from . import least_norm
from .error_model import Arithmetic, least_norm_error
from .estimate import Findings
from .pivoting import Pivots, leading, padded
from .rank import RankRule
from .scaling import safe_norms
from .triangles import Triangle, svd

# The answer that the rule turned down is itself inexact.
REJECTED_SAFETY = 1.5


@dataclass
class Factor:
    """`T⁺ = V R⁻¹ Uᴴ Qᴴ`, for an upper triangle R. See `Pivots` for Q.

    If the rank was never in doubt, V is the identity. So is U, unless the matrix was reduced to
    its Gram matrix: then it is `R⁻¹`. Neither is stored.
    """

    R: Tensor
    norms: Tensor  # of T's columns
    rank: Tensor | int
    condition: Tensor  # an upper estimate, with unit columns
    of_gram: bool = False
    U: Tensor | None = None
    V: Tensor | None = None
    least_norm: Tensor | bool = True  # False where the norm is that with unit columns
    by_targets: bool = False  # whether other targets might have chosen another rank or norm
    # For the error estimate: the strongest direction that was dropped over the weakest that was
    # kept, `least_norm.spread`, and the relative distance to an answer that the rule turned down.
    gap: Tensor | float = 0.0
    spread: Tensor | float = 0.0
    rejected: Tensor | float = 0.0

    @property
    def is_pivoted(self) -> bool:
        """Return whether the rank was in doubt. It may still have come out full."""
        return self.V is not None

    def _back(self, C: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.R, C, upper=True)

    def _forward(self, C: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.R.mH, C, upper=False)

    def rotate(self, C: Tensor) -> Tensor:
        """Return `Uᴴ C`, for `C = Qᴴ Y`."""
        if self.U is not None:
            return self.U.mH @ C
        return self._forward(C) if self.of_gram else C

    def unwhiten(self, c: Tensor) -> Tensor:
        """Return `V R⁻¹ c`."""
        return self._back(c) if self.V is None else self.V @ self._back(c)

    def whiten(self, y: Tensor) -> Tensor:
        """Return `R⁻ᴴ Vᴴ y`, which has the norm of `T⁺ᴴ y`."""
        return self._forward(y if self.V is None else self.V.mH @ y)

    def solve(self, C: Tensor) -> Tensor:
        """Return `T⁺ Y`, for `C = Qᴴ Y`."""
        return self.unwhiten(self.rotate(C))

    def solve_adjoint(self, y: Tensor) -> Tensor:
        """Return z with `Q z = T⁺ᴴ y`."""
        w = self.whiten(y)
        if self.U is not None:
            return self.U @ w
        return self._back(w) if self.of_gram else w

    def findings(self, arithmetic: Arithmetic, rows: int) -> Findings:
        """Return what the error estimate needs, for a T with so many rows."""
        condition = on_host(self.condition)
        if not self.is_pivoted:
            sharp = Triangle(self.R, self.norms.square()).condition(self.norms)
            return Findings(arithmetic, rows, self.norms, np.fmin(condition, sharp))
        gap, spread, rejected = (
            on_host(t) if isinstance(t, Tensor) else t
            for t in (self.gap, self.spread, self.rejected)
        )
        return findings_of_rank(arithmetic, rows, self.norms, condition, gap, spread, rejected)


@np.errstate(all="ignore")
def findings_of_rank(
    arithmetic: Arithmetic,
    rows: int,
    norms: Tensor,
    condition: np.ndarray,
    gap: np.ndarray | float,
    spread: np.ndarray | float,
    rejected: np.ndarray | float,
) -> Findings:
    """Return the findings of a factor that may have dropped directions. See `Factor`."""
    of_rank, bias = (
        least_norm_error(rounding, condition, gap, spread) + REJECTED_SAFETY * rejected
        for rounding in (arithmetic, Arithmetic(0.0))
    )
    return Findings(arithmetic, rows, norms, condition, of_rank, bias)


def at_rank(
    pivots: Pivots,
    rank: Tensor,
    rule: RankRule,
    in_units: Tensor | bool = True,
    light: Pivots | None = None,
) -> Factor:
    """Keep the first `rank` pivots, with the least norm in the caller's units or with unit columns.

    Scaling rows moves no null vector, so those may come from the `light` rows' triangle.
    """
    source, n = light or pivots, pivots.R.shape[-1]
    M = least_norm.dependencies(source, rank, rule)
    r, kept = M.shape[-2], leading(rank, n)
    in_units = torch.ones_like(rank, dtype=torch.bool) & in_units
    scales = torch.where(in_units[..., None], 1, pivots.norms)
    ratios = source.norms / scales
    V = least_norm.right_inverse(M * ratios[..., None, :] / ratios[..., :r, None], rank)
    V = V * scales[..., None, :r] / scales[..., None]

    def lengths(weights: Tensor) -> Tensor:
        """Return those of the null vectors, with each entry times its weight."""
        return safe_norms(weights[..., :r, None] * M).hypot(weights)

    # What was dropped is measured in the scaling in which the rule found it weak.
    is_sure = (rank <= source.sure)[..., None]
    weights = torch.where(is_sure, source.scales / source.norms, 1)
    spread = least_norm.spread(M, lengths(weights) * source.norms, weights * source.norms, rank)
    weights = weights * source.null
    dropped = (column_norms(source.R * ~kept[..., None]) / lengths(weights)).amax(-1)
    inverse = (weights[..., None] * source.inverse).where(kept[..., None, :], 0)
    return Factor(
        padded(pivots.R[..., :r, :r] * pivots.norms[..., None, :r], rank),
        pivots.unsorted((pivots.norms * pivots.R.any(-2))[..., None])[..., 0],
        rank,
        pivots.largest * torch.linalg.matrix_norm(pivots.inverse * kept[..., None, :]),
        U=pivots.U[..., :r] * kept[..., None, :r],
        V=pivots.unsorted(V),
        least_norm=in_units,
        gap=(dropped * torch.linalg.matrix_norm(inverse)).clamp(max=1),
        spread=spread.where(in_units, 1),
    )


def at_cutoff(pivots: Pivots, rule: RankRule, of_gram: bool) -> Factor:
    """Drop the singular values up to `rule.rcond`. They are only computed if one may be near it."""
    assert rule.rcond is not None
    whole = at_rank(pivots, pivots.most, rule)
    r, most = whole.R.shape[-1], pivots.most
    S = pivots.R[..., :r, :] * leading(most, r)[..., None] * pivots.norms[..., None, :]
    gain = torch.linalg.matrix_norm(pivots.inverse / pivots.norms[..., None])
    unscaled = torch.linalg.matrix_norm(S) * gain
    # The step to the least norm is not blind to the columns' units, and rounds as an SVD does.
    whole.condition = whole.condition.fmax(unscaled * (most < S.shape[-1]))
    assert whole.U is not None and whole.V is not None
    if (rule.rcond * unscaled >= 1).any():
        U, values, Vh = svd(S)
        rank = (values > rule.rcond * values[..., :1]).sum(-1)
        rank = (rank if rule.decided is None else rule.decided[..., 0]).minimum(most)
        # Where no value is cut, substitution is better: it is blind to the columns' units.
        is_cut, kept = (rank < most)[..., None, None], leading(rank, r)
        R = torch.diag_embed(values.where(kept, 1)).to(S.dtype)
        gains = torch.linalg.vector_norm(values.reciprocal().where(kept, 0), dim=-1)
        gain = gains.where(rank < most, gain)
        whole = replace(
            whole,
            R=R.where(is_cut, whole.R),
            rank=rank,
            condition=(values[..., 0] * gains).where(rank < most, whole.condition),
            U=(whole.U @ U * kept[..., None, :]).where(is_cut, whole.U),
            V=pivots.unsorted(Vh.mH * kept[..., None, :]).where(is_cut, whole.V),
        )
    # Only what pivoting left out makes the answer inexact, since the SVD has the rest.
    rest = pivots.R * ~leading(most, S.shape[-1])[..., None] * pivots.norms[..., None, :]
    whole.gap, whole.spread = (
        (torch.linalg.matrix_norm(rest) * gain).nan_to_num(0).clamp(max=1),
        1.0,
    )
    if of_gram:  # All columns' products with the targets count, and not the pivots' alone.
        assert whole.V is not None
        whole.U = torch.linalg.solve_triangular(whole.R, whole.V, upper=True, left=False)
    return whole
