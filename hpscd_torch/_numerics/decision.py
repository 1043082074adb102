"""The targets' say in the rank rule. `_cpp/small/decision.h` is its twin.

Everything is in double precision, and takes leading batch dimensions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.devices import abs2, column_norms, epsilon, is_single
from .factor import Factor, at_rank
from .pivoting import Pivots, count_leading, in_order_of, leading
from .rank import LIKE_SIZE, RankRule

# A solution keeps the fit if it adds no more than this share to the squared residual, or no more
# than this many roundings, or no more than this many times what the alternative does.
HARMLESS_SHARE, HARMLESS_ROUNDINGS, HARMLESS_RATIO = 1e-3, 64, 2
# Roundings that a solution gathers on its way through two triangles and the reflectors.
_PRODUCT_ROUNDINGS = 8


class TallTargets(NamedTuple):
    """The targets Y of `T x = Y`."""

    C: Tensor  # `Qᴴ Y`; see `Pivots`
    outside: Callable[[Tensor], Tensor]  # `|Y - Q U c|²`, given `c = Uᴴ C`
    resolution: float = 0.0  # the share of a target's squares under which a gain is rounding


class WideTargets(NamedTuple):
    """The targets y of `Tᴴ a = y`, whose solution is `a = Q z`."""

    y: Tensor
    fit: Callable[[Tensor], Tensor]  # `Tᴴ a`, given z
    # Where T's rows are stiff: the norm of a with each entry times its row's, given z.
    scaled_size: Callable[[Tensor], Tensor] | None = None


def either(condition: Tensor, first: Pivots, second: Pivots) -> Pivots:
    """Return the first for the matrices where the condition holds, and otherwise the second."""
    shapes = (
        condition.reshape(condition.shape + (1,) * (t.dim() - condition.dim())) for t in first
    )
    return Pivots(*map(torch.where, shapes, first, second))


def wide_rounding(dtype: torch.dtype) -> float:
    """Return the share of a wide solution's size that its rounding adds to the residual.

    Single-precision data is solved in double precision, and so rounded only once.
    """
    return epsilon(dtype) * (1 if is_single(dtype) else _PRODUCT_ROUNDINGS)


def trusts(light: Pivots, rule: RankRule) -> Tensor:
    """Return whether a tall or square matrix has the rank that its capped rows show.

    Heavy rows multiply the rounding of the solution too. If that cancels, as along weak
    directions, it ruins their fit. So it takes a wide gap, or a regular square system.
    """
    healthy = count_leading(light.strengths > math.sqrt(rule.level))
    return (healthy >= light.sure) | (light.sure == rule.rows)


def decide_tall(
    pivots: Pivots, rule: RankRule, targets: TallTargets | None, light: Pivots | None = None
) -> Factor:
    """Keep the doubtful directions if they help a target beyond chance.

    `light` is the triangle that has the null vectors, if that is another one. See `at_rank`.
    """
    if rule.decided is not None:
        rank = rule.decided[..., 0].minimum(pivots.most)
        return at_rank(pivots, rank, rule, rule.decided[..., 1] > 0, light)
    if targets is None or not targets.C.shape[-1]:
        return at_rank(pivots, pivots.sure, rule, True, light)
    n, sure, most = pivots.R.shape[-1], pivots.sure, pivots.most
    c = pivots.U.mH @ targets.C
    outside = targets.outside(c)

    def left(rank: Tensor) -> Tensor:
        return outside + (abs2(c) * ~leading(rank, n)[..., None]).sum(-2)

    def basic(rank: Tensor) -> Tensor:
        """Return the solution that is zero beyond the pivots, for unit columns."""
        return pivots.inverse @ (c * leading(rank, n)[..., None])

    # Stiff rows keep their rounding to themselves, so it must not pass for the others' noise.
    total = outside + abs2(c).sum(-2) if light is None else left(sure)
    is_doubtful = leading(most, n) & ~leading(sure, n)
    gain = (abs2(c) * is_doubtful[..., None]).sum(-2) - targets.resolution * total
    matter = rule.is_significant(gain, rule.variance(left(most), total, most), most - sure)
    rank = torch.where(matter, most, sure)
    # A column that went for its size alone, not for depending on others, may be real.
    by_size = (is_doubtful & (pivots.strengths > rule.level)).any(-1) & ~matter
    rejected = torch.where(by_size, _distance(basic(sure), basic(most)), 0)

    factor = at_rank(pivots, rank, rule, True, light)
    narrowest = factor.norms.masked_fill(factor.norms == 0, math.inf).amin(-1)
    may_cost = (rank < n) & (factor.norms.amax(-1) > LIKE_SIZE * narrowest)
    if may_cost.any():
        # The least norm trades a small column's coefficient for those of large ones, which then
        # cancel. What is left of them, and of their rounding, goes into the residual.
        eps, reached = epsilon(rule.dtype), c * leading(rank, n)[..., None]

        def scaled(of: Factor) -> Tensor:
            x = of.solve(targets.C).take_along_dim(pivots.order[..., None], -2)
            return pivots.norms[..., None] * x

        def cost(x: Tensor) -> Tensor:
            return (abs2(reached - pivots.R @ x) + abs2(eps * x)).sum(-2)

        shortest = scaled(factor)
        rounding = abs2(HARMLESS_ROUNDINGS * eps * basic(rank)).sum(-2)
        harms = ~(cost(shortest) <= rounding.maximum(HARMLESS_SHARE * left(rank)))
        if (may_cost & harms.any(-1)).any():
            balanced = scaled(at_rank(pivots, rank, rule, False, light))
            harms &= ~(cost(shortest) <= HARMLESS_RATIO * cost(balanced))
            declined = may_cost & harms.any(-1)
            factor = at_rank(pivots, rank, rule, ~declined, light)
            rejected = rejected + torch.where(declined, _distance(balanced, shortest), 0)
    factor.rejected, factor.by_targets = rejected, bool((may_cost | (sure < most)).any())
    return factor


def decide_wide(
    pivots: Pivots, rule: RankRule, targets: WideTargets | None, light: Pivots | None, F: Tensor
) -> Factor:
    """Keep the doubtful directions unless the coefficients that they need would cost the fit.

    Those are large, and their rounding goes into the residual of the large rows. `light` is the
    triangle of the factor F's matrix with its stiff rows capped, which may show still more.
    """
    resorted = None if light is None else in_order_of(light, F)

    def at(rank: Tensor) -> Factor:
        if light is None or resorted is None:
            return at_rank(pivots, rank.minimum(pivots.most), rule)
        is_light = rank > pivots.most
        own, source = either(is_light, resorted, pivots), either(is_light, light, pivots)
        return at_rank(own, rank.minimum(own.most), rule, True, source)

    if rule.decided is not None:
        return at(rule.decided[..., 0])
    highest = pivots.most if light is None else pivots.most.maximum(light.most)
    if targets is None or (pivots.sure == highest).all():
        return at(highest)
    y, eps = targets.y, epsilon(rule.dtype)

    def cost(factor: Factor) -> Tensor:
        z = factor.solve_adjoint(y)
        if targets.scaled_size is None:
            size = factor.norms.amax(-1, keepdim=True) * column_norms(factor.whiten(y))
        else:
            size = targets.scaled_size(z)
        return abs2(y - targets.fit(z)).sum(-2) + (wide_rounding(rule.dtype) * size).square()

    rank, least = pivots.sure, cost(at(pivots.sure))
    rounding = abs2(HARMLESS_ROUNDINGS * eps * y).sum(-2)
    # Where keeping all would harm, the interval is halved until the last harmless rank is found.
    trial, harmful = highest, highest + 1
    while (trial > rank).any():
        other = cost(at(trial))
        is_harmless = (other <= rounding.maximum(HARMLESS_RATIO * least)).all(-1)
        rank, harmful = trial.where(is_harmless, rank), harmful.where(is_harmless, trial)
        least = other.minimum(least).where(is_harmless[..., None], least)
        trial = ((rank + harmful) // 2).maximum(rank)
    factor = at(rank)
    # The answer that was turned down is far longer.
    factor.rejected, factor.by_targets = (rank < highest).double(), True
    return factor


def _distance(x: Tensor, wanted: Tensor) -> Tensor:
    """Return the relative distance of the worst target."""
    miss, size = (abs2(t).sum(-2) for t in (x - wanted, wanted))
    return torch.where(miss == 0, 0, miss / size).nan_to_num(1, 1).amax(-1).sqrt()
