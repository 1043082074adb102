"""One tiny, clearly well-posed system on the CPU.

At this size the time goes into calls, not arithmetic, and NumPy's calls are the cheaper. This is
the Cholesky route of `_direct` with the fewest of them; whatever it declines goes there.
"""

import numpy as np
import torch
from torch import Tensor

from .._numerics.factor import RankRule
from .._routes.direct import WIDENED_CONDITION, refinable_condition
from .._support.devices import is_single

# Small enough that NumPy's BLAS does not wake threads, which would compete with torch's.
_MOST_PRODUCTS, _MOST_COLUMNS = 1 << 18, 64
_WIDE: dict[torch.dtype, type] = {
    torch.float32: np.float64,
    torch.float64: np.float64,
    torch.complex64: np.complex128,
    torch.complex128: np.complex128,
}


def solve_tiny(
    A: Tensor, B: Tensor, rule: RankRule, residuals: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """The operator's outputs for two matrices, or None."""
    (m, n), k = A.shape, B.shape[1]
    short = min(m, n)
    if not (A.is_cpu and A.dtype in _WIDE and k and 0 < short <= _MOST_COLUMNS):
        return None
    if m * n * max(short, k) > _MOST_PRODUCTS:
        return None
    given = A.numpy(force=True)
    X: np.ndarray = given.astype(_WIDE[A.dtype])
    Y = B.numpy(force=True).astype(X.dtype)
    adjoint, single = X.T.conj(), is_single(A.dtype)
    with np.errstate(all="ignore"):
        G = adjoint @ X if m >= n else X @ adjoint
        squares = G.diagonal().real.tolist()
        low, high = min(squares), max(squares)
        if not 1e-60 < low <= high < 1e60:
            return None
        scale = G.diagonal().real[:, None] ** -0.5
        try:
            # M Mᴴ is the inverse of G.
            M = np.linalg.inv(np.linalg.cholesky(scale * G * scale.T)).T.conj()
        except np.linalg.LinAlgError:
            return None
        condition = (short * np.vdot(M, M).real) ** 0.5
        if not condition <= (WIDENED_CONDITION / 10 if single else refinable_condition(A.dtype)):
            return None
        least = rule.small_column if rule.rcond is None else 2 * condition * rule.rcond
        if low <= high * least**2:
            return None
        M *= scale

        def step(E: np.ndarray) -> np.ndarray:
            return M @ (M.T.conj() @ (adjoint @ E)) if m >= n else adjoint @ (M @ (M.T.conj() @ E))

        x = step(Y)
        if not single:
            sizes = np.abs(Y).max(0)
            if not ((sizes == 0) | (sizes > 1e-150)).all():
                return None
            x += step(Y - X @ x)
        if not np.isfinite(x.sum()):
            return None
        real = given.real.dtype
        misfit = (np.abs(Y - X @ x) ** 2).sum(0).astype(real) if residuals else np.empty(0, real)
        fields = (
            x.astype(given.dtype, copy=False),
            misfit,
            np.array(short, np.int64),
            np.empty(0, real),
        )
    # Cloned, since memory that NumPy owns cannot be resized.
    return tuple(torch.from_numpy(t).clone() for t in fields)  # type: ignore[return-value]
