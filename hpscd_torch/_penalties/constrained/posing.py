"""The standard form of a constrained fit: a few dense rows, or a sparse matrix."""

import math

import torch
from torch import Tensor

from ..._iterative.sparse.system import SparseSystem
from ..._matrix.sample import SAMPLE_ROWS
from ..._numerics import error_model
from ..._numerics.rank import STIFF, RankRule
from ..._numerics.reduced import ByQR, Reduced, WithOutliers
from ..._numerics.scaling import largest, reciprocal, safe_norms, unit_scales
from ..._problem.problem import Problem
from ..._support.devices import to_host
from ..._support.errors import NonFiniteError
from .solver import Posed
from .systems import EPS, Dense, Iterated

# Rows that differ by more than this in size are beyond the margins of a Gram matrix.
_TOO_LIGHT = 1 / STIFF**2


def pose_sparse(problem: Problem) -> Posed:
    sparse, about = SparseSystem(problem), (problem.backend, problem.device or problem.X.device)
    units, b = _units(sparse.inverse_norms[:, 0].masked_fill(sparse.is_zero, 0)), sparse.B.mT
    parts = b, b.new_zeros(len(b)), units, sparse.y_scale, error_model.Arithmetic(EPS, False)
    return Posed(Iterated(sparse), *parts, problem.rule.rows, *about)


def _units(inverse_norms: Tensor) -> Tensor:
    """A column of zeros takes up any share of a total, much as the smallest other one does."""
    top = inverse_norms.max()
    return inverse_norms.where(inverse_norms > 0, top.where(top > 0, 1))


def pose_reduced(
    reduced: Reduced,
    rule: RankRule,
    x_scale: float,
    y_scale: float | Tensor,
    backend: str,
    device: torch.device,
) -> Posed:
    """`reduced` is that of X and Y after they were multiplied by their scales."""
    rows = reduced.as_rows()
    is_stiff = isinstance(rows, WithOutliers)
    R = rows.without_null_directions(rule) if type(reduced) is ByQR else rows.R
    A, B, outside = (rows.rows.agree(t) for t in to_host(R, rows.C, rows.outside))
    norms, scale = safe_norms(A), unit_scales(largest(B, 0))
    if not math.isfinite(float(norms.max() + largest(B, (0, 1)))):
        raise NonFiniteError
    units, lightness = _units(reciprocal(norms)), 1.0
    step = max(1, A.shape[1] // SAMPLE_ROWS)
    sizes = largest(A[:, ::step] * units[::step], 1)
    is_graded = bool(((sizes > 0) & (sizes < _TOO_LIGHT * sizes.max())).any())
    if is_stiff or rule.rows < rule.columns:
        # Rows of the factor at rounding level are those of dependent columns.
        sizes = sizes[: rows.factorise(rule).rank] if is_stiff else sizes[sizes > 0]
        ratio = float(sizes.median() / sizes.max()) if len(sizes) else 1.0
        lightness = ratio if ratio < _TOO_LIGHT else 1.0
    null_level = rule.null_level if lightness == 1 else min(rule.null_level, 4 * EPS)
    return Posed(
        Dense(A, units, null_level, lightness, is_graded),
        (B * scale).mT,
        outside * scale.square(),
        units * x_scale,
        scale * torch.as_tensor(y_scale, dtype=scale.dtype, device=scale.device).flatten(),
        # A stiff matrix is ill-conditioned by its outliers, which no Gram matrix has squared.
        reduced.arithmetic._replace(squares_condition=False) if is_stiff else reduced.arithmetic,
        rule.rows,
        backend,
        device,
        x_scale,
    )
