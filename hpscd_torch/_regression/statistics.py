"""Standard errors, from the factor that a fit already has."""

import math

import torch
from torch import Tensor

from .._numerics.factor import Factor
from .._numerics.reduced import ByGram, Reduced
from .._numerics.scaling import reciprocal, safe_norms

# An estimate is determined if no more than this share of it lies along the dropped directions.
_DETERMINED = 1e-4


def spreads_of(reduced: Reduced, factor: Factor, row: Tensor) -> Tensor:
    """Return the errors that noise of size 1 gives the n coefficients, and the fit at one row.

    Those that the data do not determine are infinite.
    """
    R = reduced.as_rows().R
    identity = torch.eye(len(R), dtype=R.dtype, device=R.device)
    wanted = torch.cat([identity, row.to(R.dtype)[None]])
    inverse = factor.solve(R.mH if isinstance(reduced, ByGram) else identity)
    estimates = torch.cat([inverse, wanted[-1:] @ inverse])
    spreads = safe_norms(estimates.mT)
    if int(factor.rank) == len(R):
        return spreads
    norms = safe_norms(R)
    missed, size = (
        safe_norms((t * reciprocal(norms)).mT) for t in (estimates @ R - wanted, wanted)
    )
    is_idle = ((wanted != 0) & (norms == 0)).any(1)  # It rests on a column of zeros.
    return spreads.masked_fill((missed > _DETERMINED * size) | is_idle, math.inf)
