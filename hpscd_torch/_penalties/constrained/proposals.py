"""Quick ways to a solution, which may fail. Each gives a feasible point.

One that claims to have found the minimum also gives the condition number of its free columns.
"""

import math

import torch
from torch import Tensor

from ... import _kernels
from ..._numerics.error_model import ENTERS
from .active_set import rounding
from .systems import EPS, Dense, System, norms
from .terms import Terms

# Up to this condition number, refinement gives Cholesky's factor the accuracy of QR.
MOST_CONDITION = 1e6
# Sweeps before the active set takes over: by blocks, and on a GPU.
_BLOCK_SWEEPS, _GPU_SWEEPS = 12, 100
_MOST_DUAL_STEPS = 50


def block_sweeps(system: System, b: Tensor, terms: Terms, a: Tensor) -> Tensor:
    """Run the paper's Algorithm 2 on all columns at once, with a line search."""
    for _ in range(_BLOCK_SWEEPS):
        dots = system.dots(b - system.multiply(a))
        step = terms.shrunk(a + dots, 1 + terms.ridge) - a
        gain = step * (dots - terms.ridge * a) - terms.kink * ((a + step).abs() - a.abs())
        curvature = norms(system.multiply(step)).square() + (terms.ridge * step**2).sum(1, True)
        length = (gain.sum(1, keepdim=True) / curvature).nan_to_num(0, 0, 0).clamp(0, 1)
        a = (a + length * step).clamp(terms.low, terms.high)
    return a


def column_sweeps(
    system: Dense, b: Tensor, terms: Terms, a: Tensor, kernels: _kernels.Kernels, on: torch.device
) -> Tensor:
    """Run the paper's Algorithm 1 through the Gram matrix, on the device of these kernels."""
    A = system.A * system.units
    operands = A.mT @ A, system.dots(b - system.multiply(a)), a, torch.stack(terms[:4])  # type: ignore[arg-type]
    G, dots, start, stacked = (t.to(on).contiguous() for t in operands)
    return kernels.threshold_sweeps(G, dots, start, stacked, _GPU_SWEEPS).to(a.device)


def by_dual(system: Dense, b: Tensor, terms: Terms) -> tuple[Tensor, float]:
    """Solve one target whose every column has a ridge, on the side of the rows.

    The residual e gives each coefficient by itself. Newton's method finds the e that those
    coefficients reproduce, which is the minimum of a convex function.
    """

    def at(e: Tensor) -> tuple[Tensor, Tensor]:
        dots = system.dots(e)
        a = terms.shrunk(dots, terms.ridge)
        return a, ((e / 2 - b) * e).sum() + (dots * a).sum() - terms.cost(a).sum()

    e, K = torch.zeros_like(b), torch.eye(system.rows, dtype=b.dtype, device=b.device)
    a, value = at(e)
    # At first every column takes part, which gives the fit without bounds.
    free = torch.ones_like(a, dtype=torch.bool)
    for _ in range(_MOST_DUAL_STEPS):
        miss = b - e - system.multiply(a)
        if norms(miss) <= 10 * ENTERS * rounding(b, a):
            return a, math.sqrt(K.trace())
        index = free[0].nonzero()[:, 0]
        M = system.columns(index).mul_(terms.ridge[0, index, None].rsqrt())
        K = M.mT @ M
        K.diagonal().add_(1)
        step = torch.cholesky_solve(miss.mT, torch.linalg.cholesky_ex(K).L).mT
        for halvings in range(40):
            trial, lower = at(e + step / 2**halvings)
            if lower <= value + 1e3 * EPS * value.abs():
                break
        else:
            break
        e, a, value, free = e + step / 2**halvings, trial, lower, terms.is_free(trial)
    return a, math.inf
