"""Where `method="auto"` chooses between factorising at once and iterating."""

import math

import torch
from torch import Tensor

from ..._numerics.scaling import largest, unit_scales
from ..._support.devices import column_norms, epsilon, to_double
from ..direct import factorisation_error, solve_directly
from ..problem import Outcome, Problem
from .ladder import Ladder

# Below this size the iteration's bookkeeping outweighs its passes.
_SMALL_ELEMENTS = 1 << 20
# Nearer to square than this, even independent columns converge too slowly.
_LEAST_ASPECT = 4


def goes_direct(m: int, n: int) -> bool:
    return m * n < _SMALL_ELEMENTS or max(m, n) < _LEAST_ASPECT * min(m, n)


def solve_automatically(problem: Problem) -> Outcome:
    at_hand = not (problem.device or problem.mapped or problem.group.shared)
    if at_hand and not problem.force_passes and goes_direct(*problem.X.shape):
        outcome = _factorise(problem)
    else:
        outcome = Ladder(problem).climb()
    if problem.tol and outcome.error > problem.tol and outcome.shortfall is None:
        outcome.shortfall = (
            f"tol={problem.tol:g} is out of reach in {problem.dtype}: rounding leaves an estimated "
            f"error of {outcome.error:.1e}. Raise tol, add ridge, or use more precision."
        )
    return outcome


def _factorise(problem: Problem) -> Outcome:
    A, B = problem.X.to(problem.dtype), problem.Y.to(problem.dtype)
    X, Y, (m, n) = to_double(A), to_double(B), A.shape
    if problem.weights is not None:
        root = to_double(problem.weights).sqrt()[:, None]
        A, B = X, Y = root * X, root * Y
    if problem.ridge:
        # Wide: the extra unknowns are the residuals, and the minimum norm balances the two.
        penalty = math.sqrt(problem.ridge) * torch.eye(min(m, n), dtype=X.dtype, device=X.device)
        A = torch.cat([X, penalty], 0 if m >= n else 1)
        B = torch.nn.functional.pad(Y, (0, 0, 0, len(A) - m))
    found = solve_directly(A[None], B[None], problem.rule, finest=bool(problem.tol))
    x, eps = found.x[0, :n], epsilon(problem.dtype)
    residual = _safe_norms(Y - X @ x)
    size = _safe_norms(_safe_norms(to_double(A))[:n, None] * x)
    consistent = m < n and int(found.rank) == m
    misfit = torch.where(size > 0, residual / size, 0).max() * (not consistent)
    squared = found.method == "cholesky" and found.eps < eps**2
    error = eps / 2 + float(
        factorisation_error(found.condition[0], misfit, (m, n), squared, found.eps)
    )
    return Outcome(x, residual, error, int(found.rank), found.method, "torch")


def _safe_norms(t: Tensor) -> Tensor:
    scale = unit_scales(largest(t, 0))
    return column_norms(t * scale) / scale
