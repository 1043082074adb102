"""The result of `select_features`. Pickles name this module."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._matrix.sparse import Sparse, is_sparse
from .._numerics.products import matmul
from .._support import tables
from .._support.checks import as_tensor
from .._support.devices import no_autocast, widest
from .._support.errors import warn


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen features and their fit.

    Attributes:
        indices: int64 columns of `X`, in the order chosen.
        coef: `(len(indices),)` or `(len(indices), k)`, in that order.
        intercept: `()` or `(k,)`; zero without `fit_intercept`.
        history: the weighted sum of squared errors after each of `indices` was added.
        cv_history: with `cv`, the held-out sum of squared errors with only the `keep` features,
            and after each further one. Otherwise None.
        names: the chosen columns' labels, if `X` was a data frame. Otherwise None.
    """

    indices: Tensor
    coef: Tensor
    intercept: Tensor
    history: list[float]
    cv_history: list[float] | None
    _columns: int = field(repr=False)
    names: list[Any] | None = None
    # What rounding took off `coef` and `intercept`, in float64 on the host.
    _rounding: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    def transform(self, X: Any) -> Tensor:
        """The chosen columns of `(*, n)` data. With `names`, labelled ones are found by those."""
        labels = tables.labels_of(X)
        if labels is not None:
            places, series = self._places_in(labels), tables.columns_of(X)
            chosen = [series[j] for j in places], [labels[j] for j in places]
            return as_tensor(tables.side_by_side(*chosen, "X", len(X)), "X")
        labels = tables.row_labels_of(X)
        if labels is not None:
            return as_tensor(X.iloc[self._places_in(labels)], "X")
        if is_sparse(X):
            self._require_width(tuple(X.shape))
            return Sparse.of(X).transposed.panel(self.indices).T
        X = X if isinstance(X, Tensor) else as_tensor(X, "X")
        self._require_width(tuple(X.shape))
        return X[..., self.indices.to(X.device)]

    def _require_width(self, shape: tuple[int, ...]) -> None:
        if shape[-1:] != (self._columns,):
            raise ValueError(
                f"X must have the {self._columns} columns that were selected from, "
                f"but has shape {shape}"
            )

    def _places_in(self, labels: list[Any]) -> list[int]:
        places, names = self.indices.tolist(), self.names
        is_whole = len(labels) == self._columns
        if names is None or (is_whole and [labels[j] for j in places] == names):
            self._require_width((len(labels),))
            return places
        unclear = [name for name in names if labels.count(name) != 1]
        if not unclear:
            return [labels.index(name) for name in names]
        if not is_whole or any(name in labels for name in names):
            raise ValueError(f"X must have each chosen column once, but does not for {unclear}")
        warn(f"X has none of the columns {names}, so they are taken by their places", UserWarning)
        return places

    def predict(self, X: Any) -> Tensor:
        """Predictions for data that `transform` takes."""
        chosen = self.transform(X)
        dtype = torch.promote_types(chosen.dtype, self.coef.dtype)
        # A large intercept cancels against large offsets, so the sum is taken widely.
        wide = widest(dtype, chosen.device)
        device = chosen.device
        coef, intercept = (t.to(device).to(wide) for t in (self.coef, self.intercept))
        if self._rounding is not None:
            coef, intercept = (
                t + lost.to(wide).to(device) for t, lost in zip((coef, intercept), self._rounding)
            )
        with no_autocast(device):
            fit = matmul(chosen.to(wide), coef if coef.dim() == 2 else coef[:, None])
            fit = fit if coef.dim() == 2 else fit[..., 0]
            return (fit + intercept).to(dtype)
