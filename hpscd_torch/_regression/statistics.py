"""Standard errors, from the factor that a fit already has."""

import math

import torch
from torch import Tensor

from .._numerics.rank import RankRule
from .._numerics.reduced import ByGram, Reduced
from .._numerics.scaling import reciprocal, safe_norms
from .._problem.statistics import Statistics
from .._support.devices import abs2

# An estimate is determined if no more than this share of it lies along the dropped directions.
_DETERMINED = 1e-4


def statistics_of(
    reduced: Reduced | None,
    rule: RankRule,
    rank: int,
    residual: Tensor,
    total: Tensor,
    centre: tuple[Tensor, float] | None,
    x_scale: float,
) -> Statistics:
    """Return them in float64, with a last dimension for the targets.

    Args:
        reduced: the tall problem of X times `x_scale`. A wide one determines no error.
        residual, total: the norms of the residual, and of the targets about any intercept.
        centre: the means of X and the total weight, if there is an intercept.
    """
    n, freedom = rule.columns, max(0, rule.rows - rank - (centre is not None))
    spreads = residual.new_full((n + 1,), math.inf)
    if reduced is not None:
        factor, R = reduced.factorise(rule), reduced.as_rows().R
        identity = torch.eye(n, dtype=R.dtype, device=R.device)
        mean = identity[0] * 0 if centre is None else centre[0].to(R.device) * x_scale
        # Each row is an estimate: a coefficient, or the fit at the mean of X.
        inverse = factor.solve(R.mH if isinstance(reduced, ByGram) else identity)
        estimates, wanted = (
            torch.cat([inverse, (mean @ inverse)[None]]),
            torch.cat([identity, mean[None]]),
        )
        spreads = safe_norms(estimates.mT)
        if int(factor.rank) < n:
            norms = safe_norms(R)
            units = reciprocal(norms)
            missed, size = (safe_norms((t * units).mT) for t in (estimates @ R - wanted, wanted))
            is_idle = ((wanted != 0) & (norms == 0)).any(1)  # It rests on a column of zeros.
            spreads = spreads.masked_fill((missed > _DETERMINED * size) | is_idle, math.inf)
        spreads = spreads.to(residual.device)
    deviation = residual / math.sqrt(freedom) if freedom else residual * math.nan
    of_intercept = spreads[n] * 0 if centre is None else (abs2(spreads[n]) + 1 / centre[1]).sqrt()
    return Statistics(
        spreads[:n, None] * x_scale * deviation,
        of_intercept.nan_to_num(0, math.inf) * deviation,
        1 - (residual / total).square(),
        freedom,
    )
