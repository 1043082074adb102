"""The normal equations on the guess that the rank is full, with a fixed number of refinements.

In the data's own precision they need refinement, and a condition number at which that converges.
The error model says when it does. It cannot say so for a Gram matrix from the matrix units, whose
rounding depends on the data. So there a probe is refined beside the targets: it starts at random
and solves `T z = 0`, and its steps show how much each refinement gains.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.estimate import Findings
from ..._numerics.triangles import Triangle, assess_readings, cholesky
from ..._problem.problem import Outcome
from ..._problem.step import Step
from ..._support.devices import column_norms, epsilon, send, to_double
from ..._support.randomness import probe
from ..full_rank import fetch_sizes, keep_if_good, wants_residual
from ..tall_form import TallForm

# The probe's own rate may be this many times better than that of the worst direction.
_PROBE_SAFETY = 3
# The share of the probe that may be left. A null direction would keep nearly all of it.
_PROBE_LEFT = 1e-3


class _Refined(NamedTuple):
    """The probe, if there is one, is the last column of `steps` and not in the other two."""

    x: Tensor
    residual: Tensor | None  # the norms
    steps: list[Tensor]  # the sizes in the fit of the last two refinements, or of as many as it had
    probe: Tensor | None  # what is left of it


def solve(form: TallForm, step: Step) -> Outcome | None:
    """Factorise, solve and refine a system or a batch, and only then look at the numbers."""
    if not step.in_float64 and not form.Y.is_cpu:
        form.matrix, form.Y = form.matrix.copied_once(), form.Y.to(form.problem.dtype)
    problem, rule, matrix, n = form.problem, form.rule, form.matrix, form.matrix.columns
    is_rough, is_dead = step.variant == "rough", None
    if is_rough:
        G, cross = matrix.rough_gram(form.Y)
    else:
        G, cross, _ = matrix.gram(form.Y, step.in_float64)
    # Narrowed weights may hide a column, and a derivative must repeat an earlier rank.
    if is_rough and form.is_tall and problem.weights is None and rule.decided is None:
        # A column of zeros, as a dead unit gives, gets a ridge of its own and stays at zero.
        is_dead = G.diagonal() == 0
        G.diagonal().addcmul_(is_dead, G.diagonal().mean())
    triangle, start = cholesky(G), None
    if G.is_cpu and G.dim() == 2 and not triangle.exists:  # The host can look at no cost.
        return None
    if is_rough:
        w = send(probe(n), G.device, G.dtype)
        start = triangle.solve(w if is_dead is None else w.masked_fill(is_dead[:, None], 0))
    refined = (
        _tall(form, triangle, cross, start, step)
        if form.is_tall
        else _wide(form, triangle, start, step)
    )

    x, norms = refined.x, triangle.norms[..., None]
    outcome = Outcome(x, n, "cholesky", backend=matrix.kernels.name)
    outcome.residual_norm = refined.residual if wants_residual(problem) else None
    # On the host, sharper bounds can wait until they are needed.
    readings = [triangle.norms] if G.is_cpu else triangle.readings(rule, sharp=True, G=G)
    asked = {"steps": refined.steps, "triangle": readings}
    if start is not None and refined.probe is not None:
        asked["probe"] = [column_norms(norms * torch.cat([start, refined.probe], 1))]
    if is_dead is not None:
        asked["dead"] = [is_dead, x.any(1)]
    sizes, found = fetch_sizes(problem, outcome, norms * x if form.is_tall else x, **asked)

    limit, arithmetic = error_model.GRAM_CONDITION, error_model.gram_arithmetic(G.dtype)
    if not step.in_float64:
        limit = (
            error_model.GRAM_CONDITION
            if is_rough
            else error_model.refinable_condition(problem.dtype)
        )
        arithmetic = error_model.refined_arithmetic(problem.dtype)
    _, condition, good = (
        triangle.assess(rule, limit)
        if G.is_cpu
        else assess_readings(found["triangle"], rule, limit)
    )
    if G.is_cpu and good.any() and (refined.steps or problem.want_error):
        condition = np.fmin(condition, triangle.condition(triangle.norms))
    if refined.steps:
        good = good & _has_converged(found, condition, sizes.solution, epsilon(problem.dtype))
    if is_dead is not None:
        # A column whose squares only underflowed has a coefficient, and needs a route in double.
        good = good & ~(found["dead"][0] * found["dead"][1]).any()
        outcome.rank = n - int(found["dead"][0].sum())
    if problem.want_spectrum and good.any():
        outcome.singular_values = torch.linalg.svdvals(triangle.R.nan_to_num(0, 0, 0))
    findings = Findings(arithmetic, matrix.rows, torch.from_numpy(found["triangle"][0]), condition)
    return keep_if_good(problem, outcome, findings, sizes, np.asarray(good))


@np.errstate(all="ignore")
def _has_converged(
    found: dict[str, list[np.ndarray]], condition: np.ndarray, size: np.ndarray, eps: float
) -> np.ndarray:
    last = found["steps"][-1]
    if "probe" not in found:
        return np.asarray(error_model.is_refined(condition[..., None] ** 2, last, size).all(-1))
    before, after = found["probe"][0]
    rate = _PROBE_SAFETY * (last[-1] and last[-1] / found["steps"][-2][-1])
    has_died_out = after <= _PROBE_LEFT * before and rate < 1 / 2
    return np.asarray(has_died_out & error_model.is_refined(rate / eps, last[:-1], size).all())


def _tall(
    form: TallForm, triangle: Triangle, cross: Tensor, start: Tensor | None, step: Step
) -> _Refined:
    problem, matrix, k = form.problem, form.matrix, cross.shape[-1]
    x, moves = triangle.solve_normal(cross), []
    x = x if start is None else torch.cat([x, start], 1)
    for _ in range(step.refinements):
        point = x.to(problem.dtype)
        gradient = matrix.fused_pass(point, form.Y)[..., :-1, :]
        if form.rule.penalised:
            gradient = gradient - matrix.ridge * to_double(point)
        moves.append(triangle.solve_adjoint(gradient))
        x = point + triangle.solve(moves[-1])
    residual = None
    if wants_residual(problem):
        residual = matrix.fused_pass(x[..., :k], form.Y)[..., -1, :].real.sqrt()
    steps = [column_norms(move) for move in moves[-1 if start is None else -2 :]]
    return _Refined(x[..., :k], residual, steps, None if start is None else x[:, k:])


def _wide(form: TallForm, triangle: Triangle, start: Tensor | None, step: Step) -> _Refined:
    """The solution is `a = T z`. Each step is added to `a`, since z is too large to hold it."""
    matrix, y, ridge, k = form.matrix, form.short.y, form.matrix.ridge, form.short.y.shape[-1]
    z = triangle.solve_normal(y)
    if step.in_float64:  # The equations are solved exactly, so only the ridge leaves a residual.
        residual = column_norms(ridge * z) if wants_residual(form.problem) else None
        return _Refined(matrix.product(z), residual, [], None)
    a = form.Y.new_zeros(*form.Y.shape[:-1], k)
    if start is not None:
        y, z = torch.nn.functional.pad(y, (0, 1)), torch.cat([z, start], 1)

    def advance(dz: Tensor) -> Tensor:
        """Add `T dz` to `a`, and return the residual. The probe has no `a`, so it goes whole."""
        move = dz if start is None else torch.cat([dz[:, :k], z[:, k:]], 1)
        return y - matrix.fused_pass(-move, a, write_back=True)[..., :-1, :]

    residual, moves = advance(z), []
    for _ in range(step.refinements):
        left = residual - ridge * z if form.rule.penalised else residual
        if start is None:
            dz, moves = triangle.solve_normal(left), [left]
        else:
            moves.append(triangle.solve_adjoint(left))
            dz = triangle.solve(moves[-1])
        z = z + dz
        residual = advance(dz)
    # Without a probe, the step is the one in y, with unit rows.
    moves = [moves[0] / triangle.norms[..., None]] if start is None else moves[-2:]
    steps = [column_norms(move) for move in moves]
    return _Refined(a, column_norms(residual[..., :k]), steps, None if start is None else z[:, k:])
