"""Checking the arguments that only `solve` has."""

from typing import Any

import torch
from torch import Tensor

from .._matrix.sparse import Sparse
from .._support import checks
from .._support.errors import find_non_finite
from .options import Wanted


def check_method(method: str, block_size: Any, order: str, rcond: Any, generator: Any) -> None:
    checks.one_of(method, "method", ("auto", "hpscd", "hpscdp"))
    checks.one_of(order, "order", ("cyclic", "random"))
    if block_size is not None:
        checks.whole_number(block_size, "block_size")
        if method != "hpscdp":
            raise ValueError(f'block_size belongs to method="hpscdp", but method is "{method}"')
    if order == "random" and method == "auto":
        raise ValueError('order="random" needs method="hpscd" or "hpscdp": "auto" has no order')
    if rcond is not None and method != "auto":
        raise ValueError(f'rcond needs method="auto": "{method}" finds no singular values')
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, but got {generator!r}")


def check_wanted(wanted: Wanted, method: str, rcond: Any) -> None:
    if wanted.constraints is not None and rcond is not None:
        raise ValueError(
            "rcond cannot be used with positive=True, lasso, bounds, total or penalty_factor, "
            "which drop no singular values"
        )
    if wanted.statistics and method != "auto":
        raise ValueError(f'statistics=True needs method="auto": "{method}" has no factor')


def sparse_rows(
    X: Sparse, y: Tensor, weights: Tensor | None, device: torch.device | None
) -> tuple[Sparse, Tensor, Tensor | None]:
    """Only the rows that count, which must be finite. The non-zeros move to `device` whole."""
    counted = None if weights is None else weights != 0
    if error := X.non_finite(counted) or find_non_finite({"weights": weights, "y": y}, counted):
        raise error
    if weights is not None and counted is not None and not counted.all():
        X = X.take(counted.nonzero()[:, 0])
        y = y[counted.to(y.device)]
        weights = weights[counted]
    return X if device is None else X.with_values(X.values.to(device)), y, weights


def streaming_device(
    device: torch.device | str | None, X: Tensor, y: Tensor
) -> torch.device | None:
    """The device to stream through; None if X is already where it is to be solved."""
    through = None
    if device is not None:
        try:
            through = torch.empty(0, device=device).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise RuntimeError(f"device={device!r} is not available here: {error}") from error
        if through.type == "meta":
            raise ValueError("device must be one that computes, but got the meta device")
    if y.device not in (X.device, through):
        raise ValueError(
            f"X and y must be on one device, but X is on {X.device} and y on {y.device}"
        )
    if through is not None and not X.is_cpu:
        if through != X.device:
            raise ValueError(f"device={device!r} streams X from the host, but X is on {X.device}")
        return None
    return through


def as_initial(value: Any, X: Tensor, y: Tensor, dtype: torch.dtype) -> Tensor:
    initial = checks.as_tensor(value, "initial")
    shape = (X.shape[1], *y.shape[1:])
    if initial.shape != shape or (initial.is_complex() and not dtype.is_complex):
        raise ValueError(
            f"initial must be like the result, {dtype} of shape {shape}, "
            f"but is {initial.dtype} of shape {tuple(initial.shape)}"
        )
    if error := find_non_finite({"initial": initial}):
        raise error
    return initial if y.dim() == 2 else initial[:, None]


def require_tall(rows: int, columns: int) -> None:
    if 0 < rows < columns:
        raise ValueError(
            f"The system is wide as a whole ({rows} rows over all ranks, {columns} columns). Its "
            "rows would all have to meet, so it cannot be sharded by rows: gather it on one rank."
        )
