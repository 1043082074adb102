"""A system as the caller gave it, in any container, and as tensors."""

from typing import Any, NamedTuple

from torch import Tensor

from .._support import checks, tables
from .._support.errors import find_non_finite
from .sparse import Sparse, is_sparse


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
        return self.y if self.y.dim() == 2 else self.y[:, None]

    def require_finite(self) -> None:
        """Raise an error that names the first NaN or Inf in a row that counts, if there is one."""
        X, y, weights, sparse, operands = self
        counted = None if weights is None else weights != 0
        dense = {"weights": weights, "X": None if sparse else X, "y": y}
        with tables.naming_columns(operands):
            if error := (sparse and sparse.non_finite(counted)) or find_non_finite(dense, counted):
                raise error from None
