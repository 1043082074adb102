"""Where small batches like the last one wait, after a single call of the extension."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._inputs.given import Given
from .._support.devices import CPU
from .._support.extension import extension

# The room stays in the second-level cache.
_ELEMENTS = 1 << 16


class Tray(NamedTuple):
    room: "extension.Tray"
    X: Tensor
    y: Tensor

    @staticmethod
    def like(given: Given, dtype: torch.dtype) -> "Tray | None":
        """Return an empty one for a stream of this dtype, if it holds a few such batches."""
        (X, y), count = given.operands.values(), given.X.shape[0]
        if not (type(X) is type(y) is Tensor and X.is_cpu and X.dtype == y.dtype == dtype):
            return None
        rows = _ELEMENTS * count // max(1, X.numel() + y.numel())
        suits = rows >= 2 * count and X.numel() and y.numel() and X.is_contiguous()
        if not suits or dtype.is_complex or _kernels.preferred("auto", CPU, dtype) != "native":
            return None
        X, y = X.new_empty(rows, X.shape[1]), y.new_empty(rows, *y.shape[1:])
        return Tray(extension.Tray(X, y), X, y)

    def take(self, X: object, y: object) -> bool:
        """Copy a batch, unless anything about it needs a closer look."""
        is_like = type(X) is type(y) is Tensor and X.dim() == 2 and y.dim() == self.y.dim()  # type: ignore[attr-defined]
        return is_like and self.room.take(X, y)  # type: ignore[arg-type]

    def rows(self) -> Given:
        """Return views of those that it holds."""
        count = self.room.count
        return Given(self.X[:count], self.y[:count], None, None, {})
