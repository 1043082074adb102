"""From a route's outcome to the caller's `Solution`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._numerics.verdict import judge
from .._problem.problem import Outcome
from .._problem.statistics import Statistics
from .._solution import Solution
from .._support.devices import all_finite, working
from .._support.errors import warn


def report(
    outcome: Outcome,
    y: Tensor,
    dtype: torch.dtype,
    ridges: list[float],
    intercept: Callable[[Tensor], Tensor] | None,
    tol: float | None,
    history: list[float],
    lassos: Tensor | None,
    names: list[Any] | None,
) -> Solution:
    """Return the solution in the caller's dtype and shape, with a warning if it falls short.

    Only the device of `y` and its number of dimensions count. `intercept` takes the coefficients.
    """
    assert outcome.residual_norm is not None and outcome.accuracy is not None
    coef = outcome.coef.to(dtype).to(y.device).contiguous()
    residual = outcome.residual_norm.to(working(dtype).to_real()).to(y.device)
    constant = coef.new_zeros(coef.shape[1])
    is_finite = outcome.is_finite_as(coef)
    if intercept is not None:
        constant = intercept(coef).to(dtype).to(y.device)
        is_finite &= all_finite(constant)
    verdict = judge(outcome.accuracy, tol, dtype, is_finite)
    if verdict.warn and verdict.shortfall:
        warn(verdict.shortfall)
    ridge = torch.tensor(ridges, dtype=torch.float64, device="cpu").expand(coef.shape[1]).clone()
    if y.dim() == 1:
        coef, residual, constant, ridge = coef[:, 0], residual[0], constant[0], ridge[0]
    if (statistics := outcome.statistics) is not None:
        *figures, freedom = vars(statistics).values()
        figures = [t.to(residual.dtype).to(y.device) for t in figures]
        statistics = Statistics(*(t if y.dim() == 2 else t[..., 0] for t in figures), freedom)  # type: ignore[call-arg]
    return Solution(
        coef=coef,
        converged=verdict.shortfall is None,
        sweeps=len(history),
        residual_norm=residual,
        error_estimate=verdict.error,
        rank=None if outcome.rank is None else int(outcome.rank),
        method=outcome.method,
        backend=outcome.backend,
        history=history,
        intercept=constant,
        ridge=ridge,
        lasso=torch.zeros_like(ridge) if lassos is None else lassos.reshape(ridge.shape).clone(),
        names=names,
        statistics=statistics,
    )
