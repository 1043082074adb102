"""From an accumulator's summary to a fit."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.far_rows import with_error_of_usual_rows
from .._numerics.rank import RankRule
from .._numerics.scaling import in_range, largest, unit_scale, unit_scales
from .._problem.constraints import Constraints
from .._regression.held_out import generalised_divisors
from .._regression.reduction import Reduction
from .._regression.summary import Summary
from .._routes.constrained.path import lassos, walk
from .._routes.constrained.posing import outcome_of, pose_reduced
from .._routes.constrained.solver import Posed, minimise
from .._solve.options import Wanted
from .._solve.report import Fit
from .._support.errors import too_large_error
from .form import DTYPES, Form


def fit_summary(summary: Summary, form: Form, centred: bool, wanted: Wanted) -> Fit:
    """Solve a compressed summary."""
    ridges, given, has_statistics = wanted
    reduction = _reduce(summary, form, centred, wanted.largest_ridge)
    ridges = reduction.best_ridges() if ridges is None else ridges
    if given is None:
        outcome = reduction.solve(ridges)
    else:
        given, scales = given._replace(ridge=ridges), (reduction.x_scale, reduction.y_scale.cpu())
        posed = pose_reduced(
            reduction.reduced, reduction.rule, *scales, "auto", summary.rows.device
        )
        if given.lasso is None:
            given = given._replace(lasso=_best_lassos(posed, given, summary, centred))
        outcome = outcome_of(minimise(posed, given), posed, reduction.backend)
    assert outcome.accuracy is not None
    rounding = outcome.accuracy.error - outcome.accuracy.bias
    error = summary.error_of_usual_rows(reduction.rule.dtype, outcome.rank, rounding)
    outcome.accuracy = with_error_of_usual_rows(outcome.accuracy, error)
    statistics = reduction.statistics(outcome) if has_statistics else None
    return Fit(outcome, ridges, None if given is None else given.lasso, statistics)


def _reduce(summary: Summary, form: Form, centred: bool, ridge: float) -> Reduction:
    """Scale the summary so that it can be squared, with a ridge of up to this size."""
    n, rows, is_gram = summary.n, summary.rows, summary.gram is not None
    tops = largest(rows if summary.gram is None else summary.gram, 0)
    if not math.isfinite(float(tops.max() + summary.outside.max())):
        raise too_large_error(["X", "y"])
    x_scale, y_scale = 1.0, torch.ones_like(summary.outside)
    if not is_gram:  # Single-precision data is always in range.
        top = max(float(tops[:n].max()), math.sqrt(ridge))
        x_scale = 1.0 if in_range(top, torch.float64) else unit_scale(top, torch.float64)
        y_scale = unit_scales(tops[n:].maximum(summary.outside))
        rows = torch.cat([rows[:, :n] * x_scale, rows[:, n:] * y_scale], 1)
    return Reduction(
        replace(summary, rows=rows, outside=summary.outside * y_scale).reduced(),
        RankRule(DTYPES[form.data], summary.count, n, single_columns=form.single),
        summary.weight_levels(),
        summary.intercept.mean() if centred else None,
        x_scale,
        y_scale,
        1.0,
        "cholesky" if is_gram else "qr",
        _kernels.preferred("auto", rows.device, rows.dtype) if is_gram else "torch",
    )


def _best_lassos(posed: Posed, given: Constraints, summary: Summary, centred: bool) -> Tensor:
    """Return the best on a path, where each free coefficient costs a degree of freedom."""
    penalties, errors, freedom = lassos(posed, given), [], summary.count - centred
    for found in walk(posed, given, penalties):
        coef = found.coef.mT
        used = ((coef != 0) & (coef > given.low) & (coef < given.high)).sum(1)
        divisors = generalised_divisors((freedom - used).double(), summary.weight_levels())
        errors.append(2 * found.residual.log() - divisors[:, 0])
    return penalties.gather(0, torch.stack(errors).argmin(0, keepdim=True))[0]
