"""Standard errors, from the factor that a fit already has."""

import math

import torch
from torch import Tensor

from .._numerics.factor import Factor
from .._numerics.reduced import ByGram, Reduced
from .._numerics.scaling import reciprocal, safe_norms
from .._problem.problem import Outcome
from .._problem.statistics import Statistics

# An estimate is determined if no more than this share of it lies along the dropped directions.
_DETERMINED = 1e-4


def spreads_of(reduced: Reduced, factor: Factor, row: Tensor, weight: float) -> Tensor:
    """Return the errors that noise of size 1 gives the n coefficients, and the fit at one row.

    Those that the data do not determine are infinite. `weight` is that of all the rows.
    """
    R = reduced.as_rows().R
    identity, row = torch.eye(len(R), dtype=R.dtype, device=R.device), row.to(R.dtype)
    inverse = factor.solve(R.mH if isinstance(reduced, ByGram) else identity)
    spreads = safe_norms(torch.cat([inverse, row[None] @ inverse]).mT)
    if int(factor.rank) == len(R):
        return spreads
    norms, missed = safe_norms(R), inverse @ R - identity
    is_open = (safe_norms((missed * reciprocal(norms)).mT) * norms > _DETERMINED) | (norms == 0)
    # The determined coefficients add nothing to the row's miss but rounding, times their entries.
    own = row * is_open
    sizes = (row.abs() + norms / math.sqrt(weight)) * _DETERMINED
    is_row_open = (((own @ missed).abs() > sizes) & is_open).any()
    return spreads.masked_fill(torch.cat([is_open, is_row_open[None]]), math.inf)


def without_columns(outcome: Outcome, rows: float, weight: float, centred: bool) -> Statistics:
    """Return those of a model that is a mean, or zero."""
    residual, freedom = outcome.residual_norm, max(0, rows - centred)
    assert residual is not None
    error = residual / math.sqrt(weight * freedom if freedom else math.nan)
    zeros = torch.zeros_like(residual)
    return Statistics(
        zeros[None][:0], error if centred else zeros, 1 - residual / residual, round(freedom)
    )
