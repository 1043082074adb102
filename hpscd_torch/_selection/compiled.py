"""Forward selection in one call of the extension, which declines whatever is near rounding."""

from collections.abc import Callable
from dataclasses import replace

import torch

from .._kernels.limits import limits
from .._problem.problem import Problem
from .._support.devices import CPU, epsilon
from .._support.extension import extension
from .forward import CANCELLED
from .state import NOISE_MARGIN, tie_share
from .table import Chosen

# The whole Gram matrix costs no more than the steps' passes up to so many columns: in any case,
# and for each step.
_COLUMNS, _COLUMNS_A_STEP = 256, 16


def select(
    rows: Problem, keep: list[int], count: int, advance: Callable[[str], None]
) -> Chosen | None:
    """Do what `Forward` would in so many steps."""
    (dtype, m, n), k = rows.rule[:3], rows.Y.shape[1]
    if rows.kept is not None and m < n:  # A copy of the rows is smaller than their Gram matrix.
        rows = replace(rows, X=rows.X[rows.kept], kept=None)
    is_cheap = n + k <= min(max(m, _COLUMNS), _COLUMNS + _COLUMNS_A_STEP * count)
    if not (is_cheap and count < m - rows.has_intercept and rows.suits_extension):
        return None
    x_eps = epsilon(torch.float32 if rows.rule.single_columns else dtype)
    chosen = torch.empty(count, dtype=torch.long, device=CPU)
    if keep:
        chosen[: len(keep)] = chosen.new_tensor(keep)
    coef = torch.empty(count, k, dtype=torch.float64, device=CPU)
    intercept, sums = coef.new_empty(k), coef.new_empty(count)
    system = rows.X, rows.Y, rows.weights, rows.has_intercept, limits(rows.rule, dtype)
    noises = NOISE_MARGIN * x_eps, NOISE_MARGIN * epsilon(rows.Y.dtype)
    outputs = chosen, coef, intercept, sums
    if not extension.select(*system, CANCELLED, *noises, tie_share(dtype), len(keep), *outputs):
        return None
    errors = [error / rows.weight_scale for error in sums.tolist()]
    for error in errors[len(keep) :]:
        advance(f"error {error:.4g}")
    return Chosen(chosen, coef, intercept, errors)
