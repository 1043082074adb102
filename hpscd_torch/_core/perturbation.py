"""A perturbation estimate of the error, for where the model says that no digit is left.

The model goes by the condition number. That is far too gloomy for stiff rows, or a wide system's
columns in unlike units, which QR solves to nearly full precision. So before the user is warned, the
system is solved again in double precision, with weights that differ in their last bits. Every
product then rounds another way, and the two solutions differ by about their error.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._numerics.estimate import solution_size
from .._numerics.scaling import safe_norms
from .._numerics.verdict import meets
from .._problem.problem import Outcome, Problem
from .._support.devices import double, double_device, epsilon, is_single, send, to_double
from .._support.randomness import Stream, private_rng
from .centring import centre
from .routes import NARROW_ROUTES

_WEIGHT_CHANGE = 64 * epsilon(torch.float64)
# The difference is one random draw, which may be this many times too small.
_SAFETY = 100
_PANEL_ROWS = 1 << 12


def reconsider(outcome: Outcome, problem: Problem, solve: Callable[[Problem], Outcome]) -> None:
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
    skipped = NARROW_ROUTES if is_single(problem.dtype) else ()
    other = solve(replace(problem, weights=weights, tried=skipped, result=double(problem.dtype)))
    if other.rank != outcome.rank:
        return
    norms = _column_norms(problem) if outcome.norms is None else outcome.norms
    first, second = (to_double(each.coef).to(norms.device) for each in (outcome, other))
    miss, size = (solution_size(t, norms, problem.is_tall) for t in (first - second, first))
    seen = float(problem.group.agree(torch.where(miss == 0, 0, miss / size).max()))
    seen = max(
        0.0, seen - epsilon(outcome.coef.dtype) * is_single(outcome.coef.dtype)
    )  # It may be rounded.
    measured = _SAFETY * (seen + _WEIGHT_CHANGE) + accuracy.bias
    if measured < accuracy.error:
        outcome.accuracy = accuracy._replace(error=measured)


def _column_norms(problem: Problem) -> Tensor:
    """Return those of the weighted and centred X, in one pass."""
    matrix = centre(problem).problem.matrix(tall=True)
    parts = [safe_norms(X) for X, _, _ in matrix.weighted(matrix.no_targets, _PANEL_ROWS)]
    none = torch.zeros(matrix.columns, dtype=torch.float64, device=matrix.double_device)
    return safe_norms(problem.group.gather(safe_norms(torch.stack([none, *parts]))))
