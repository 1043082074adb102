"""From a fit to the caller's `Solution`."""

import torch
from torch import Tensor

from .._core.finish import Fit
from .._inputs.options import Layout
from .._numerics.verdict import judge
from .._problem.statistics import Statistics
from .._solution import Solution
from .._support.devices import CPU, send, working
from .._support.errors import warn


def report(fit: Fit, layout: Layout, tol: float | None, history: list[float]) -> Solution:
    """Return the solution in the caller's dtype and shape, with a warning if it falls short."""
    outcome, dtype, statistics = fit.outcome, layout.dtype, fit.statistics
    assert outcome.residual_norm is not None and outcome.accuracy is not None
    coef, accuracy, device = outcome.coef.to(dtype), outcome.accuracy, layout.device
    is_finite, constant = outcome.is_finite_as(coef), None
    if outcome.intercept is not None:
        is_finite &= outcome.is_finite_as(constant := outcome.intercept.to(dtype))
    verdict = judge(accuracy, tol, dtype, is_finite)
    if verdict.warn and verdict.shortfall:
        warn(verdict.shortfall)

    def as_given(t: Tensor, kind: torch.dtype = dtype) -> Tensor:
        t = t if layout.targets else t.squeeze(-1)
        return (t if t.dtype == kind and t.device == device else send(t, device, kind)).contiguous()

    def penalties(t: Tensor | None) -> Tensor:
        if t is None:
            return torch.zeros(layout.targets, dtype=torch.float64, device=CPU)
        return t.clone(memory_format=torch.contiguous_format) if layout.targets else t.sum()

    real, coef = working(dtype).to_real(), as_given(coef)
    if statistics is not None:
        figures = {k: as_given(t, real) for k, t in vars(statistics).items() if torch.is_tensor(t)}
        statistics = Statistics(**figures, degrees_of_freedom=statistics.degrees_of_freedom)
    return Solution(
        coef=coef,
        converged=verdict.shortfall is None,
        sweeps=len(history),
        residual_norm=as_given(outcome.residual_norm, real),
        error_estimate=verdict.error,
        rank=None if outcome.rank is None else int(outcome.rank),
        method=outcome.method,
        backend=outcome.backend,
        history=history,
        intercept=coef.new_zeros(layout.targets) if constant is None else as_given(constant),
        ridge=penalties(fit.ridges),
        lasso=penalties(fit.lassos),
        names=layout.names,
        statistics=statistics,
    )
