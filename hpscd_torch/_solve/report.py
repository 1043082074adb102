"""From a route's outcome to the caller's `Solution`."""

import torch
from torch import Tensor

from .._numerics.verdict import judge
from .._routes.problem import Outcome, Problem
from .._solution import Solution
from .._support.devices import working
from .._support.errors import warn
from .intercept import intercept


def report(
    outcome: Outcome, problem: Problem, y: Tensor, dtype: torch.dtype, y_mean: Tensor | None
) -> Solution:
    """In the caller's dtype and shape, with a warning if it falls short."""
    assert outcome.residual_norm is not None and outcome.accuracy is not None
    coef = outcome.coef.to(dtype).to(y.device).contiguous()
    residual = outcome.residual_norm.to(working(dtype).to_real()).to(y.device)
    constant = coef.new_zeros(coef.shape[1])
    is_finite = outcome.is_finite_as(coef)
    if y_mean is not None:
        constant = intercept(problem, y_mean, coef).to(dtype).to(y.device)
        is_finite &= bool(constant.isfinite().all())
    verdict = judge(outcome.accuracy, problem.tol, dtype, is_finite)
    if verdict.warn and verdict.shortfall:
        warn(verdict.shortfall)
    if y.dim() == 1:
        coef, residual, constant = coef[:, 0], residual[0], constant[0]
    return Solution(
        coef=coef,
        converged=verdict.shortfall is None,
        sweeps=len(problem.passes.history),
        residual_norm=residual,
        error_estimate=verdict.error,
        rank=None if outcome.rank is None else int(outcome.rank),
        method=outcome.method,
        backend=outcome.backend,
        history=problem.passes.history,
        intercept=constant,
    )
