"""From an accumulator's summary to a fit."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.far_rows import with_error_of_usual_rows
from .._numerics.rank import RankRule
from .._numerics.scaling import in_range, largest, unit_scale, unit_scales
from .._numerics.verdict import Accuracy
from .._problem.problem import Outcome
from .._regression.held_out import generalised_divisors
from .._regression.reduction import Reduction
from .._regression.statistics import without_columns
from .._regression.summary import Summary
from .._routes.constrained.path import Path, Walk
from .._routes.constrained.posing import outcome_of, pose_reduced
from .._routes.constrained.solver import minimise
from .._routes.constrained.systems import Dense
from .._routes.constrained.terms import Terms
from .._solve.options import Wanted
from .._solve.report import Fit
from .._support.errors import too_large_error
from .form import DTYPES, Form


def fit_summary(summary: Summary, form: Form, centred: bool, wanted: Wanted, rows: float) -> Fit:
    """Solve a compressed summary. `rows` is `Moments.remembered`."""
    ridges, given, has_statistics = wanted
    if not summary.n:
        residual = summary.squares().sqrt()
        outcome = Outcome(summary.rows[:0], 0, "empty", Accuracy(0.0), residual)
        of_mean = without_columns(outcome, rows, float(summary.weight), centred)
        return Fit(outcome, ridges, None, of_mean if has_statistics else None)
    reduction = _reduce(summary, form, centred, wanted.largest_ridge)
    if given is None:
        ridges = reduction.best_ridges() if ridges is None else ridges
        outcome = reduction.solve(ridges)
    else:
        scales = reduction.x_scale, reduction.y_scale.cpu()
        posed = pose_reduced(
            reduction.reduced, reduction.rule, *scales, "auto", summary.rows.device
        )
        if not given.is_complete:
            given = given.chosen(_best_penalties(Walk(posed, given), summary, centred))
        ridges, outcome = given.ridge, outcome_of(minimise(posed, given), posed, reduction.backend)
    assert outcome.accuracy is not None
    rounding = outcome.accuracy.error - outcome.accuracy.bias
    error = summary.error_of_usual_rows(reduction.rule.dtype, outcome.rank, rounding)
    outcome.accuracy = with_error_of_usual_rows(outcome.accuracy, error)
    statistics = reduction.statistics(outcome, rows) if has_statistics else None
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


def _best_penalties(walk: Walk, summary: Summary, centred: bool) -> Tensor:
    """Return the best on a path, by generalised cross-validation."""
    posed, levels = walk.posed, summary.weight_levels()
    system = posed.system
    assert isinstance(system, Dense)

    def error_at(penalties: Tensor) -> Tensor:
        found = walk.to(penalties)
        terms = Terms.of(walk.given.chosen(penalties), posed.units, posed.y_scale)
        is_free = terms.is_free(found.a) & (found.a != 0)
        # Each free coefficient costs a degree of freedom, less what a ridge takes off it.
        used = is_free.sum(1).double()
        for target in (terms.ridge * is_free).any(1).nonzero()[:, 0].tolist():
            index = is_free[target].nonzero()[:, 0]
            columns, ridge = system.columns(index), terms.ridge[target, index]
            L = torch.linalg.cholesky_ex(columns @ columns.mT + ridge.diag()).L
            used[target] -= (
                (ridge @ L.cholesky_inverse().diagonal()).nan_to_num(0).clamp(0, len(index))
            )
        used = (used - int(terms.total is not None)).clamp(min=0)
        divisors = generalised_divisors(summary.count - centred - used, levels)[:, 0]
        return (2 * (found.residual * posed.y_scale).log() - divisors - offset).exp()

    offset = -generalised_divisors(posed.b.new_full((1,), summary.count), levels)[:, 0]
    return Path.of(walk).best(lambda run: torch.stack([error_at(own) for own in run]))
