"""The normal equations, with products in the data's own precision and refined, or else widened."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.estimate import Findings
from ..._numerics.triangles import Triangle, cholesky
from ..._support.devices import fetch, to_double
from ..problem import Outcome, Problem, Step
from .outcome import Sizes, conclude, measure, norms


class _Queued(NamedTuple):
    x: Tensor
    step: Tensor | None  # what the last refinement changed in the fit
    residual: Tensor | None


def by_cholesky(problem: Problem, step: Step) -> Outcome | None:
    X = problem.X.resolve_neg()
    rule = problem.rule
    tall = problem.is_tall
    T = X if tall else X.mH
    Y = problem.Y.to(problem.dtype).resolve_neg()
    (rows, n), weights = T.shape[-2:], problem.weights
    if tall:
        narrow = None if weights is None else weights.to(problem.dtype.to_real())
        sums = problem.kernels.gram(T, Y, weights if step.precise else narrow, step.precise)
    else:
        sums = problem.kernels.gram(T, Y.new_empty(*T.shape[:-1], 0), None, step.precise)
        if weights is not None:
            sums[:n] *= (weights[:, None] * weights).sqrt()
    G, ridge = sums[..., :n, :n], problem.ridge
    ridge = to_double(ridge)[..., None, None] if isinstance(ridge, Tensor) else ridge
    if rule.penalised:
        G.diagonal(0, -2, -1)[..., None].add_(ridge)
    triangle = cholesky(G)
    lengths = triangle.norms
    if tall:
        queued = _tall(problem, Y, narrow, ridge, triangle, sums[..., :n, n:], step.refinements)
    else:
        queued = _wide(problem, Y, ridge, triangle, lengths, step)
    x, moved, residual = queued
    sizes = measure(problem, x, lengths[..., None] * x if tall else x, residual)
    steps = sizes[0] if moved is None else moved
    decided = rule.decided
    facts = fetch(
        *sizes, steps, lengths if decided is None else decided, *triangle.summary(G, lengths)
    )
    found = Sizes(*facts[:4])
    steps_taken, earlier, *summary = facts[4:]

    limit = error_model.GRAM_CONDITION
    arithmetic = error_model.gram_arithmetic(G.dtype)
    if not step.precise:
        limit = error_model.refinable_condition(problem.dtype)
        arithmetic = error_model.refined_arithmetic(problem.dtype)
    with np.errstate(all="ignore"):
        column_norms, condition, good = Triangle.judge(summary, rule, limit)
        if moved is not None:
            is_refined = error_model.is_refined(condition[..., None], steps_taken, found.solution)
            good &= is_refined.all(-1)
    if decided is not None:
        good &= earlier[..., 0] == n
    outcome = Outcome(x, n, "cholesky", residual_norm=residual, backend=problem.kernels.name)
    if problem.want_spectrum and good.any():
        outcome.singular_values = torch.linalg.svdvals(triangle.R.nan_to_num(0, 0, 0))
    findings = Findings(arithmetic, rows, torch.from_numpy(column_norms), condition)
    return conclude(problem, outcome, findings, found, good)


def _tall(
    problem: Problem,
    Y: Tensor,
    weights: Tensor | None,
    ridge: float | Tensor,
    triangle: Triangle,
    cross: Tensor,
    refinements: int,
) -> _Queued:
    def evaluate(point: Tensor) -> Tensor:
        return problem.kernels.fused_pass(problem.X.resolve_neg(), point, Y, weights, False, False)

    x, whitened = triangle.solve_normal(cross), None
    for _ in range(refinements):
        point = x.to(problem.dtype)
        gradient = evaluate(point)[..., :-1, :]
        whitened = triangle.solve_adjoint(
            gradient - ridge * to_double(point) if problem.rule.penalised else gradient
        )
        x = point + triangle.solve(whitened)
    residual = None
    if problem.want_residual or problem.want_error:
        residual = evaluate(x.to(problem.dtype))[..., -1, :].real.sqrt()
    return _Queued(x, None if whitened is None else norms(whitened), residual)


def _wide(
    problem: Problem,
    Y: Tensor,
    ridge: float | Tensor,
    triangle: Triangle,
    lengths: Tensor,
    step: Step,
) -> _Queued:
    """`a = Xᴴ √W z`. Each step is added to `a` itself, since z is too large to hold it."""
    T, y = problem.X.resolve_neg().mH, to_double(Y)
    root = None if problem.weights is None else problem.weights.sqrt()[:, None]

    def weighted(t: Tensor) -> Tensor:
        return t if root is None else root * t

    z = dz = triangle.solve_normal(weighted(y))
    if step.precise:
        T = to_double(T)
        a = T @ weighted(z)
        wanted = problem.want_residual or problem.want_error
        return _Queued(a, None, norms(weighted(y - T.mH @ a)) if wanted else None)
    a = Y.new_zeros(*T.shape[:-1], Y.shape[-1])

    def advance(dz: Tensor) -> Tensor:
        """The residual after the step."""
        move = -weighted(dz).to(problem.dtype)
        return weighted(y - problem.kernels.fused_pass(T, move, a, None, True, False)[..., :-1, :])

    residual = left = advance(dz)
    for _ in range(step.refinements):
        left = residual - ridge * z if problem.rule.penalised else residual
        dz = triangle.solve_normal(left)
        z, residual = z + dz, advance(dz)
    return _Queued(a, norms(left / lengths[..., None]), norms(residual))
