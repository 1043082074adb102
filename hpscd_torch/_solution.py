"""The result of `solve`. Pickles name this module, so the class must stay importable from it."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found, and how far to trust it.

    Attributes:
        coef: `(n,)` or `(n, k)`, following `y`, on the device of `y`.
        converged: whether the accuracy asked for was reached.
        sweeps: passes over `X`, apart from one that may form the result; 0 for a factorisation
            of a small system.
        residual_norm: `|√weights (y - X coef)|`, of shape `()` or `(k,)`.
        error_estimate: relative error of the worst right-hand side. A tall system's
            coefficients are weighted by their column norms.
        rank: of `X`, or with `ridge` of the penalised system. None if the run did not reveal it.
        method: what really ran, such as `"cg-columns"` or `"qr"`.
        backend: the kernels that really ran.
        history: the residual norm, over all right-hand sides, at each sweep.
    """

    coef: Tensor
    converged: bool
    sweeps: int
    residual_norm: Tensor
    error_estimate: float
    rank: int | None
    method: str
    backend: str
    history: list[float]
