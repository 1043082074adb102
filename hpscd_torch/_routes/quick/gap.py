"""A small deficient system, where its singular values leave nothing to decide.

Single-precision data gets them from its Gram matrix in double, and other data from an SVD.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._support.devices import abs2, epsilon
from .shortcut import Quick, Shortcut, normal_equations, reduce

# Rows that stand for the rest, in telling whether some are stiff.
_SAMPLE_ROWS = 64
_EPS = epsilon(torch.float64)
_Reduced = tuple[Tensor, Tensor, Tensor]  # what `reduce` gives


def by_clear_gap(
    A: Tensor, B: Tensor, ridge: float, how: Shortcut, reduced: _Reduced | None = None
) -> Quick | None:
    """None if no matrix has such a gap. There must be no ridge."""
    if not how.gram_resolves:
        return _by_svd(A, B, how, reduced)
    X = A.double()
    Y = (B.unsqueeze(-1) if B.dim() < A.dim() else B).double()
    return by_eigenvalues(A, B, how, *normal_equations(X, Y, how))


def by_eigenvalues(A: Tensor, B: Tensor, how: Shortcut, G: Tensor, right: Tensor) -> Quick | None:
    """From `normal_equations`."""
    squares = G.numpy().diagonal(0, -2, -1)
    if not math.isfinite(squares.sum()):
        return None
    eigenvalues, V = torch.linalg.eigh(G)
    # Rounding hides any under eps times the largest.
    sizes = eigenvalues.numpy()
    sizes = np.maximum(sizes, _EPS * sizes[..., -1:])
    values = np.sqrt(sizes[..., ::-1])
    kept, good = how.rule.judge_gap(values, squares, _row_squares(A, how))
    if not good.any():
        return None
    z = V @ (_gains(sizes, kept[..., ::-1]) * (V.mT @ right))
    x = z if how.is_tall else A.double().mT @ z
    left = B.reshape(*A.shape[:-1], -1) - A.double() @ x if how.residuals else None
    return _result(x, kept, good, left, values, A, B, how)


def _by_svd(A: Tensor, B: Tensor, how: Shortcut, reduced: _Reduced | None) -> Quick | None:
    Y, outside = B.unsqueeze(-1) if B.dim() < A.dim() else B, None
    # Forming a long U would cost more than QR.
    if how.is_tall and (reduced or A.shape[-2] > 2 * how.rank):
        R, Y, outside = reduced or reduce(A, Y, how)
        M = R.triu()
    else:
        M, Y = A.double(), Y.double()
    T = M.numpy() if how.is_tall else M.numpy().swapaxes(-1, -2)
    with np.errstate(all="ignore"):
        squares = np.einsum("...ij,...ij->...j", T, T)
        if not math.isfinite(squares.sum()):
            return None
        if not (how.is_single or squares.all()):  # a column may be too small to square
            squares[(squares == 0) & T.any(-2)] = np.finfo(float).tiny
        U, S, Vh = torch.linalg.svd(M, full_matrices=False)
        values = S.numpy()
        kept, good = how.rule.judge_gap(values, squares, _row_squares(A, how))
        if not good.any():
            return None
        x = Vh.mT @ (_gains(values, kept) * (U.mT @ Y))
    left = None
    if how.residuals:
        left = Y - M @ x if outside is None else torch.cat([Y - M @ x, outside], -2)
    return _result(x, kept, good, left, values, A, B, how)


def _row_squares(A: Tensor, how: Shortcut) -> np.ndarray:
    """Of a sample of T's rows."""
    T = A.numpy() if how.is_tall else A.numpy().swapaxes(-1, -2)
    sample = T[..., :: T.shape[-2] // _SAMPLE_ROWS + 1, :]
    return np.einsum("...ij,...ij->...i", sample, sample, dtype=np.float64)


def _gains(values: np.ndarray, kept: np.ndarray) -> Tensor:
    """A column of their reciprocals, with zeros for those that are dropped."""
    return torch.from_numpy((kept / (values + ~kept))[..., None])


def _result(
    x: Tensor,
    kept: np.ndarray,
    good: np.ndarray,
    left: Tensor | None,
    values: np.ndarray,
    A: Tensor,
    B: Tensor,
    how: Shortcut,
) -> Quick | None:
    """In the caller's dtype and shape. `left` is the residual, in any basis."""
    x = x.float() if how.is_single else x
    if not math.isfinite(x.sum().item()):
        return None
    return Quick(
        x.squeeze(-1) if B.dim() < A.dim() else x,
        bool(good.all()) or good,
        torch.from_numpy(np.asarray(kept.sum(-1), np.int64)).clone(),
        None if left is None else abs2(left).sum(-2).to(A.dtype),
        torch.tensor(values, dtype=A.dtype, device=A.device) if how.spectrum else None,
    )
