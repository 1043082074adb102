"""Quick ways to a solution, which may fail. Each gives a feasible point.

One that claims to have found the minimum also gives the condition number of its free columns.
"""

import math

import torch
from torch import Tensor

from ... import _kernels
from ..._support.extension import extension
from .active_set import ENTERS, rounding, violations
from .systems import EPS, Dense, System, norms
from .terms import Terms

# Up to this condition number, refinement gives Cholesky's factor the accuracy of QR.
MOST_CONDITION = 1e6
# Sweeps before the active set takes over: by blocks, by columns in C++, and on a GPU.
_BLOCK_SWEEPS, _COMPILED_SWEEPS, _GPU_SWEEPS = 12, 12, 100
# A working set has so many columns: at first, and at most.
_FEWEST_COLUMNS, _MOST_COLUMNS = 64, 4096
_MOST_WORKING_SETS, _MOST_DUAL_STEPS = 40, 50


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


def compiled(system: Dense, b: Tensor, terms: Terms, a: Tensor, is_warm: bool) -> Tensor:
    """Improve `a` in place by the extension, and return the condition numbers.

    Of a wide matrix it takes a growing set of the steepest columns, and never touches most
    (Massias, Gramfort and Salmon, 2018).
    """
    (k, n), sweeps = a.shape, 0 if is_warm else _COMPILED_SWEEPS
    index, conditions = torch.arange(n, device=a.device), b.new_full((k,), math.inf)
    if n <= max(system.rows, min(_MOST_COLUMNS // 2, _FEWEST_COLUMNS * (4 + k))):
        return _on_columns(system.columns(index), b, terms, a, sweeps)
    # With a ridge the set may outgrow the rows, and then the dual is quicker.
    most = 2 * system.rows if terms.ridge.all() else _MOST_COLUMNS // 2
    for _ in range(_MOST_WORKING_SETS):
        slopes, is_used = violations(system, b, terms, a)[0].amax(0), a.any(0)
        if not slopes.max() > 1 and conditions.isfinite().all():
            return conditions
        if (count := int(is_used.sum())) > most:
            break
        size = min(n, max(2 * count, count + _FEWEST_COLUMNS))
        index = slopes.masked_fill(is_used, math.inf).topk(size).indices.sort().values
        own = a[:, index]
        conditions = _on_columns(system.columns(index), b, terms.of_columns(index), own, 0)
        a[:, index] = own
        if not conditions.isfinite().all():
            break
    return conditions.fill_(math.inf)


def _on_columns(columns: Tensor, b: Tensor, terms: Terms, a: Tensor, sweeps: int) -> Tensor:
    conditions = b.new_full((len(b),), math.inf)
    operands = columns, columns @ columns.mT, b, b @ columns.mT, *terms
    extension.solve_constrained(*operands, sweeps, ENTERS * EPS, a, conditions)
    return conditions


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
