"""The normal equations, by Cholesky's factorisation: the cheapest route, on any device.

In the data's own precision they need iterative refinement and a modest condition number. In double
precision, single-precision data loses nothing, and the Gram matrix also shows its rank.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._matrix.sample import row_cap, sampled_row_norms
from .._numerics import error_model
from .._numerics.conditioning import Conditioning
from .._numerics.estimate import Findings
from .._numerics.reduced import ByGram
from .._numerics.triangles import Triangle, assess_readings, cholesky
from .._problem.full_rank import fetch_sizes, keep_if_good, wants_residual
from .._problem.problem import Outcome, Problem
from .._problem.tall_form import TallForm
from .._support.devices import column_norms, to_double
from .._support.errors import NonFiniteError
from .step import Step

# A solution, the size of its last refinement in the fit, and its residual norms.
_Solved = tuple[Tensor, Tensor | None, Tensor | None]


def solve(problem: Problem, step: Step) -> Outcome | None:
    form = TallForm(problem)
    if not step.any_rank:
        return _at_full_rank(form, step)
    found = reduce(form)
    if found is None:
        return None
    reduced, conditioning = found
    finished = reduced.finish(form.rule, conditioning, problem.group.agreed)
    return form.conclude(reduced, finished, "cholesky")


def reduce(form: TallForm) -> tuple[ByGram, Conditioning] | None:
    """Return the normal equations of one system in single precision, with their assessment.

    Returns None if they do not resolve what the rank rule asks, or lose light rows in their sums.
    """
    problem, matrix, group = form.problem, form.matrix, form.problem.group
    # A sample is taken in case it is needed, so that a GPU is waited for only once.
    sample = sampled_row_norms(matrix) if form.is_tall and matrix.device.type != "cpu" else None
    *sums, sample = form.move_to_host(*form.gram(in_float64=True), sample)
    reduced, rule = ByGram(*sums), form.rule
    total = reduced.column_squares().sum()
    if not math.isfinite(group.agree(total + reduced.squares.sum() + form.short.y.abs().sum())):
        raise NonFiniteError
    found = reduced.assess(rule)
    lossless = found.amplification <= error_model.LOSSLESS_GRAM_CONDITION
    clear, lossless = group.first((bool(found.clear), bool(lossless)))
    if not (clear and lossless) and problem.passes.can_afford(2):
        total = total - matrix.columns * form.short.ridge
        resolved = clear or error_model.gram_resolves(rule)
        if not resolved or row_cap(matrix, rule, total, sample, form.roots) is not None:
            problem.passes.count()
            return None
    return reduced, found


def _at_full_rank(form: TallForm, step: Step) -> Outcome | None:
    """Factorise, solve and refine a system or a batch, and only then look at the numbers."""
    problem, rule, matrix = form.problem, form.rule, form.matrix
    G, cross, _ = form.gram(step.in_float64)
    triangle = cholesky(G)
    if form.is_tall:
        x, moved, residual = _tall(form, triangle, cross, step.refinements)
    else:
        x, moved, residual = _wide(form, triangle, step)
    outcome = Outcome(x, matrix.columns, "cholesky", backend=matrix.kernels.name)
    outcome.residual_norm = residual if wants_residual(problem) else None

    limit, arithmetic = error_model.GRAM_CONDITION, error_model.gram_arithmetic(G.dtype)
    if not step.in_float64:
        limit = error_model.refinable_condition(problem.dtype)
        arithmetic = error_model.refined_arithmetic(problem.dtype)
    # On the host, sharper bounds can wait until they are needed.
    readings = [triangle.norms] if G.is_cpu else triangle.readings(rule, sharp=True, G=G)
    scaled = triangle.norms[..., None] * x if form.is_tall else x
    sizes, (steps, *readings_found) = fetch_sizes(
        problem, outcome, scaled, triangle.norms[..., :0] if moved is None else moved, *readings
    )
    found = (
        triangle.assess(rule, limit) if G.is_cpu else assess_readings(readings_found, rule, limit)
    )
    good, condition = found.clear, found.condition
    if G.is_cpu and good.any() and (moved is not None or problem.want_error):
        condition = np.fmin(condition, triangle.condition(triangle.norms))
    if moved is not None:
        with np.errstate(all="ignore"):
            good = good & error_model.is_refined(condition[..., None], steps, sizes.solution).all(
                -1
            )
    if problem.want_spectrum and good.any():
        outcome.singular_values = torch.linalg.svdvals(triangle.R.nan_to_num(0, 0, 0))
    findings = Findings(arithmetic, matrix.rows, torch.from_numpy(readings_found[0]), condition)
    return keep_if_good(problem, outcome, findings, sizes, good)


def _ridge(form: TallForm) -> float | Tensor:
    ridge = form.short.ridge
    return ridge[..., None, None] if isinstance(ridge, Tensor) else ridge


def _tall(form: TallForm, triangle: Triangle, cross: Tensor, refinements: int) -> _Solved:
    problem, matrix = form.problem, form.matrix
    x, whitened = triangle.solve_normal(cross), None
    for _ in range(refinements):
        point = x.to(problem.dtype)
        gradient = matrix.fused_pass(point, form.Y)[..., :-1, :]
        if form.rule.penalised:
            gradient = gradient - _ridge(form) * to_double(point)
        whitened = triangle.solve_adjoint(gradient)
        x = point + triangle.solve(whitened)
    residual = None
    if wants_residual(problem):
        residual = matrix.fused_pass(x, form.Y)[..., -1, :].real.sqrt()
    return x, None if whitened is None else column_norms(whitened), residual


def _wide(form: TallForm, triangle: Triangle, step: Step) -> _Solved:
    """The solution is `a = T z`. Each step is added to `a`, since z is too large to hold it."""
    matrix, y, ridge = form.matrix, form.short.y, _ridge(form)
    z = triangle.solve_normal(y)
    if step.in_float64:  # The equations are solved exactly, so only the ridge leaves a residual.
        return (
            form.times(z),
            None,
            column_norms(ridge * z) if wants_residual(form.problem) else None,
        )
    a = form.Y.new_zeros(*form.Y.shape[:-1], y.shape[-1])

    def weighted(t: Tensor) -> Tensor:
        return t if form.roots is None else form.roots[:, None] * t

    def advance(dz: Tensor) -> Tensor:
        """Add `T dz` to `a`, and return the residual after that."""
        return y - weighted(matrix.fused_pass(-weighted(dz), a, write_back=True)[..., :-1, :])

    residual = left = advance(z)
    for _ in range(step.refinements):
        left = residual - ridge * z if form.rule.penalised else residual
        dz = triangle.solve_normal(left)
        z, residual = z + dz, advance(dz)
    return a, column_norms(left / triangle.norms[..., None]), column_norms(residual)
