"""Posing a constrained fit: by a small factor if X is tall, and otherwise by X itself."""

import contextlib
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._matrix.sample import SAMPLE_ROWS
from ..._numerics import error_model
from ..._numerics.estimate import underflow_sensitivity
from ..._numerics.false_directions import Rows
from ..._numerics.rank import STIFF, RankRule
from ..._numerics.reduced import ByGram, ByQR, Reduced
from ..._numerics.scaling import in_range, largest, reciprocal, safe_norms, unit_scales
from ..._numerics.verdict import Accuracy
from ..._problem.constraints import Constraints
from ..._problem.problem import Outcome, Problem
from ..._problem.tall_form import TallForm
from ..._support.devices import is_single, to_host
from ..._support.errors import NonFiniteError
from .. import gram, qr
from ..sparse.system import SparseSystem
from ..step import Step
from .solver import Found, Posed, minimise
from .systems import EPS, Dense, Iterated

# From this many multiplications on, double precision too takes a Gram matrix, and refines.
_GRAM_WORK = 1 << 26
# Rows that differ by more than this in size are beyond the margins of a Gram matrix.
_TOO_LIGHT = 1 / STIFF**2


def solve(problem: Problem, step: Step) -> Outcome:
    given, group = problem.constraints, problem.group
    assert given is not None
    given = given.times(problem.weight_scale)
    posed, normal = pose(problem, step, by_gram=True)
    found = minimise(posed, given)
    if normal is not None:
        sharper = _from_gram(problem, normal, posed, given, found)
        found = sharper or minimise(posed := pose(problem, step, by_gram=False)[0], given)
    residual = found.residual / math.sqrt(problem.weight_scale)
    (problem.record_last if step.variant == "sparse" else problem.record)(residual)
    accuracy = Accuracy(*group.first(found.accuracy))
    found = found._replace(coef=group.agree(found.coef), residual=residual, accuracy=accuracy)
    return outcome_of(found, posed, problem.kernels.name)


def outcome_of(found: Found, posed: Posed, backend: str) -> Outcome:
    sensitivity = underflow_sensitivity(found.coef, reciprocal(posed.units))
    accuracy = found.accuracy._replace(underflow_sensitivity=sensitivity)
    return Outcome(found.coef, None, "active-set", accuracy, found.residual, backend=backend)


def pose(problem: Problem, step: Step, by_gram: bool) -> tuple[Posed, ByGram | None]:
    """Return the problem for `minimise`, and its normal equations if it came from those."""
    rule, about = problem.rule, (problem.backend, problem.device or problem.X.device)
    if step.variant == "sparse":
        sparse = SparseSystem(problem)
        units, b = _units(sparse.inverse_norms[:, 0].masked_fill(sparse.is_zero, 0)), sparse.B.mT
        parts = b, b.new_zeros(len(b)), units, sparse.y_scale, error_model.Arithmetic(EPS, False)
        return Posed(Iterated(sparse), *parts, rule.rows, *about), None
    if not problem.is_tall:  # A wide matrix is its own factor.
        A, B = to_host(*problem.matrix(tall=True).written_out(problem.Y))
        rows = ByQR(A, B, B.new_zeros(B.shape[1]), Rows(None, len(A)), checks_rank=False)
        return pose_reduced(rows, rule, 1.0, 1.0, *about), None
    is_large = rule.rows * rule.columns**2 >= _GRAM_WORK and rule.rows >= 2 * rule.columns
    if by_gram and (is_large or is_single(problem.dtype)) and (normal := _normal(problem)):
        return pose_reduced(normal, rule, 1.0, 1.0, *about), normal
    form = TallForm(problem, rescale=True)
    reduced = qr.reduce(form)[0]
    _, _, x_scale, y_scale, _ = to_host(*form.short)
    return pose_reduced(reduced, rule, x_scale, y_scale, *about), None


def _units(inverse_norms: Tensor) -> Tensor:
    """A column of zeros takes up any share of a total, much as the smallest other one does."""
    top = inverse_norms.max()
    return inverse_norms.where(inverse_norms > 0, top.where(top > 0, 1))


def _normal(problem: Problem) -> ByGram | None:
    """Return the normal equations, unless the rows are stiff or their squares out of range."""
    coarse = replace(problem, rule=problem.rule._replace(dtype=torch.float32))
    with contextlib.suppress(NonFiniteError):  # QR will tell an overflow from a NaN.
        if found := gram.reduce(TallForm(coarse)):
            normal = found[0]
            if not normal.G.is_cpu:
                normal = ByGram(*to_host(normal.G, normal.C, normal.squares))
            sizes = torch.cat([normal.column_squares(), normal.squares]).sqrt()
            ends = sizes.max(), sizes.masked_fill(sizes == 0, sizes.max()).min()
            is_usual = all(in_range(float(end), torch.float64) for end in ends)
            return normal if problem.group.agreed(is_usual) else None
    return None


def pose_reduced(
    reduced: Reduced,
    rule: RankRule,
    x_scale: float | Tensor,
    y_scale: float | Tensor,
    backend: str,
    device: torch.device,
) -> Posed:
    """`reduced` is that of X and Y after they were multiplied by their scales."""
    rows = reduced.as_rows()
    R = rows.without_null_directions(rule) if isinstance(reduced, ByQR) else rows.R
    A, B, outside = (rows.rows.agree(t) for t in to_host(R, rows.C, rows.outside))
    norms, scale = safe_norms(A), unit_scales(largest(B, 0))
    if not math.isfinite(float(norms.max() + largest(B, (0, 1)))):
        raise NonFiniteError
    units, lightness = _units(reciprocal(norms)), 1.0
    step = max(1, A.shape[1] // SAMPLE_ROWS)
    sizes = largest(A[:, ::step] * units[::step], 1)
    is_graded = bool(((sizes > 0) & (sizes < _TOO_LIGHT * sizes.max())).any())
    if rows.row_scaled is not None or rule.rows < rule.columns:
        # Rows of the factor at rounding level are those of dependent columns.
        sizes = sizes[sizes > 0] if rows.row_scaled is None else sizes[: rows.factorise(rule).rank]
        ratio = float(sizes.median() / sizes.max()) if len(sizes) else 1.0
        lightness = ratio if ratio < _TOO_LIGHT else 1.0
    null_level = rule.null_level if lightness == 1 else min(rule.null_level, 4 * EPS)
    return Posed(
        Dense(A, units, null_level, lightness, is_graded),
        (B * scale).mT,
        outside * scale.square(),
        units * x_scale,
        scale * torch.as_tensor(y_scale, dtype=scale.dtype, device=scale.device).flatten(),
        reduced.arithmetic,
        rule.rows,
        backend,
        device,
    )


def _dots(problem: Problem, coef: Tensor) -> Tensor:
    """Return the columns' products with the residual, from one pass."""
    centre = problem.centre
    if centre is not None and centre.weight is not None:
        # The residual adds up to zero, so moderate means need only be taken off the fit.
        offset = (centre.high + centre.low) @ coef
        problem = replace(problem, Y=problem.Y + offset.to(problem.Y.device), centre=None)
    return to_host(problem.matrix().fused_pass(coef, problem.Y))[0][:-1]  # type: ignore[no-any-return]


def _from_gram(
    problem: Problem, normal: ByGram, posed: Posed, given: Constraints, found: Found
) -> Found | None:
    """Return the solution with the digits of the data, or None if a Gram matrix lacks them."""
    group = problem.group
    is_sound = found.condition <= error_model.LOSSLESS_GRAM_CONDITION
    if not group.agreed(is_sound and not found.accuracy.unfinished):
        problem.passes.count()
        return None
    if not is_single(problem.dtype):
        # The rows give the true gradient, and the targets are moved so that the factor has it.
        problem.passes.count()
        coef, R = group.agree(found.coef), posed.system.A  # type: ignore[attr-defined]
        cross = _dots(problem, coef) + R.mT @ (R @ coef)
        moved = replace(normal, C=cross)
        vars(moved)["triangle"] = normal.triangle
        C = moved.as_rows().C
        lost = (R.mT @ C - cross).mT * posed.units * posed.y_scale[:, None]
        sharp = posed._replace(
            b=(C * posed.y_scale).mT, arithmetic=error_model.Arithmetic(EPS, False)
        )
        found = minimise(sharp, given, found.a)
        size = sharp.b.norm(dim=1) + found.a.norm(dim=1) + posed.outside.sqrt()
        is_whole = bool((lost.abs().amax(1) <= 1e3 * EPS * size).all())
        if not group.agreed(is_whole and not found.accuracy.unfinished):
            return None
    residual = TallForm(problem).tall_residual(normal, group.agree(found.coef))
    return found._replace(residual=residual)
