"""From an accumulator's summary to coefficients."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.estimate import underflow_sensitivity
from .._numerics.rank import RankRule
from .._numerics.scaling import in_range, largest, unit_scale, unit_scales
from .._problem.problem import Outcome
from .._regression.penalised import solve_penalised
from .._regression.ridge_path import RidgePath
from .._regression.summary import Summary
from .._support.devices import CPU
from .._support.errors import too_large_error
from .form import DTYPES, Form


def solve_summary(
    summary: Summary, form: Form, centred: bool, ridges: list[float] | None, positive: bool
) -> tuple[Outcome, list[float]]:
    """Solve a compressed summary, and return each target's penalty too. None chooses them."""
    summary, x_scale, y_scale = _in_range(summary, max(ridges or [0.0]))
    reduced, n = summary.reduced(), form.columns
    rule = RankRule(DTYPES[form.data], summary.count, n, single_columns=form.single)
    path = None
    if ridges is None:
        path = RidgePath(reduced.as_rows(), summary.count - centred)
        scaled = path.best(path.generalised_errors(summary.weight_levels()))
        ridges = (scaled / x_scale / x_scale).tolist()
    else:
        scaled = torch.tensor(ridges, dtype=torch.float64, device=CPU) * x_scale * x_scale
    backend = _kernels.preferred("auto", summary.rows.device, summary.rows.dtype)
    fit = solve_penalised(
        reduced, rule, scaled.expand(len(y_scale)), path, positive, backend == "native"
    )
    coef = fit.z * x_scale / y_scale
    sensitivity = underflow_sensitivity(coef, reduced.column_squares().sqrt() / x_scale)
    method = "svd" if fit.is_truncated else "qr" if summary.gram is None else "cholesky"
    return Outcome(
        coef,
        fit.rank,
        "active-set" if positive else method,
        fit.accuracy._replace(underflow_sensitivity=sensitivity),
        reduced.squared_errors(fit.z)[0].sqrt() / y_scale,
        backend="torch" if summary.gram is None else backend,
    ), ridges


def _in_range(summary: Summary, ridge: float) -> tuple[Summary, float, Tensor]:
    """Return it scaled so that it can be squared, with the factors on X and on each target."""
    n, held = summary.n, summary.rows if summary.gram is None else summary.gram
    tops = largest(held, 0)
    if not math.isfinite(float(tops.max() + summary.outside.max())):
        raise too_large_error(["X", "y"])
    if summary.gram is not None:  # Single-precision data is always in range.
        return summary, 1.0, torch.ones_like(summary.outside)
    top = max(float(tops[:n].max()), math.sqrt(ridge))
    x_scale = 1.0 if in_range(top, torch.float64) else unit_scale(top, torch.float64)
    y_scale = unit_scales(tops[n:].maximum(summary.outside))
    rows = torch.cat([held[:, :n] * x_scale, held[:, n:] * y_scale], 1)
    return replace(summary, rows=rows, outside=summary.outside * y_scale), x_scale, y_scale
