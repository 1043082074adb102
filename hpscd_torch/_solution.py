"""The result of `solve`. Pickles name this module, so the class must stay importable from it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._matrix.predictions import predict
from ._problem.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found, and how far to trust it.

    Attributes:
        coef: `(n,)` or `(n, k)`, following `y`, on the device of `y`.
        converged: whether the accuracy asked for was reached.
        sweeps: passes over `X`, apart from one that may form the result; 0 for a factorisation
            of a small system.
        residual_norm: `|√weights (y - X coef - intercept)|`, of shape `()` or `(k,)`.
        error_estimate: relative error of the worst right-hand side. A tall system's
            coefficients are weighted by their column norms.
        rank: of `X`: centred with `fit_intercept`, and penalised with `ridge`. None if the run did
            not reveal it.
        method: what really ran, such as `"cg-columns"` or `"qr"`.
        backend: the kernels that really ran.
        history: the residual norm, over all right-hand sides, at each sweep.
        intercept: of shape `()` or `(k,)`; zero without `fit_intercept`.
        ridge: each target's penalty, of shape `()` or `(k,)`, in float64 on the host. It is NaN in
            a result that was stored before release 0.3, which did not record it.
        lasso: each target's lasso penalty, likewise.
        names: the labels of the columns of `X`, or None.
        statistics: standard errors and R², if they were asked for.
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
    intercept: Tensor = None  # type: ignore[assignment]
    ridge: Tensor = None  # type: ignore[assignment]
    lasso: Tensor = None  # type: ignore[assignment]
    names: list[Any] | None = None
    statistics: Statistics | None = None

    def predict(self, X: Any) -> Tensor:
        """Return `X @ coef + intercept`, for rows in any container that `solve` takes.

        X may also be one row, or have leading dimensions. If it has labels and the fit had too, its
        columns are found by name, and others are ignored.
        """
        return predict(X, self.coef, self.intercept, self.names)

    def __post_init__(self) -> None:
        if self.lasso is None:
            none = torch.zeros(self.coef.shape[1:], dtype=torch.float64, device="cpu")
            object.__setattr__(self, "lasso", none)
        if self.intercept is None:
            object.__setattr__(self, "intercept", self.coef.new_zeros(self.coef.shape[1:]))
        if self.ridge is None:
            unknown = torch.full(self.coef.shape[1:], torch.nan, dtype=torch.float64, device="cpu")
            object.__setattr__(self, "ridge", unknown)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 stored no intercept, 0.2 no ridge, and 0.3 no lasso."""
        vars(self).update(state)
        self.__post_init__()
