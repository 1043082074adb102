"""From a batch as the caller holds it to a stream's rows."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.stream import PANEL_ROWS, Stream
from .._inputs.given import Given
from .._matrix.sparse import is_sparse
from .._numerics.products import slices
from .._support import checks
from .._support.devices import CPU, all_finite, widest
from .._support.errors import NonFiniteError

# A large batch is copied this many elements at a time.
_BLOCK_ELEMENTS = {True: 1 << 19, False: 1 << 24}


def as_rows(X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """Return a batch with its leading dimensions joined, and with a weight for each row if any."""
    if isinstance(X, Tensor):
        checks.require_whole(X, "X")
        if weights is None and X.dim() == 2:
            return X, y, None
    X = X if hasattr(type(X), "shape") else checks.as_tensor(X, "X")
    shape = tuple(X.shape)
    is_number = weights is not None and isinstance(weights, (numbers.Real, np.bool_))
    if is_number or getattr(weights, "ndim", None) == 0:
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


def with_batch(stream: Stream, given: Given, places: Tensor | None, home: torch.device) -> Stream:
    """Return the stream with the rows at these places, or with all. Raises `NonFiniteError`."""
    X, Y, weights, dtype = given.sparse or given.X, given.Y, given.weights, stream.dtype
    (count, n), width = X.shape, X.shape[1] + Y.shape[1]
    is_stored = (
        isinstance(X, Tensor) and X.dtype == Y.dtype == dtype and X.device == Y.device == home
    )
    if is_stored and places is None:
        assert isinstance(X, Tensor)
        weights = None if weights is None else weights.to(home, torch.float64, copy=True)
        if count >= PANEL_ROWS and count > n:
            return stream.add_many(X, Y, weights)
        return stream.add(_finite(torch.cat((X, Y), 1)), weights)

    def block(t: Tensor, rows: slice | Tensor) -> Tensor:
        return t[rows if isinstance(rows, slice) else rows.to(t.device)].to(home)

    height = max(PANEL_ROWS, _BLOCK_ELEMENTS[home.type == "cpu"] // max(1, width))
    for span in slices(count if places is None else len(places), height):
        rows = span if places is None else places[span]
        left = block(X, rows) if isinstance(X, Tensor) else X.panel(rows).to(home)
        joint = torch.empty(len(left), width, dtype=dtype, device=home)
        joint[:, :n], joint[:, n:] = left, block(Y, rows)
        own = None if weights is None else block(weights, rows).to(torch.float64, copy=True)
        stream = stream.add(_finite(joint), own)
    return stream


def _finite(rows: Tensor) -> Tensor:
    if not all_finite(rows):
        raise NonFiniteError
    return rows
