"""Finding the fit that was asked for: by the plan, or from one reduction that serves several."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import _plan
from .._numerics.centring import Intercept
from .._numerics.verdict import Accuracy, worst
from .._problem.problem import Outcome, Passes, Problem, by_value
from .._regression.folds import Folds
from .._regression.statistics import without_columns
from .._support.devices import abs2, to_double
from .._support.errors import NonFiniteError
from .options import Wanted
from .report import Fit
from .second_opinion import allow_for_far_rows, reconsider

# What only some calls need is imported where it is used, so that a first call need not load it.


def with_penalties(
    problem: Problem,
    wanted: Wanted,
    folds: Folds | None,
    centred: bool,
    advance: Callable[[str], None],
) -> Wanted:
    """Return it with any penalties chosen that take folds. It is not centred yet. Collective."""
    given = wanted.constraints
    if (folds is None if given is None else given.is_complete) or problem.is_empty:
        return wanted
    from .cross_validation import choose_penalties

    penalties = choose_penalties(problem, folds, centred, advance)
    if given is None:
        return wanted._replace(ridges=penalties)
    given = given.chosen(penalties)
    return wanted._replace(ridges=given.ridge, constraints=given)


def fit(problem: Problem, wanted: Wanted, intercept: Intercept | None) -> Fit:
    """Collective."""
    ridges, given, has_statistics = wanted
    lassos, reduction = None if given is None else given.lasso, None
    if problem.is_empty:
        outcome, m = _empty(problem, wanted), problem.rule.rows
        if not has_statistics:
            return Fit(outcome, ridges, lassos)
        weights = problem.weights
        weight = (
            m if weights is None else float(problem.group.sum(weights.sum())) / problem.weight_scale
        )
        return Fit(
            outcome, ridges, lassos, without_columns(outcome, m, weight, intercept is not None)
        )
    short = min(problem.rule.rows, problem.rule.columns)
    # The last three say how the system is to be solved, and it is not by one factorisation.
    can_share = short <= _plan.MOST_GRAM_COLUMNS and given is None and problem.rule.rcond is None
    can_share &= problem.schedule is None and problem.passes.limit is None
    if ridges is None or has_statistics or (can_share and (ridges != ridges[0]).any()):
        from .held_out import without_copies
        from .reduction import reduce

        _plan.require_small_factor(short, "statistics=True" if has_statistics else 'ridge="auto"')
        distinct = without_copies(problem) if ridges is None else problem
        reduction = reduce(distinct, intercept)
        ridges = reduction.best_ridges() if ridges is None else ridges
        # The rank rule counts the rows as they were given.
        reduction = reduction if distinct is problem else None

    if given is not None:
        problem.constraints = given
        outcome = _plan.run(problem)
        reconsider(outcome, problem)
    elif reduction and (can_share or has_statistics) and reduction.serves(ridges):
        outcome = reduction.solve(ridges)
        if (ridges == ridges[0]).all():
            reconsider(outcome, problem.with_ridge(float(ridges[0])))
    else:
        outcome = _by_plan(problem, ridges)
    allow_for_far_rows(outcome, problem, intercept)
    statistics = reduction.statistics(outcome) if reduction and has_statistics else None
    return Fit(outcome, ridges, lassos, statistics)


def _by_plan(problem: Problem, ridges: Tensor) -> Outcome:
    """Run the plan once for each distinct penalty."""
    groups, parts = list(by_value(ridges)), []
    for ridge, own in groups:
        part, initial = problem.with_ridge(ridge), problem.initial
        if len(groups) > 1:
            part.Y = problem.Y[:, own.to(problem.Y.device)]
            part.initial = None if initial is None else initial[:, own.to(initial.device)]
        part.passes = Passes(problem.passes.limit, problem.passes.on_pass)
        parts.append(_plan.run(part))
        reconsider(parts[-1], part)
        problem.passes.history += part.passes.history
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
    )


def _empty(problem: Problem, wanted: Wanted) -> Outcome:
    Y, m, n, given = problem.Y, problem.rule.rows, problem.rule.columns, wanted.constraints
    excludes_zero = given and (given.total or given.low.gt(0).any() or given.high.lt(0).any())
    if excludes_zero:
        raise ValueError("total and bounds that exclude 0 need rows, columns and targets")
    if wanted.statistics and not (m and Y.shape[1]):
        raise ValueError("statistics need rows and targets")
    squares = abs2(to_double(Y.to(problem.dtype)))
    if problem.weights is not None:
        squares = problem.weights[:, None] / problem.weight_scale * squares
    residual = problem.group.sum(squares.sum(0)).sqrt()
    if residual.isnan().any():
        raise NonFiniteError
    coef = Y.new_zeros(n, Y.shape[1])
    return Outcome(coef, None if m and n else 0, "empty", Accuracy(0.0), residual)
