"""`fit`: the fit that was asked for, to rows that are at hand."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._numerics.verdict import Accuracy, worst
from .._penalties.constrained.solver import minimise, outcome_of
from .._penalties.folds import Folds
from .._problem.constraints import Constraints, Wanted
from .._problem.problem import Outcome, Passes, Problem, by_value
from .._support.devices import abs2, to_double
from .._support.errors import NonFiniteError
from . import compiled
from .centring import centre
from .cross_validation import choose_penalties
from .examples import without_copies
from .finish import Fit, constrained
from .paths import constrained_form, is_summarised, ridge_fits
from .perturbation import reconsider
from .plan import MOST_GRAM_COLUMNS, require_small_factor
from .reduce import reduce
from .solve import agreed, solve, with_intercept
from .statistics import without_columns

_FEW_TARGETS = 3


def fit(rows: Problem, wanted: Wanted, folds: Folds | None, advance: Callable[[str], None]) -> Fit:
    """A penalty is chosen on the `folds`, if there are any or if it needs some. Collective."""
    ridges, given, has_statistics = wanted
    if rows.is_empty:
        return _empty(rows, wanted)
    if given is not None:
        if not given.is_complete:
            given = given.chosen(choose_penalties(rows, given, folds, advance))
        return Fit(_checked(rows, lambda own: _constrained(own, given)), given.ridge, given.lasso)
    if folds is not None:
        ridges = choose_penalties(rows, None, folds, advance)
    if ridges is not None and not has_statistics and len(values := set(ridges.tolist())) == 1:
        return Fit(_checked(rows.with_ridge(values.pop()), solve), ridges)

    short = min(rows.rule.rows, rows.rule.columns)
    # The last three say how the system is to be solved, and it is not by one factorisation.
    can_share = short <= MOST_GRAM_COLUMNS and rows.rule.rcond is None
    can_share &= rows.schedule is None and rows.passes.limit is None
    if not (ridges is None or has_statistics or can_share):
        return Fit(_one_by_one(rows, ridges), ridges)
    require_small_factor(short, "statistics=True" if has_statistics else 'ridge="auto"')
    distinct = without_copies(rows) if ridges is None else rows
    fits, intercept, held = ridge_fits(distinct, wanted.largest_ridge)
    ridges = rows.group.agree(fits.best(held)) if ridges is None else ridges
    # The rank rule counts the rows as they were given.
    if distinct is rows and (can_share or has_statistics) and fits.serves(ridges):
        outcome = fits.solve(ridges, rows.result or rows.dtype)
        outcome = agreed(
            outcome if fits.expand is None else with_intercept(outcome, intercept, rows), rows.group
        )
        outcome.backend = rows.kernels.name
        rows.record(outcome.residual_norm)
        if len(values := set(ridges.tolist())) == 1:
            reconsider(outcome, rows.with_ridge(values.pop()), solve)
    else:
        outcome = _one_by_one(rows, ridges)
    return Fit(outcome, ridges, None, fits.statistics(outcome) if has_statistics else None)


def _checked(rows: Problem, solver: Callable[[Problem], Outcome]) -> Outcome:
    outcome = solver(rows)
    reconsider(outcome, rows, solver)
    return outcome


def _constrained(rows: Problem, given: Constraints) -> Outcome:
    # Each target takes a few passes there. Many are better served by the summary.
    has_few_targets = not rows.is_tall or rows.Y.shape[1] <= max(
        _FEW_TARGETS, rows.rule.columns // 8
    )
    suits = has_few_targets and not rows.mapped and rows.suits_extension
    if suits and (outcome := compiled.constrained(rows, given.times(rows.weight_scale))):
        rows.record(outcome.residual_norm)
        return outcome
    if is_summarised(rows):
        about = rows.result or rows.dtype, rows.backend, rows.device or rows.X.device
        outcome = constrained(reduce(rows), given, rows.rule, *about)
    else:
        (posed, intercept), scale = constrained_form(rows), rows.weight_scale
        outcome = outcome_of(minimise(posed, given.times(scale)), posed, "", scale)
        outcome = with_intercept(outcome, intercept, rows)
    assert outcome.residual_norm is not None
    outcome.backend = rows.kernels.name
    rows.record_last(outcome.residual_norm)
    return agreed(outcome, rows.group)


def _one_by_one(rows: Problem, ridges: Tensor) -> Outcome:
    """Solve once for each distinct ridge."""
    groups, parts = list(by_value(ridges)), []
    for ridge, own in groups:
        part, initial = replace(rows.with_ridge(ridge)), rows.initial
        if len(groups) > 1:
            part.Y = rows.Y[:, own.to(rows.Y.device)]
            part.initial = None if initial is None else initial[:, own.to(initial.device)]
        part.passes = Passes(rows.passes.limit, rows.passes.on_pass)
        parts.append(_checked(part, solve))
        rows.passes.history += part.passes.history
    if len(parts) == 1:
        return parts[0]
    order, ranks = torch.cat([own for _, own in groups]).argsort(), [part.rank for part in parts]

    def joined(tensors: list[Tensor | None]) -> Tensor:
        return torch.cat([to_double(t).cpu() for t in tensors if t is not None], -1)[..., order]

    return Outcome(
        joined([part.coef for part in parts]),
        None if None in ranks else min(int(rank or 0) for rank in ranks),
        parts[0].method,
        worst([part.accuracy for part in parts if part.accuracy]),
        joined([part.residual_norm for part in parts]),
        backend=parts[0].backend,
        intercept=joined([part.intercept for part in parts]) if rows.has_intercept else None,
    )


def _empty(rows: Problem, wanted: Wanted) -> Fit:
    (rows, intercept, _), (ridges, given, has_statistics) = centre(rows), wanted
    Y, (m, n), group = rows.Y, rows.rule[1:3], rows.group
    if given and (given.total or given.low.gt(0).any() or given.high.lt(0).any()):
        raise ValueError("total and bounds that exclude 0 need rows, columns and targets")
    if has_statistics and not (m and Y.shape[1]):
        raise ValueError("statistics need rows and targets")
    squares, weight = abs2(to_double(Y.to(rows.dtype))), float(m)
    if rows.weights is not None:
        squares = rows.weights[:, None] / rows.weight_scale * squares
        weight = float(group.sum(rows.weights.sum())) / rows.weight_scale
    residual = group.sum(squares.sum(0)).sqrt()
    if math.isnan(residual.sum()):
        raise NonFiniteError
    outcome = Outcome(
        Y.new_zeros(n, Y.shape[1]), None if m and n else 0, "empty", Accuracy(0.0), residual
    )
    outcome = with_intercept(outcome, intercept, rows)
    of_mean = without_columns(outcome, m, weight, intercept is not None) if has_statistics else None
    return Fit(outcome, ridges, given and given.lasso, of_mean)
