"""A solution's predictions for new rows."""

from typing import Any

import torch
from torch import Tensor

from .._numerics.products import slices
from .._support import checks, tables
from .._support.devices import FLOATS, double_device, plain_arithmetic, widest
from .sparse import Sparse, is_sparse

_PANEL_ELEMENTS = 1 << 20


def predict(given: Any, coef: Tensor, intercept: Tensor, names: list[Any] | None) -> Tensor:
    """Return `X @ coef + intercept` on the device of `coef`, from sums in double precision."""
    n = len(coef)
    if n == 1 and hasattr(type(given), "to_frame") and _is_column(given, names):
        given = given.to_frame() if given.name else checks.as_tensor(given, "X")[:, None]
    if names is not None and (labels := tables.labels_of(given) or tables.row_labels_of(given)):
        given = tables.some_columns(given, tables.places_of(names, labels, "X"))
    X = Sparse.of(given) if is_sparse(given) else checks.as_tensor(tables.with_nan(given), "X")
    if not len(X.shape) or X.shape[-1] != n:
        raise ValueError(f"X must have {n} columns, but has shape {tuple(X.shape)}")
    held = X.values.dtype if isinstance(X, Sparse) else X.dtype
    dtype = torch.promote_types(held, coef.dtype) if held in FLOATS else coef.dtype
    # A large intercept cancels against large offsets.
    device, wide = coef.device, widest(dtype, coef.device)
    matrix = coef.reshape(n, intercept.numel()).to(wide)
    with plain_arithmetic(device):
        if isinstance(X, Sparse):
            where = double_device(device)  # MPS has no sum by segments either.
            fit = X.with_values(X.values.to(where).to(wide)).times(matrix.to(where)).to(device)
        else:
            rows = X.reshape(X.shape[:-1].numel(), n)
            spans = slices(len(rows), max(1, _PANEL_ELEMENTS // max(1, n)))
            parts = [rows[s].to(device).to(wide) @ matrix for s in spans]
            fit = parts[0] if len(parts) == 1 else torch.cat([matrix[:0], *parts])
        return (fit + intercept.to(wide)).to(dtype).reshape((*X.shape[:-1], *coef.shape[1:]))


def _is_column(series: Any, names: list[Any] | None) -> bool:
    """Tell whether a series is the one column, and not one row of it."""
    return len(series) != 1 or (names == [series.name] and tables.row_labels_of(series) != names)
