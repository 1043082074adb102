"""Fits that keep their reduction of X: for a ridge on each target, or for standard errors."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .. import _plan
from .._numerics.estimate import underflow_sensitivity
from .._numerics.false_directions import Rows
from .._numerics.reduced import ByQR, Reduced
from .._numerics.scaling import safe_norms
from .._numerics.verdict import Accuracy, worst
from .._problem.problem import Outcome, Passes, Problem
from .._problem.tall_form import TallForm
from .._regression.held_out import RowLimits, effective_rows, equal_levels, weight_levels
from .._regression.penalised import by_value, solve_penalised
from .._regression.ridge_path import RidgePath
from .._regression.statistics import statistics_of
from .._routes import gram, qr
from .._support.devices import double_device, is_single, to_double
from .intercept import Intercept
from .second_opinion import reconsider

# With this many rows for each column, leverages are so small that their mean stands for them all.
_MEAN_LEVERAGE_ASPECT = 10


def solve_with_penalties(
    problem: Problem, given: list[float] | None
) -> tuple[Outcome, list[float]]:
    """Return the outcome, and each target's penalty. With None they are chosen. Collective."""
    ridges = None if given is None else torch.tensor(given, dtype=torch.float64, device="cpu")
    problem = replace(problem, ridge=0.0, rule=problem.rule._replace(penalised=False))
    rule, scale = problem.rule, problem.weight_scale
    short = min(rule.rows, rule.columns)
    if ridges is None:
        _plan.require_small_factor(short, 'ridge="auto"')
    can_share = short <= _plan.MOST_GRAM_COLUMNS
    # These say how the system is to be solved, and it is not by a factorisation.
    iterates = problem.schedule is not None or problem.passes.limit is not None
    shares = can_share and not iterates and rule.rcond is None
    if ridges is not None and not shares:
        return _one_by_one(problem, ridges * scale), ridges.tolist()

    form = TallForm(problem, rescale=True)
    reduced, expand, method = _reduce(form)
    x_scale, path = float(form.short.x_scale), None
    if ridges is None or not form.is_tall:
        path = RidgePath(reduced.as_rows(), rule.rows - (problem.centre is not None))
    if ridges is None:
        assert path is not None
        ridges = problem.group.agree(path.best(_held_out_errors(form, reduced, path))).cpu()
        is_penalised, ridges = ridges > 0, ridges / x_scale / x_scale / scale
        if not (ridges.isfinite() & ((ridges > 0) == is_penalised)).all():
            raise ValueError('ridge="auto" found a penalty that is out of range. Rescale X.')
    if problem.constraints is not None:
        constraints = problem.constraints._replace(ridge=ridges)
        return _plan.run(replace(problem, constraints=constraints)), ridges.tolist()
    if path is not None and not form.is_tall:
        # The square problem knows nothing of a wide one's rank rule, or of its rounding.
        shares &= bool(path.is_easy((ridges * scale).to(reduced.C.device)).all())
    if not shares or x_scale != 1:
        return _one_by_one(problem, ridges * scale), ridges.tolist()

    fit = solve_penalised(reduced, rule, ridges * scale, path)
    z, y_scale = problem.group.agree(fit.z), form.short.y_scale
    residual = (
        form.tall_residual(reduced, z) if form.is_tall else reduced.squared_errors(z)[0].sqrt()
    )
    coef = expand(z / y_scale)
    rank, is_truncated, figures = problem.group.first((fit.rank, fit.is_truncated, fit.accuracy))
    sensitivity = underflow_sensitivity(coef, reduced.column_squares().sqrt(), form.is_tall)
    accuracy = Accuracy(*figures)._replace(underflow_sensitivity=sensitivity)
    method = "svd" if is_truncated else method
    residual = (residual[None] / y_scale)[0] / math.sqrt(scale)
    problem.record(residual)
    outcome = Outcome(coef, rank, method, accuracy, residual, backend=problem.kernels.name)
    return outcome, ridges.tolist()


def _reduce(form: TallForm) -> tuple[Reduced, Callable[[Tensor], Tensor], str]:
    """Return a tall problem, the map from its solutions to X's, and the name of the method.

    A wide X is `Rᴴ Qᴴ`. Its solutions are `Q u`, where u solves the square problem of `Rᴴ`.
    """
    found = gram.reduce(form) if is_single(form.problem.dtype) else None
    if found is not None and form.is_tall:
        return found[0], lambda z: z, "cholesky"
    if found is not None:
        R, U = found[0].root()
        return _of_adjoint(form, R), lambda u: form.times(U @ u), "cholesky"
    reduced, factor = qr.reduce(form)
    if form.is_tall:
        # A group's ranks may branch differently from here on, so none may read the rows again.
        rows = Rows(None, reduced.rows.terms) if form.problem.group.shared else reduced.rows
        return replace(reduced, rows=rows), lambda z: z, "qr"
    return _of_adjoint(form, reduced.R), factor.expand, "qr"


def _of_adjoint(form: TallForm, R: Tensor) -> ByQR:
    y = form.short.y
    return ByQR(R.mH, y, y.real.new_zeros(y.shape[1]), Rows(None, len(R)), checks_rank=False)


def _held_out_errors(form: TallForm, reduced: Reduced, path: RidgePath) -> Tensor:
    """Return each target's error under each of the path's penalties. Collective."""
    problem, rule, weights = form.problem, form.problem.rule, form.problem.weights
    if weights is None:
        levels = equal_levels(rule.rows, reduced.column_squares())
    else:
        levels = problem.group.sum(weight_levels(weights))
    if effective_rows(levels) >= _MEAN_LEVERAGE_ASPECT * rule.columns or problem.group.shared:
        return path.generalised_errors(levels)
    Y = to_double(problem.Y.to(double_device(problem.Y.device)))
    limits = RowLimits.of(Y * torch.as_tensor(form.short.y_scale, device=Y.device), weights)
    of_intercept = (problem.centre is not None) / float(levels[1].sum())
    return path.leave_one_out_errors(_panels(form, reduced), of_intercept, limits)


def _panels(form: TallForm, reduced: Reduced) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the rows for `RidgePath.leave_one_out_errors`."""
    problem, matrix = form.problem, form.matrix
    if not form.is_tall:
        rows, weights = reduced.as_rows(), problem.weights
        ones = rows.R.real.new_ones(len(rows.R))
        yield rows.R, rows.C, (ones if weights is None else weights)[:, None]
        return
    problem.passes.count()
    height = max(matrix.columns, matrix.panel_height(matrix.columns + form.Y.shape[1]))
    for X, y, root in matrix.weighted(form.Y, height):
        root = X.real.new_ones(len(X), 1) if root is None else root
        yield X, root * y.to(X.dtype), root.square()


def _one_by_one(problem: Problem, ridges: Tensor) -> Outcome:
    """Run the plan once for each distinct penalty."""
    places, parts = [], []
    for ridge, own in by_value(ridges):
        initial = problem.initial
        part = replace(
            problem,
            Y=problem.Y[:, own.to(problem.Y.device)],
            initial=None if initial is None else initial[:, own.to(initial.device)],
            ridge=ridge,
            rule=problem.rule._replace(penalised=ridge > 0),
            passes=Passes(problem.passes.limit, problem.passes.on_pass),
        )
        places.append(own)
        parts.append(_plan.run(part))
        reconsider(parts[-1], part)
        problem.passes.history += part.passes.history
    order, ranks = torch.cat(places).argsort(), [part.rank for part in parts]

    def joined(tensors: list[Tensor | None]) -> Tensor:
        return torch.cat([to_double(t).cpu() for t in tensors if t is not None], -1)[..., order]

    return Outcome(
        joined([part.coef for part in parts]),
        None if None in ranks else min(int(rank or 0) for rank in ranks),
        parts[0].method,
        worst([part.accuracy for part in parts if part.accuracy]),
        joined([part.residual_norm for part in parts]),
        backend=parts[0].backend,
    )


def solve_with_statistics(problem: Problem, constant: Intercept | None) -> Outcome:
    """Solve by a factorisation, which then gives the standard errors too. Collective."""
    rule, root = problem.rule, math.sqrt(problem.weight_scale)
    Y = to_double(problem.Y.to(double_device(problem.Y.device)))
    weights = Y.real.new_ones(len(Y)) if problem.weights is None else problem.weights
    parts = safe_norms(Y * weights.sqrt()[:, None]) if len(Y) else weights.new_zeros(Y.shape[1])
    total, x_scale = safe_norms(problem.group.gather(parts)), 1.0
    reduced: Reduced | None = None
    if problem.is_tall:
        _plan.require_small_factor(rule.columns, "statistics=True")
        form = TallForm(problem, rescale=True)
        found = gram.reduce(form) if is_single(problem.dtype) else None
        reduced, factor = (found[0], None) if found else qr.reduce(form)
        outcome, x_scale = form.conclude(reduced, None, factor), float(form.short.x_scale)
    else:
        outcome = _plan.run(problem)
    reconsider(outcome, problem)
    assert outcome.residual_norm is not None
    centre = (
        None if constant is None else (constant.mean(), float(problem.group.sum(weights.sum())))
    )
    rank = min(rule.rows, rule.columns) if outcome.rank is None else int(outcome.rank)
    residual = to_double(outcome.residual_norm.cpu()) * root
    outcome.statistics = statistics_of(reduced, rule, rank, residual, total.cpu(), centre, x_scale)
    return outcome
