"""Tiny systems, by an explicit inverse in double precision, in NumPy: its calls are cheaper.

Every call counts here, which is why the usual case is spelt out with no helper.
"""

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from . import shortcut
from .gap import by_clear_gap, by_eigenvalues
from .shortcut import LARGEST, LARGEST_SINGLE, SMALLEST, SMALLEST_COLUMN, Quick, Shortcut

# NumPy's own loop skips checks that take longer than the inversion, and gives NaN where `inv`
# raises. It is private, hence the fallback.
_invert = getattr(getattr(np.linalg, "_umath_linalg", None), "inv", np.linalg.inv)
# Beyond this squared condition number of M, dependent columns are likelier than bad scaling.
_SINGULAR = 1e28


def by_tiny_inverse(A: Tensor, B: Tensor, ridge: float, how: Shortcut) -> Quick | None:
    _, is_tall, is_square, is_single, n, _, _, benign, refinable, residuals, spectrum, _ = how
    X, Y = A.numpy().astype(np.float64), B.numpy()
    with np.errstate(all="ignore"):
        M = X if is_square else X.T.dot(X) if is_tall else X.dot(X.T)
        if ridge:
            M.flat[:: n + 1] += ridge
        try:
            H = _invert(M)
        except np.linalg.LinAlgError:
            return None
        m, h = M.ravel("K"), H.ravel("K")
        size = m.dot(m)
        if size < SMALLEST_COLUMN**2 and not (is_single or is_square):
            return None
        bound = size * h.dot(h)  # on the squared condition number of M
        bound = bound if is_square else bound**0.5
        # Pivoting can lose a bit for each row.
        is_plain = bound < refinable and not (is_square and n > error_model.HARMLESS_GROWTH_BITS)
        if not is_plain:
            if not bound < (_SINGULAR if is_square else _SINGULAR**0.5):
                return None if ridge else _deficient(A, B, X, M, how)
            if not is_square:
                return None
        z = H.dot(X.T.dot(Y) if is_tall and not is_square else Y)
        x = z if is_square or is_tall else X.T.dot(z)
        if not is_plain:
            if not _refine_square(X, Y, H, x, how):
                return None
        else:
            if bound >= benign:
                x += _correction(X, Y - X.dot(x), H, ridge * z if ridge else None, how)
            flat = x.ravel("K")
            size = flat.dot(flat)
            if not (size < LARGEST_SINGLE if is_single else SMALLEST < size < LARGEST):
                return None

        # Copied, since memory that NumPy owns cannot be resized.
        solution = torch.from_numpy(x).float() if is_single else torch.from_numpy(x).clone()
        if not (residuals or spectrum):
            return Quick(solution)
        squares = values = None
        if residuals:
            E = (Y - X.dot(x)).reshape(len(X), -1)
            squares = torch.from_numpy(np.einsum("ij,ij->j", E, E).astype(Y.dtype)).clone()
        if spectrum:
            values = torch.from_numpy(np.linalg.svd(X, compute_uv=False).astype(Y.dtype)).clone()
        return Quick(solution, True, None, squares, values)


def by_tiny_inverses(A: Tensor, B: Tensor, ridge: float, how: Shortcut) -> Quick | None:
    """The same for a short batch. All its matrices are refined, so that their bits are alike."""
    is_vector = B.dim() < A.dim()
    X = A.numpy().astype(np.float64)
    Y = B.numpy()[..., None] if is_vector else B.numpy()
    adjoint = X.swapaxes(1, 2)
    with np.errstate(all="ignore"):
        M = X if how.is_square else adjoint @ X if how.is_tall else X @ adjoint
        try:
            H = _invert(M)
        except np.linalg.LinAlgError:
            return None
        scale = shortcut.squares(M)
        good = scale * shortcut.squares(H) < how.refinable ** (1 if how.is_square else 2)
        if not good.any():
            return None
        P = H if how.is_square else H @ adjoint if how.is_tall else adjoint @ H
        x = P @ Y
        E = Y - X @ x
        # `P E` would round `Xᵀ E` at the size of P's entries, before the residual cancels in it.
        x += H @ (adjoint @ E) if how.is_tall and not how.is_square else P @ E
        size = shortcut.squares(x)
        if how.is_single:
            good &= size < LARGEST_SINGLE
        else:
            good &= (size > SMALLEST) & (size < LARGEST) & (scale > SMALLEST_COLUMN**2)
        solution = torch.from_numpy((x[..., 0] if is_vector else x).astype(Y.dtype)).clone()
        squares = None
        if how.residuals:
            E = Y - X @ x
            squares = torch.from_numpy(np.einsum("bij,bij->bj", E, E).astype(Y.dtype)).clone()
    return Quick(solution, bool(good.all()) or good, None, squares)


def _deficient(A: Tensor, B: Tensor, X: np.ndarray, M: np.ndarray, how: Shortcut) -> Quick | None:
    if how.is_square or not how.gram_resolves:
        return by_clear_gap(A, B, 0.0, how)
    Y = B.numpy().reshape(len(X), -1)
    right = X.T.dot(Y) if how.is_tall else Y.astype(np.float64)
    return by_eigenvalues(A, B, how, torch.from_numpy(M), torch.from_numpy(right))


def _correction(
    X: np.ndarray, E: np.ndarray, H: np.ndarray, pull: np.ndarray | None, how: Shortcut
) -> np.ndarray:
    """A step of refinement, from the residual E and what the ridge takes off it."""
    if how.is_square:
        return H.dot(E)
    gradient = X.T.dot(E) if how.is_tall else E
    dz = H.dot(gradient if pull is None else gradient - pull)
    return dz if how.is_tall else X.T.dot(dz)


def _refine_square(
    X: np.ndarray, Y: np.ndarray, H: np.ndarray, x: np.ndarray, how: Shortcut
) -> bool:
    """Judge the matrix with its rows and columns scaled, refine x in place, and judge that step."""
    condition, scales = shortcut.equilibrated(X, H, how)
    if not condition * how.level < 1:
        return False
    dx = H.dot(Y - X.dot(x))
    x += dx
    n = how.rank
    return bool(shortcut.is_finished(x.reshape(n, -1), dx.reshape(n, -1), scales, condition, how))
