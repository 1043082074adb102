"""The result of `solve`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._routes.problem import Outcome, Problem
from ._support.devices import HALVES
from ._support.errors import warn


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found, and how far to trust it.

    Attributes:
        coef: `(n,)` or `(n, k)`, following `y`, on the device of `y`.
        converged: whether the accuracy asked for was reached.
        sweeps: passes over `X`, apart from one that may form the result; 0 for a factorisation
            of a small system.
        residual_norm: `|√weights (y - X coef)|`, of shape `()` or `(k,)`.
        error_estimate: relative error of the worst right-hand side. A tall system's
            coefficients are weighted by their column norms.
        rank: of `X`, or with `ridge` of the penalised system. None if the run did not reveal it.
        method: what really ran, such as `"cg-columns"` or `"qr"`.
        backend: the kernels that really ran.
        history: the residual norm, over all right-hand sides, at each sweep.
    """

    coef: Tensor
    converged: bool
    sweeps: int
    residual_norm: Tensor
    error_estimate: float
    rank: int | None
    method: str
    backend: str
    history: list[float]


def report(outcome: Outcome, problem: Problem, y: Tensor, dtype: torch.dtype) -> Solution:
    """The outcome in the caller's dtype and shape, with a warning if it falls short."""
    assert outcome.residual_norm is not None
    coef = outcome.coef.to(dtype).to(y.device).contiguous()
    residual = outcome.residual_norm.to(problem.dtype.to_real()).to(y.device)
    error = outcome.error + (torch.finfo(dtype).eps / 2 if dtype in HALVES else 0)
    shortfall = outcome.shortfall
    if not coef.isfinite().all():
        error, shortfall = torch.inf, f"The solution overflows {dtype}. Rescale X or y."
    elif dtype in HALVES and problem.tol and error > problem.tol and not shortfall:
        shortfall = f"tol={problem.tol:g} is finer than {dtype} can hold. Use float32."
    # tol=0 asks for a number of sweeps, not for an accuracy.
    if shortfall and (problem.tol != 0 or error == torch.inf):
        warn(shortfall)
    if y.dim() == 1:
        coef, residual = coef[:, 0], residual[0]
    return Solution(
        coef,
        shortfall is None,
        len(outcome.history),
        residual,
        error,
        outcome.rank,
        outcome.method,
        outcome.backend,
        outcome.history,
    )
