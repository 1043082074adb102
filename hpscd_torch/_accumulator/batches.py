"""From a batch as the caller holds it to blocks of rows."""

import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.stream import PANEL_ROWS
from .._matrix.given import Given
from .._matrix.sparse import is_sparse
from .._numerics.products import slices
from .._support import checks
from .._support.devices import CPU, widest

# A large batch is copied this many elements at a time.
_BLOCK_ELEMENTS = {True: 1 << 19, False: 1 << 24}


def as_rows(X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Return a batch with its leading dimensions joined, and with a weight for each row if any."""
    if isinstance(X, Tensor):
        checks.require_whole(X, "X")
    X = X if hasattr(type(X), "shape") else checks.as_tensor(X, "X")
    shape = tuple(X.shape)
    if isinstance(weights, numbers.Real | np.bool_) or getattr(weights, "ndim", None) == 0:
        device = X.device if isinstance(X, Tensor) else CPU
        one = torch.as_tensor(weights, dtype=widest(torch.float32, device), device=device)
        weights = one.expand(shape[:-1])
    if len(shape) <= 2 or is_sparse(X):
        return X, y, weights
    lead, found = shape[:-1], []
    for name, value, most in ("X", X, 1), ("y", y, 1), ("weights", weights, 0):
        value = value if value is None or hasattr(type(value), "reshape") else np.asarray(value)
        if value is not None:
            rest = tuple(value.shape[len(lead) :])
            if tuple(value.shape[: len(lead)]) != lead or len(rest) > most:
                raise ValueError(
                    f"{name} must have an entry for each of X's rows, {lead}, "
                    f"but has shape {tuple(value.shape)}"
                )
            value = value.reshape(math.prod(lead), *rest)
        found.append(value)
    return found[0], found[1], found[2]


def blocks_of(
    given: Given, places: Tensor | None, dtype: torch.dtype, home: torch.device
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield copies of the rows of `[X Y]` at these places, and of their weights."""
    X, Y, weights = given.sparse or given.X, given.Y, given.weights
    n, width = X.shape[1], X.shape[1] + Y.shape[1]
    height = max(PANEL_ROWS, _BLOCK_ELEMENTS[home.type == "cpu"] // max(1, width))

    def block(t: Tensor, rows: slice | Tensor) -> Tensor:
        return t[rows if isinstance(rows, slice) else rows.to(t.device)].to(home)

    for span in slices(len(Y) if places is None else len(places), height):
        rows = span if places is None else places[span]
        left = block(X, rows) if isinstance(X, Tensor) else X.panel(rows).to(home)
        joint = torch.empty(len(left), width, dtype=dtype, device=home)
        joint[:, :n], joint[:, n:] = left, block(Y, rows)
        yield joint, None if weights is None else block(weights, rows).to(torch.float64, copy=True)
