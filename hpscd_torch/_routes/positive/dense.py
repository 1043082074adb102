"""Posing the problem for `active_set` by a small factor that has the solutions of X."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels
from ..._numerics import error_model
from ..._numerics.estimate import underflow_sensitivity
from ..._numerics.false_directions import Rows
from ..._numerics.rank import RankRule
from ..._numerics.reduced import ByGram, ByQR, Reduced
from ..._numerics.scaling import largest, reciprocal, safe_norms, unit_scales
from ..._numerics.triangles import Householder
from ..._numerics.verdict import Accuracy
from ..._problem.problem import Outcome, Problem
from ..._problem.tall_form import TallForm
from ..._support.devices import abs2, column_norms, is_single, to_host
from ..._support.errors import NonFiniteError
from .. import gram, qr
from .active_set import NOT_OPTIMAL, clipped_sweeps, finish
from .together import solve_together


class PositiveFit(NamedTuple):
    coef: Tensor  # (n, k), on the host
    norms: Tensor  # of the columns
    accuracy: Accuracy  # without its sensitivity to underflow, which depends on the units


def solve(problem: Problem) -> Outcome:
    form, group = TallForm(problem, rescale=True, tall=True), problem.group
    reduced = _reduce(form)
    compiled = _kernels.preferred(problem.backend, problem.X.device, torch.float64) == "native"
    z, norms, accuracy = solve_reduced(reduced, problem.rule, compiled, bool(problem.tol))
    z, accuracy = group.agree(z), Accuracy(*group.first(accuracy))
    _, _, x_scale, y_scale, _ = to_host(*form.short)
    residual = (
        form.tall_residual(reduced, z)[None].cpu() / y_scale / math.sqrt(problem.weight_scale)
    )
    coef = z * x_scale / y_scale
    problem.record(residual[0])
    accuracy = accuracy._replace(underflow_sensitivity=underflow_sensitivity(coef, norms / x_scale))
    return Outcome(coef, None, "active-set", accuracy, residual[0], backend=problem.kernels.name)


def _reduce(form: TallForm) -> Reduced:
    problem = form.problem
    if not (problem.is_tall or problem.ridge):  # A wide matrix is its own factor.
        A, B = to_host(*form.matrix.written_out(form.Y))
        return ByQR(A, B, B.new_zeros(B.shape[1]), Rows(None, len(A)), checks_rank=False)
    if is_single(problem.dtype) and problem.is_tall and (found := gram.reduce(form)):
        reduced = found[0]
        # A column of zeros costs no digits.
        G = reduced.G + torch.diag(reduced.column_squares() == 0)
        amplification = ByGram(G, reduced.C, reduced.squares).triangle.amplification()
        if problem.group.agreed(amplification <= error_model.LOSSLESS_GRAM_CONDITION):
            return reduced
    return qr.reduce(form)[0]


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


def solve_reduced(
    reduced: Reduced, rule: RankRule, compiled: bool, sharp: bool = False
) -> PositiveFit:
    """Minimise over non-negative coefficients. `sharp` asks for a closer error estimate."""
    rows = reduced.as_rows()
    R = rows.without_null_directions(rule) if isinstance(reduced, ByQR) else rows.R
    A, B, outside = (rows.rows.agree(t) for t in to_host(R, rows.C, rows.outside))
    if not math.isfinite(float(largest(A, (0, 1)) + largest(B, (0, 1)))):
        raise NonFiniteError
    norms, scale = safe_norms(A), unit_scales(largest(B, 0))
    system, B = _Factor(A * reciprocal(norms), rule.null_level), B * scale
    together = solve_together(system.A, B, system.null_level, compiled)
    a, conditions, is_optimal = together.a.mT, together.condition, True
    hard = (~together.is_solved).nonzero()[:, 0].tolist()
    if hard:
        a[:, hard] = clipped_sweeps(system, B[:, hard], a[:, hard])
    for c in hard:
        a[:, c, None], holds = finish(system, B[:, c, None], a[:, c, None], len(A))
        conditions[c] = system.condition(a[:, c] > 0)
        is_optimal &= holds
    if sharp and not hard and len(conditions) == 1:  # the bound may be many times too high
        conditions[0] = system.condition(a[:, 0] > 0)

    left = abs2(B - system.multiply(a)).sum(0) + outside * scale.square()
    sizes, residuals, arithmetic = column_norms(a).numpy(), left.sqrt().numpy(), reduced.arithmetic
    errors = error_model.solution_error(arithmetic, conditions.numpy(), sizes, residuals, rule.rows)
    error = error_model.relative_error(errors * (sizes > 0), sizes, residuals, arithmetic.eps)
    accuracy = Accuracy(
        float(error.max()), 0.0, None if is_optimal else f"{NOT_OPTIMAL} Add ridge."
    )
    return PositiveFit(a * reciprocal(norms)[:, None] / scale, norms, accuracy)
