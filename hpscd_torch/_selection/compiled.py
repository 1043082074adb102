"""Forward selection in one call of the extension, which declines whatever is near rounding."""

import torch
from torch import Tensor

from .. import _kernels
from .._kernels.limits import limits
from .._numerics.rank import RankRule
from .._support.devices import CPU, FLOATS, epsilon, working
from .._support.extension import extension
from .forward import CANCELLED
from .state import NOISE_MARGIN, tie_share
from .table import Chosen

# The whole Gram matrix costs no more than the steps' passes up to so many columns: in any case,
# and for each step.
_COLUMNS, _COLUMNS_A_STEP = 256, 16


def select(
    X: Tensor,
    Y: Tensor,
    weights: Tensor | None,
    centre: bool,
    keep: list[int],
    count: int,
    single_columns: tuple[bool, ...] | None,
) -> Chosen | None:
    """Do what `Forward` would in so many steps."""
    (m, n), k = X.shape, Y.shape[1]
    m = m if weights is None else int(weights.count_nonzero())
    is_cheap = n + k <= min(max(m, _COLUMNS), _COLUMNS + _COLUMNS_A_STEP * count)
    is_readable = X.is_cpu and X.dtype in FLOATS and Y.dtype in FLOATS
    if not (is_cheap and is_readable and 0 < count < m - centre):
        return None
    dtype = working(X.dtype)
    if _kernels.preferred("auto", CPU, dtype) != "native":
        return None
    x_eps = epsilon(torch.float32 if single_columns else dtype)
    chosen = torch.empty(count, dtype=torch.long, device=CPU)
    if keep:
        chosen[: len(keep)] = chosen.new_tensor(keep)
    coef = torch.empty(count, k, dtype=torch.float64, device=CPU)
    intercept, errors = coef.new_empty(k), coef.new_empty(count)
    rows = X, Y, weights, centre, limits(RankRule(dtype, m, n), dtype)
    margins = CANCELLED, NOISE_MARGIN * x_eps, NOISE_MARGIN * epsilon(Y.dtype), tie_share(dtype)
    is_done = extension.select(*rows, *margins, len(keep), chosen, coef, intercept, errors)
    return Chosen(chosen, coef, intercept, errors.tolist()) if is_done else None
