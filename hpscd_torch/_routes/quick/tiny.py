"""One tiny system, by an explicit inverse in double precision, in NumPy: its calls are cheaper.

Every call counts here, which is why the usual case is spelt out with no helper.
"""

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.products import long_product
from . import shortcut
from .shortcut import LARGEST, LARGEST_SINGLE, SMALLEST, Quick, Shortcut

# NumPy's own loop skips checks that take longer than the inversion, and gives NaN where `inv`
# raises. It is private, hence the fallback.
_invert = getattr(getattr(np.linalg, "_umath_linalg", None), "inv", np.linalg.inv)


def by_tiny_inverse(A: Tensor, B: Tensor, ridge: float, how: Shortcut) -> Quick | None:
    _, is_tall, is_square, is_single, n, _, benign, residuals, spectrum = how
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
        bound = m.dot(m) * h.dot(h)  # on the squared condition number of M
        z = H.dot(X.T.dot(Y) if is_tall and not is_square else Y)
        x = z if is_square or is_tall else X.T.dot(z)

        is_benign = bound < (benign if is_square else benign * benign)
        # Pivoting can lose a bit for each row.
        if not is_benign or (is_square and n > error_model.HARMLESS_GROWTH_BITS):
            if not _refine_with_care(X, Y, M, H, x, z, ridge, how):
                return None
        else:
            if not is_single:
                x += _correction(X, Y, H, x, z, ridge, how, fine=False)
            flat = x.ravel("K")
            size = flat.dot(flat)
            if not (size < LARGEST_SINGLE if is_single else SMALLEST < size < LARGEST):
                return None

        # Copied, since memory that NumPy owns cannot be resized.
        solution = torch.from_numpy(x.astype(np.float32) if is_single else x).clone()
        if not (residuals or spectrum):
            return Quick(solution)
        squares = values = None
        if residuals:
            E = (Y - X.dot(x)).reshape(len(X), -1)
            squares = torch.from_numpy(np.einsum("ij,ij->j", E, E).astype(Y.dtype)).clone()
        if spectrum:
            values = torch.from_numpy(np.linalg.svd(X, compute_uv=False).astype(Y.dtype)).clone()
        return Quick(solution, True, None, squares, values)


def _correction(
    X: np.ndarray,
    Y: np.ndarray,
    H: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    ridge: float,
    how: Shortcut,
    fine: bool,
) -> np.ndarray:
    """A step of refinement. z is x, or for a wide system what x is `Xᵀ` times."""
    E = Y - X.dot(x)
    if how.is_square:
        return H.dot(E)
    if how.is_tall and fine:
        left, right = torch.from_numpy(X.T), torch.from_numpy(E.reshape(len(E), -1))
        E = long_product(left, right, fine=True).numpy().reshape(x.shape)
    elif how.is_tall:
        E = X.T.dot(E)
    dz = H.dot(E - ridge * z if ridge else E)
    return dz if how.is_tall else X.T.dot(dz)


def _refine_with_care(
    X: np.ndarray,
    Y: np.ndarray,
    M: np.ndarray,
    H: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    ridge: float,
    how: Shortcut,
) -> bool:
    """Judge the matrix with its columns scaled, refine x in place, and judge that step."""
    scales: np.ndarray | float
    if how.is_square:
        condition, scales = shortcut.equilibrated(X, H, how)
        good = condition * how.level < 1
    else:
        condition, good = shortcut.judge_gram(M.diagonal(), abs(H.diagonal()), how)
        scales = M.diagonal()[:, None] ** 0.5 if how.is_tall else 1.0
    if not good:
        return False
    dx = _correction(X, Y, H, x, z, ridge, how, shortcut.needs_fine_sums(len(X), condition, how))
    x += dx
    columns = (t.reshape(len(x), -1) for t in (x, dx))
    return bool(shortcut.is_finished(next(columns), next(columns), scales, condition, how))
