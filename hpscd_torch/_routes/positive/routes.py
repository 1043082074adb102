"""Posing the problem for `active_set`: by a factor of X, or by a sparse X itself."""

import math

import torch
from torch import Tensor

from ..._matrix.qr import PanelQR
from ..._matrix.sample import row_cap
from ..._numerics import error_model
from ..._numerics.estimate import reach
from ..._numerics.scaling import largest, safe_norms, unit_scales
from ..._numerics.triangles import Householder, cholesky
from ..._numerics.verdict import Accuracy
from ..._support.devices import abs2, is_single, to_double
from ..._support.errors import NonFiniteError
from ..panels import residual_norms
from ..problem import Outcome, Problem, Step
from ..sparse.conjugate import MOST_STEPS
from ..sparse.refinement import Refinement
from ..sparse.system import SparseSystem
from .active_set import clipped_sweeps, finish

_NOT_OPTIMAL = (
    "positive=True did not meet the optimality conditions: X is too ill-conditioned. Add ridge."
)
# A residual under this share of its target has too few digits in a difference of squares.
_CLOSE_FIT = 1e-6


class _Factor:
    """A small dense A on the host, which has the solutions that X has."""

    def __init__(self, A: Tensor, null_level: float) -> None:
        self.A, self._null_level = A, null_level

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
            if qr.R.diagonal().abs().min() > self._null_level:
                C = qr.reduce(b)
                z[free] = torch.linalg.solve_triangular(qr.R, C, upper=True)[:, 0]
                e = b - qr.expand(C)
                # Projected again, so that its rounding does not look like a gradient.
                return z, e - qr.expand(qr.reduce(e))
        z[free] = torch.linalg.lstsq(A, b, self._null_level, driver="gelsd").solution[:, 0]
        return z, b - self.A @ z

    def condition(self, free: Tensor) -> float:
        values = torch.linalg.svdvals(self.A[:, free])
        kept = values[values > self._null_level]
        return float(kept[0] / kept[-1]) if len(kept) else 1.0


def by_factor(problem: Problem, step: Step) -> Outcome:
    A, B, outside, arithmetic, units = _reduce(problem)
    if not math.isfinite(float(largest(A, (0, 1)) + largest(B, (0, 1)))):
        raise NonFiniteError
    norms = safe_norms(A)
    inverse, scale = torch.where(norms > 0, 1 / norms, 0)[:, None], unit_scales(largest(B, 0))
    system, B = _Factor(A * inverse.mT, problem.rule.null_level), B * scale
    a = clipped_sweeps(
        system, B, torch.zeros(len(norms), B.shape[1], dtype=B.dtype, device=B.device)
    )
    error, is_optimal = 0.0, True
    for c in range(B.shape[1]):
        a[:, c, None], holds = finish(system, B[:, c, None], a[:, c, None], len(A))
        is_optimal &= holds
    left = abs2(B - system.multiply(a)).sum(0) + outside * scale.square()
    for c in a.any(0).nonzero()[:, 0].tolist():
        condition, ratio = system.condition(a[:, c] > 0), float(left[c].sqrt() / a[:, c].norm())
        own = error_model.factorisation_error(arithmetic, condition, ratio, problem.rule.rows)
        error = max(error, float(own))
    coef, residual = a * inverse * (units[0] / (scale * units[1])), left.sqrt() / (scale * units[1])
    group, is_close = problem.group, (left < _CLOSE_FIT * abs2(B).sum(0)).any()
    coef = group.agree(coef)
    if problem.ridge or group.agreed(is_close):
        matrix, (Y, y_scale) = problem.matrix(tall=True), problem.scaled_targets()
        residual = (
            residual_norms(matrix, Y, (coef * y_scale).to(matrix.double_device)).cpu() / y_scale
        )
    far = float(reach(norms / units[0], safe_norms(norms[:, None] / units[0] * coef), True, len(A)))
    error, is_optimal = group.exchange((error, is_optimal))[0]
    residual = residual / math.sqrt(problem.weight_scale)
    problem.record(residual)
    accuracy = Accuracy(error, far, None if is_optimal else _NOT_OPTIMAL)
    return Outcome(coef, None, "active-set", accuracy, residual, backend=problem.kernels.name)


def _reduce(
    problem: Problem,
) -> tuple[Tensor, Tensor, Tensor, error_model.Arithmetic, tuple[float, Tensor]]:
    """A, B and the squares that B leaves out, on the host; and what X and Y were multiplied by."""
    matrix, rule, n = problem.matrix(tall=True), problem.rule, problem.X.shape[1]
    Y, y_scale = problem.scaled_targets()
    if is_single(problem.dtype) and problem.is_tall:
        G, cross, squares = (problem.group.agree(t).cpu() for t in matrix.gram(Y, precise=True))
        G.diagonal().add_(problem.ridge)
        is_zero = G.diagonal() == 0
        triangle = cholesky(G + torch.diag(is_zero * G.diagonal().max()))
        if triangle.amplification() <= error_model.LOSSLESS_GRAM_CONDITION:
            C, arithmetic = triangle.solve_adjoint(cross), error_model.gram_arithmetic(G.dtype)
            outside = (squares - abs2(C).sum(0)).clamp(min=0)
            return triangle.R * ~is_zero, C, outside, arithmetic, (1.0, y_scale)
    matrix.rescale(math.sqrt(problem.ridge))
    arithmetic, extra = error_model.householder_arithmetic(torch.float64, rule.rows), None
    if problem.ridge:
        identity = torch.eye(n, dtype=torch.float64, device=matrix.double_device)
        extra = math.sqrt(problem.ridge) * matrix.scale * identity
    if problem.is_tall or problem.ridge:
        qr = PanelQR(matrix, Y, extra)
        if problem.is_tall and (cap := row_cap(matrix, rule, abs2(qr.R).sum())) is not None:
            qr = PanelQR(matrix, Y, extra, cap=cap)
        A, B, outside = (problem.group.agree(t).cpu() for t in (qr.R, qr.C, qr.outside))
        return A, B, outside, arithmetic, (matrix.scale, y_scale)
    parts = [
        (X, to_double(y) * (1 if root is None else root))
        for X, y, root in matrix.weighted(Y, len(Y))
    ]
    A, B = (torch.cat(panels).cpu() for panels in zip(*parts))
    return A, B, B.new_zeros(B.shape[1]), arithmetic, (matrix.scale, y_scale)


class _Iterated:
    def __init__(self, system: SparseSystem, most_steps: float) -> None:
        self._system, self._steps_left = system, most_steps
        self.multiply, self.multiply_adjoint = system.multiply, system.multiply_adjoint
        self.error, self.is_done = 0.0, True  # of the last solve

    def solve(self, b: Tensor, free: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        z = start * free
        if self._steps_left > 0:
            refinement = Refinement(self._system, free.double(), self._steps_left)
            z, error, is_done = refinement.run(b, z, 0.0)
            self._steps_left = refinement.steps_left
            self.error, self.is_done = float(error[0]), bool(is_done[0])
        if self._steps_left <= 0:
            raise _OutOfSteps(start)
        return z, b - self.multiply(z)


class _OutOfSteps(Exception):
    """Carries the last feasible point."""


def by_sparse_steps(problem: Problem, step: Step) -> Outcome:
    sparse = SparseSystem(problem)
    B, n, most = sparse.B, sparse.X.shape[1], problem.passes.limit or MOST_STEPS
    a = clipped_sweeps(_Iterated(sparse, 0), B, B.new_zeros(n, B.shape[1]))
    error, unfinished = 0.0, None
    for c in range(B.shape[1]):
        system = _Iterated(sparse, most // B.shape[1] if problem.passes.limit else most)
        try:
            a[:, c, None], holds = finish(system, B[:, c, None], a[:, c, None], len(B))
        except _OutOfSteps as stop:
            a[:, c, None], holds = stop.args[0], False
        error = max(error, system.error if holds else 1.0)
        if not (holds and system.is_done):
            unfinished = f"{_NOT_OPTIMAL[:-1]}, or raise max_sweeps."
    coef, residual = sparse.in_units(a)
    problem.record_last(residual)
    return Outcome(coef, None, "active-set", Accuracy(error, 0.0, unfinished), residual)
