"""Posing the problem for `active_set` by a small factor that has the solutions of X."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._matrix.qr import PanelQR
from ..._matrix.sample import row_cap
from ..._numerics import error_model
from ..._numerics.estimate import reach_of
from ..._numerics.false_directions import without_false_directions
from ..._numerics.scaling import largest, reciprocal, safe_norms, unit_scales
from ..._numerics.triangles import Householder, cholesky
from ..._numerics.verdict import Accuracy
from ..._support.devices import abs2, column_norms, to_double
from ..._support.errors import NonFiniteError
from ..panels import residual_norms
from ..problem import Outcome, Problem, Step
from .active_set import NOT_OPTIMAL, clipped_sweeps, finish
from .together import solve_together

# A residual under this share of its target has too few digits in a difference of squares.
_CLOSE_FIT = 1e-6


class _Reduced(NamedTuple):
    """`|B - A a|² + outside` is the objective, with X and Y scaled. On the host."""

    A: Tensor
    B: Tensor
    outside: Tensor
    arithmetic: error_model.Arithmetic
    x_scale: float
    y_scale: Tensor


def by_gram(problem: Problem, step: Step) -> Outcome | None:
    """For tall single-precision data, if its Gram matrix in double loses none of its digits."""
    Y, y_scale = problem.scaled_targets()
    G, cross, squares = (problem.group.agree(t).cpu() for t in problem.matrix().gram(Y, True))
    G.diagonal().add_(problem.ridge)
    is_zero = G.diagonal() == 0
    triangle = cholesky(G + torch.diag(is_zero * G.diagonal().max()))
    if not problem.group.agreed(triangle.amplification() <= error_model.LOSSLESS_GRAM_CONDITION):
        return None
    C = triangle.solve_adjoint(cross)
    outside = (squares - abs2(C).sum(0)).clamp(min=0)
    arithmetic = error_model.gram_arithmetic(G.dtype)
    return _solve(problem, _Reduced(triangle.R * ~is_zero, C, outside, arithmetic, 1.0, y_scale))


def by_householder(problem: Problem, step: Step) -> Outcome:
    """For any matrix. A wide one without ridge is its own factor."""
    matrix = problem.matrix(tall=True)
    Y, y_scale = problem.scaled_targets()
    matrix.rescale(math.sqrt(problem.ridge))
    if problem.is_tall or problem.ridge:
        penalty = math.sqrt(problem.ridge) * matrix.scale
        qr = PanelQR(matrix, Y, penalty)
        cap = row_cap(matrix, problem.rule, abs2(qr.R).sum()) if problem.is_tall else None
        if cap is not None:
            qr = PanelQR(matrix, Y, penalty, cap=cap)
        R = qr.R
        if cap is None:
            R = without_false_directions(R, qr.rows(lambda: None), problem.rule).R
        A, B, outside = (problem.group.agree(t).cpu() for t in (R, qr.C, qr.outside))
    else:
        parts = [
            (X, to_double(y) if root is None else root * to_double(y))
            for X, y, root in matrix.weighted(Y, len(Y))
        ]
        A, B = (torch.cat(panels).cpu() for panels in zip(*parts))
        outside = B.new_zeros(B.shape[1])
    arithmetic = error_model.householder_arithmetic(torch.float64, problem.rule.rows)
    return _solve(problem, _Reduced(A, B, outside, arithmetic, matrix.scale, y_scale))


class _Factor:
    """A small dense A on the host, which has the solutions that X has."""

    def __init__(self, A: Tensor, null_level: float) -> None:
        self.A, self.null_level = A, null_level

    def multiply(self, a: Tensor) -> Tensor:
        return self.A @ a

    def multiply_adjoint(self, E: Tensor) -> Tensor:
        return self.A.mT @ E

    def solve(self, b: Tensor, free: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        z, A = torch.zeros_like(start), self.A[:, free[:, 0]]
        if not A.shape[1]:
            return z, b
        if A.shape[1] <= len(A):
            qr = Householder(A)
            if qr.R.diagonal().abs().min() > self.null_level:
                C = qr.reduce(b)
                z[free] = torch.linalg.solve_triangular(qr.R, C, upper=True)[:, 0]
                e = b - qr.expand(C)
                # Projected again, so that its rounding does not look like a gradient.
                return z, e - qr.expand(qr.reduce(e))
        z[free] = torch.linalg.lstsq(A, b, self.null_level, driver="gelsd").solution[:, 0]
        return z, b - self.A @ z

    def condition(self, free: Tensor) -> float:
        values = torch.linalg.svdvals(self.A[:, free])
        kept = values[values > self.null_level]
        return float(kept[0] / kept[-1]) if len(kept) else 1.0


def _solve(problem: Problem, reduced: _Reduced) -> Outcome:
    A, B, outside, arithmetic, x_scale, y_scale = reduced
    if not math.isfinite(float(largest(A, (0, 1)) + largest(B, (0, 1)))):
        raise NonFiniteError
    norms = safe_norms(A)
    scale = unit_scales(largest(B, 0))
    system = _Factor(A * reciprocal(norms), problem.rule.null_level)
    B, y_scale = B * scale, y_scale * scale
    compiled = _kernels.preferred(problem.backend, problem.X.device, A.dtype) == "native"
    together = solve_together(system.A, B, system.null_level, compiled)
    a, conditions, is_optimal = together.a.mT, together.condition, True
    hard = (~together.is_solved).nonzero()[:, 0].tolist()
    if hard:
        a[:, hard] = clipped_sweeps(system, B[:, hard], a[:, hard])
    for c in hard:
        a[:, c, None], holds = finish(system, B[:, c, None], a[:, c, None], len(A))
        conditions[c] = system.condition(a[:, c] > 0)
        is_optimal &= holds
    if problem.tol and not hard and len(conditions) == 1:  # the bound may be many times too high
        conditions[0] = system.condition(a[:, 0] > 0)
    left = abs2(B - system.multiply(a)).sum(0) + outside * scale.square()
    sizes, residuals = column_norms(a).numpy(), left.sqrt().numpy()
    errors = error_model.solution_error(
        arithmetic, conditions.numpy(), sizes, residuals, problem.rule.rows
    )
    error = float(
        error_model.relative_error(errors * (sizes > 0), sizes, residuals, arithmetic.eps).max()
    )
    group = problem.group
    error, is_optimal = group.first((error, is_optimal))
    coef = group.agree(a * reciprocal(norms)[:, None] * (x_scale / y_scale))
    residual = left.sqrt() / y_scale
    if problem.ridge or group.agreed((left < _CLOSE_FIT * abs2(B).sum(0)).any()):
        residual = _measured_residual(problem, coef)
    residual = residual / math.sqrt(problem.weight_scale)
    problem.record(residual)
    unfinished = None if is_optimal else f"{NOT_OPTIMAL} Add ridge."
    accuracy = Accuracy(error, reach_of(coef, norms / x_scale), unfinished)
    return Outcome(coef, None, "active-set", accuracy, residual, backend=problem.kernels.name)


def _measured_residual(problem: Problem, coef: Tensor) -> Tensor:
    matrix = problem.matrix(tall=True)
    Y, y_scale = problem.scaled_targets()
    return residual_norms(matrix, Y, (coef * y_scale).to(matrix.double_device)).cpu() / y_scale
