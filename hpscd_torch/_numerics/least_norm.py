"""The step from the least norm in scaled coefficients to that in the caller's units."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._support.devices import abs2, column_norms, epsilon
from .evidence import Evidence, distance
from .rank import RankRule
from .spectrum import Truncation

# The step leaves the fit as it is if it adds no more than this share to the squared residual, or
# no more than this many roundings of the solution.
_HARMLESS_SHARE, _HARMLESS_ROUNDINGS = 1e-3, 64
Multiply = Callable[[Tensor], Tensor]  # by R


def null_basis(
    multiply: Multiply, kept: Truncation, sensitivities: Tensor, level: Tensor, rule: RankRule
) -> tuple[Tensor, Tensor]:
    """An orthonormal basis N of the null space in the caller's units, and its *spread*.

    The spread is the scaled size of N over the smallest scale among the dependent columns. It is
    about 1 for a single dependency, and large for several in very different units.

    A column that takes part in no dependency still has rounding noise of size `level` in the null
    vectors, which in the caller's units would swamp them if the column is small. So it is set to
    zero. Weak directions magnify the noise, and a larger entry goes too if they explain it and
    the vectors stay null without it.
    """
    null, scales = kept.null(), kept.scales
    share = torch.linalg.vector_norm(null, dim=-1)
    noise = share <= (level * sensitivities.sqrt()).clamp(max=math.sqrt(epsilon(rule.dtype)) / 4)
    effect = column_norms(multiply(null * (noise / scales)[..., None])).amax(-1, keepdim=True)
    noise &= (effect <= level) | (share <= level / math.sqrt(scales.shape[-1]))

    N = null * (~noise / scales)[..., None]
    for _ in range(2):  # `N R⁻¹` keeps small rows accurate, unlike Householder's Q
        R = torch.geqrf(N)[0][..., : N.shape[-1], :]
        pivots = R.diagonal(0, -2, -1)
        pivots += pivots == 0  # a batch's padding
        N = torch.linalg.solve_triangular(R, N, upper=True, left=False)
        if N.shape[-1] == 1:
            break
    smallest = scales.masked_fill(noise, math.inf).amin(-1)
    return N, column_norms(scales[..., None] * N).amax(-1) / smallest


def project(x: Tensor, N: Tensor) -> Tensor:
    """x without its part along N. The second time is for what cancelled in the first."""
    for _ in range(2):
        x = x - N @ (N.mH @ x)
    return x


def keeps_fit(
    multiply: Multiply, kept: Truncation, N: Tensor, rule: RankRule, evidence: Evidence
) -> tuple[Tensor, Tensor]:
    """Whether the least-norm solution fits as well, and if not how far from it the other one is.

    The step trades a small column's coefficient for those of large ones, which then cancel. What
    is left of them, and of their rounding, goes into the residual.
    """
    eps, scales = epsilon(rule.dtype), kept.scales[..., None]
    C, outside, _ = evidence
    before = kept.solve(C)
    after = project(before, N)
    left = abs2(C - multiply(before)).sum(-2)
    cost = abs2(C - multiply(after)).sum(-2) - left + abs2(eps * scales * after).sum(-2)
    rounding = abs2(_HARMLESS_ROUNDINGS * eps * scales * before).sum(-2)
    harmless = (cost <= torch.maximum(_HARMLESS_SHARE * (outside + left), rounding)).all(-1)
    return harmless, distance(before, after, kept.scales) * ~harmless
