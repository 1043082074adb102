"""The result of `select_features`."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._support.checks import as_tensor
from .._support.devices import no_autocast, widest


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen features and their fit.

    Attributes:
        indices: int64 columns of `X`, in the order chosen.
        coef: `(len(indices),)` or `(len(indices), k)`, in that order.
        intercept: `()` or `(k,)`; zero without `fit_intercept`.
        history: the sum of squared errors after each of `indices` was added.
        cv_history: with `cv`, the held-out sum of squared errors with only the `keep` features,
            and after each further one. Otherwise None.
    """

    indices: Tensor
    coef: Tensor
    intercept: Tensor
    history: list[float]
    cv_history: list[float] | None
    _columns: int = field(repr=False)

    def transform(self, X: Tensor | np.ndarray) -> Tensor:
        """The chosen columns of `(*, n)` data."""
        X = X if isinstance(X, Tensor) else as_tensor(X, "X")
        if X.dim() == 0 or X.shape[-1] != self._columns:
            raise ValueError(
                f"X must have the {self._columns} columns that were selected from, "
                f"but has shape {tuple(X.shape)}"
            )
        return X[..., self.indices.to(X.device)]

    def predict(self, X: Tensor | np.ndarray) -> Tensor:
        """Predictions for `(*, n)` data, which has all the original columns."""
        chosen = self.transform(X)
        dtype = torch.promote_types(chosen.dtype, self.coef.dtype)
        # A large intercept cancels against large offsets, so the sum is taken widely.
        wide, device = widest(dtype, chosen.device), chosen.device
        coef, intercept = (t.to(device).to(wide) for t in (self.coef, self.intercept))
        with no_autocast(device):
            return (chosen.to(wide) @ coef + intercept).to(dtype)
