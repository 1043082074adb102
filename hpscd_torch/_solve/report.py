"""From a fit to the caller's `Solution`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.finish import Fit
from .._inputs.options import Layout
from .._numerics.verdict import judge
from .._solution import Solution
from .._support.devices import CPU, send, working
from .._support.errors import warn

_NO_PENALTY = torch.zeros((), dtype=torch.float64, device=CPU)


def report(fit: Fit, layout: Layout, tol: float | None, history: list[float]) -> Solution:
    """Return the solution in the caller's dtype and shape, with a warning if it falls short."""
    (outcome, ridges, lassos, statistics), (_, targets, dtype, device, names, _) = fit, layout
    assert outcome.residual_norm is not None and outcome.accuracy is not None
    coef, constant = _as_given(outcome.coef, dtype, targets), outcome.intercept
    is_finite = outcome.is_finite_as(coef)
    if constant is not None:
        is_finite &= outcome.is_finite_as(constant := _as_given(constant, dtype, targets))
    error, shortfall, is_said = judge(outcome.accuracy, tol, dtype, is_finite)
    if is_said and shortfall:
        warn(shortfall)

    def placed(t: Tensor) -> Tensor:
        return t if t.device == device else send(t, device, t.dtype)

    real, coef = working(dtype).to_real(), placed(coef)
    if statistics is not None:
        own = ((name, t) for name, t in vars(statistics).items() if torch.is_tensor(t))
        figures: dict[str, Any] = {k: placed(_as_given(t, real, targets)) for k, t in own}
        statistics = replace(statistics, **figures)
    return Solution(
        coef,
        shortfall is None,
        len(history),
        placed(_as_given(outcome.residual_norm, real, targets)),
        error,
        None if outcome.rank is None else int(outcome.rank),
        outcome.method,
        outcome.backend,
        history,
        coef.new_zeros(targets) if constant is None else placed(constant),
        _penalties(ridges, targets),
        _penalties(lassos, targets),
        names,
        statistics,
    )


def _as_given(t: Tensor, dtype: torch.dtype, targets: tuple[int, ...]) -> Tensor:
    t = t if t.dtype == dtype else t.to(dtype)
    return (t if targets else t.squeeze(-1)).contiguous()


def _penalties(t: Tensor | None, targets: tuple[int, ...]) -> Tensor:
    if t is None:
        return _NO_PENALTY.new_zeros(targets) if targets else _NO_PENALTY.clone()
    return t.clone(memory_format=torch.contiguous_format) if targets else t.sum()
