"""Second looks at the error estimate: where it says that no digit is left, and beside far rows.

The model goes by the condition number. That is far too gloomy for stiff rows, or a wide system's
columns in unlike units, which QR solves to nearly full precision. So before the user is warned, the
system is solved again in double precision, with weights that differ in their last bits. Every
product then rounds another way, and the two solutions differ by about their error.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .. import _plan
from .._numerics.centring import Intercept, typical_places, typical_row
from .._numerics.estimate import solution_size
from .._numerics.far_rows import CLOSE, error_of_usual_rows, usual_sizes, with_error_of_usual_rows
from .._numerics.products import slices
from .._numerics.scaling import safe_norms
from .._numerics.verdict import meets
from .._problem.problem import Outcome, Problem
from .._support.devices import double_device, epsilon, is_single, send, to_double
from .._support.randomness import Stream, private_rng

_WEIGHT_CHANGE = 64 * epsilon(torch.float64)
# The difference is one random draw, which may be this many times too small.
_SAFETY = 100
_PANEL_ROWS = 1 << 12
_TARGET_ROWS = 1 << 17


def reconsider(outcome: Outcome, problem: Problem) -> None:
    """Lower the outcome's error estimate, if a second solve shows that it may be. Collective."""
    accuracy, passes = outcome.accuracy, problem.passes
    if accuracy is None or accuracy.unfinished or passes.limit or problem.schedule:
        return
    if meets(accuracy.error, None) or not meets(accuracy.bias, None):
        return
    device = double_device(problem.Y.device)
    changes = private_rng(Stream.SECOND_OPINION, problem.group.rank).random(len(problem.Y))
    weights = send(torch.from_numpy(1 - _WEIGHT_CHANGE * changes), device, torch.float64)
    weights = weights if problem.weights is None else weights * problem.weights
    # Single precision would round the weights to 1, and so repeat the first solution bit for bit.
    skipped = _plan.NARROW_ROUTES if is_single(problem.dtype) else ()
    other = _plan.run(replace(problem, weights=weights, tried=skipped))
    if other.rank != outcome.rank:
        return
    norms = _column_norms(problem)
    first, second = (to_double(each.coef).to(norms.device) for each in (outcome, other))
    miss, size = (solution_size(t, norms, problem.is_tall) for t in (first - second, first))
    seen = float(problem.group.agree(torch.where(miss == 0, 0, miss / size).max()))
    measured = _SAFETY * (seen + _WEIGHT_CHANGE) + accuracy.bias
    if measured < accuracy.error:
        outcome.accuracy = accuracy._replace(error=measured)


def allow_for_far_rows(outcome: Outcome, problem: Problem, intercept: Intercept | None) -> None:
    """Raise the error estimate if far rows may have hidden the usual ones. Collective."""
    accuracy, group, weights = outcome.accuracy, problem.group, problem.weights
    assert accuracy is not None
    is_known = intercept is not None and intercept.is_dragged
    # A far target that is fitted leaves a residual that is tiny beside it.
    if problem.is_tall and (is_known or group.agreed(accuracy.closeness > CLOSE)):
        Y = problem.Y if len(problem.Y) else problem.Y.new_zeros(1, problem.Y.shape[1])
        own = None if weights is None or not len(weights) else weights.to(double_device(Y.device))
        norms = safe_norms(group.gather(_target_norms(Y, own)))
        root = group.sum(norms.new_full((), len(Y)) if own is None else own.sum()).sqrt()
        sample = None if intercept is None else intercept.y_sample
        sample = Y[typical_places(len(Y), own)] if sample is None else sample
        of_Y = _excess(norms / root, to_double(sample), problem)
        if is_known or of_Y.max() > CLOSE:
            sample = problem.matrix(tall=True).typical_rows()
            of_X = _excess(_column_norms(problem) / root, sample, problem)
            excess = torch.cat([of_X, of_Y])
            is_mixed = intercept is not None and intercept.cancelled > 0
            # A solver minds stiff rows only once they would cost the digits of single precision.
            unsorted = accuracy.error - epsilon(problem.dtype)
            is_sorted = unsorted >= 16 * epsilon(torch.float32) and outcome.method != "cholesky"
            unsorted *= not (is_mixed or is_sorted)
            error = error_of_usual_rows(
                excess, len(of_X), problem.rule.dtype, outcome.rank, is_mixed, unsorted
            )
            outcome.accuracy = with_error_of_usual_rows(accuracy, error)


def _excess(sizes: Tensor, sample: Tensor, problem: Problem) -> Tensor:
    """Return the columns' root mean squares over the sizes of their usual entries."""
    sample = problem.group.concatenate(sample)
    sample = sample if problem.centre is None else sample - typical_row(sample)
    return problem.group.agree(sizes / usual_sizes(sample)).cpu()


def _target_norms(Y: Tensor, weights: Tensor | None) -> Tensor:
    """Return those of the weighted Y, with no widened copy of it."""
    parts = []
    for rows in slices(len(Y), _TARGET_ROWS):
        part = to_double(Y[rows])
        parts.append(safe_norms(part if weights is None else part * weights[rows, None].sqrt()))
    return safe_norms(torch.stack(parts))


def _column_norms(problem: Problem) -> Tensor:
    """Return those of the weighted and centred X, in one pass."""
    matrix = problem.matrix(tall=True)
    parts = [safe_norms(X) for X, _, _ in matrix.weighted(matrix.no_targets, _PANEL_ROWS)]
    none = torch.zeros(matrix.columns, dtype=torch.float64, device=matrix.double_device)
    return safe_norms(problem.group.gather(safe_norms(torch.stack([none, *parts]))))
