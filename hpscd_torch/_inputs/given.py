"""A system as the caller gave it, in any container, and as tensors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._matrix.sparse import Sparse, is_sparse
from .._penalties.folds import Folds, as_folds
from .._support import checks, tables
from .._support.devices import CPU
from .._support.errors import find_non_finite


class Given(NamedTuple):
    X: Tensor  # only an outline, if it is sparse
    y: Tensor
    weights: Tensor | None
    sparse: Sparse | None
    operands: dict[str, Any]  # X and y in the caller's containers

    @staticmethod
    def read(X: Any, y: Any, weights: Any) -> "Given":
        operands = {"X": X, "y": y}
        sparse = Sparse.of(X) if is_sparse(X) else None
        if sparse is not None:
            tables.require_aligned(operands | {"weights": weights})
        tensors = checks.as_system(X if sparse is None else sparse.outline(), y, weights)
        return Given(*tensors, sparse, operands)

    @property
    def Y(self) -> Tensor:
        return self.y if self.y.dim() == 2 else self.y.unsqueeze(1)

    def folds(self, cv: Any, least: int) -> Folds:
        """Read the caller's `cv`. Each fold must fit more than `least` rows."""
        counted = torch.ones(len(self.y), dtype=torch.bool, device=CPU)
        counted = counted if self.weights is None else (self.weights != 0).cpu()
        return as_folds(cv, self.operands["X"], self.operands["y"], counted, least)

    def require_finite(self) -> None:
        """Raise an error that names the first NaN or Inf in a row that counts, if there is one."""
        X, y, weights, sparse, operands = self
        counted = None if weights is None else weights != 0
        dense = {"weights": weights, "X": None if sparse else X, "y": y}
        with tables.naming_columns(operands):
            if error := (sparse and sparse.non_finite(counted)) or find_non_finite(dense, counted):
                raise error from None
