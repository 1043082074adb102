"""Small systems and batches, by the inverse of a square matrix or of a Gram matrix's triangle.

It computes in double precision. For single-precision data that is enough as it is, and otherwise
one step of refinement follows.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.conditioning import identity
from ..._numerics.products import is_narrow, long_product
from ..._support.devices import abs2
from . import shortcut
from .gap import by_clear_gap, by_eigenvalues
from .shortcut import Quick, Shortcut

# The solution, which matrices it is good for, and the Cholesky factor if there is one.
_Found = tuple[Tensor, Any, Tensor | None]


def by_inverse(A: Tensor, B: Tensor, ridge: float, how: Shortcut) -> Quick | None:
    """If no single-precision matrix has full rank, `by_clear_gap` follows."""
    given, is_vector = B, B.dim() < A.dim()
    B = B.unsqueeze(-1) if is_vector else B
    narrow = how.is_single and how.is_tall and is_narrow(A, B) and not how.residuals
    X, Y = (A.double(), B.double()) if how.is_single and not narrow else (A, B)
    with np.errstate(all="ignore"):
        normal = None if how.is_square else shortcut.normal_equations(X, Y, how)
        found = _square(X, Y, how) if normal is None else _normal(X, Y, normal, ridge, how)
    if found is None:
        if ridge or not how.is_single:  # double precision goes on to QR
            return None
        if normal is not None and how.gram_resolves:
            return by_eigenvalues(A, given, how, *normal)
        return by_clear_gap(A, given, ridge, how)
    x, good, L = found
    residuals = values = None
    if how.residuals:
        residuals = abs2(Y - X @ x).sum(-2).to(A.dtype)
    if how.spectrum:
        values = _singular_values(X, L, how).to(A.dtype)
    x = x.float() if how.is_single else x
    if how.is_single and not math.isfinite(x.sum().item()):
        good = good & x.isfinite().all(-1).all(-1).numpy()
    return Quick(
        x.squeeze(-1) if is_vector else x, True if good.all() else good, None, residuals, values
    )


def _normal(
    X: Tensor, Y: Tensor, normal: tuple[Tensor, Tensor], ridge: float, how: Shortcut
) -> _Found | None:
    adjoint, eye = X.mT, identity(how.rank, torch.float64)
    G, right = normal
    L, failed = torch.linalg.cholesky_ex(G.add_(eye, alpha=ridge) if ridge else G)
    if G.dim() == 2 and failed.item():
        return None
    root = torch.linalg.solve_triangular(L, eye, upper=False)
    diagonal = G.numpy().diagonal(0, -2, -1)
    half = root.numpy()
    condition, good = _judge_gram(diagonal, np.einsum("...ij,...ij->...j", half, half), how)
    good &= failed.numpy() == 0
    if not good.any():
        return None

    z = root.mT @ (root @ right)
    x = z if how.is_tall else adjoint @ z
    if how.is_single:
        return x, good, L
    E = Y - long_product(X, x)
    if how.is_tall:
        E = long_product(adjoint, E, _needs_fine_sums(X.shape[-2], condition, how))
    dz = root.mT @ (root @ (E - ridge * z if ridge else E))
    dx = dz if how.is_tall else adjoint @ dz
    x = x + dx
    scales = diagonal[..., None] ** 0.5 if how.is_tall else 1.0
    return x, good & shortcut.is_finished(x.numpy(), dx.numpy(), scales, condition, how), L


def _square(X: Tensor, Y: Tensor, how: Shortcut) -> _Found | None:
    H = torch.linalg.inv_ex(X)[0]
    entries, inverse = X.numpy(), H.numpy()
    # Pivoting can lose a bit for each row.
    refine = how.rank > error_model.HARMLESS_GROWTH_BITS * how.is_single
    if not refine:
        good = shortcut.squares(entries) * shortcut.squares(inverse) < how.benign
        if good.all():
            return H @ Y, good, None
    condition, scales = shortcut.equilibrated(entries, inverse, how)
    good = condition * how.level < 1 if refine else good | (condition * how.level < 1)
    if not good.any():
        return None
    x = H @ Y
    if not refine:
        return x, good, None
    dx = H @ (Y - X @ x)
    x += dx
    return x, good & shortcut.is_finished(x.numpy(), dx.numpy(), scales, condition, how), None


def _singular_values(X: Tensor, L: Tensor | None, how: Shortcut) -> Tensor:
    """From the Cholesky factor, if there is one and it holds them well enough."""
    if L is not None and (how.is_single or X.dim() == 2):
        values = torch.linalg.svdvals(L.nan_to_num(0, 0, 0))
        if how.is_single or values[0] <= error_model.SPECTRUM_CONDITION * values[-1]:
            return values
    return torch.linalg.svdvals(X.nan_to_num(0, 0, 0))


def _judge_gram(diagonal: np.ndarray, inverse: np.ndarray, how: Shortcut) -> tuple[np.ndarray, Any]:
    """`RankRule.judge_diagonals`, within the limits of the normal equations."""
    condition, clear = how.rule.judge_diagonals(diagonal, inverse)
    if how.is_single:
        return condition, clear & (condition <= error_model.GRAM_CONDITION)
    in_range = diagonal.min(-1) > shortcut.SMALLEST_COLUMN
    return condition, clear & (condition <= error_model.REFINED_ONCE_CONDITION) & in_range


def _needs_fine_sums(rows: int, condition: Any, how: Shortcut) -> bool:
    """For `Xᵀ r` in double precision. A batch always takes them, so that its items are alike."""
    magnifies = np.ndim(condition) > 0 or condition > error_model.MAGNIFYING * how.rank
    return not how.is_single and rows > error_model.FINE_FROM_ROWS and bool(magnifies)
