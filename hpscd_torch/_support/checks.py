"""Checks and conversions that the public functions share."""

import math
import numbers
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import tables
from .devices import FLOATS, has_double, to_double

_USUAL_DTYPES = frozenset(map(np.dtype, (np.float32, np.float64)))


class _Writable:
    """Presents a read-only array as writable, since torch warns about those. We never write."""

    def __init__(self, array: np.ndarray) -> None:
        self.owner = array
        interface = array.__array_interface__
        self.__array_interface__ = {**interface, "data": (interface["data"][0], False)}


def as_tensor(value: Any, name: str, classes: bool = False) -> Tensor:
    """A detached view of a tensor or array; a copy only of a layout that torch cannot express."""
    if type(value) is np.ndarray and value.dtype in _USUAL_DTYPES and value.flags.carray:
        return torch.from_numpy(value)
    if not isinstance(value, Tensor):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Remove or impute them first.")
        array = tables.as_array(value, name, classes)
        if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        value = torch.from_numpy(array if array.flags.writeable else np.asarray(_Writable(array)))
    require_whole(value, name)
    if value.layout != torch.strided or value.is_quantized:
        raise TypeError(f"{name} must be a dense tensor, but it is sparse or quantized")
    if value.is_meta:
        raise ValueError(f"{name} is on the meta device, so it has no values")
    if value.dtype not in FLOATS and (value.is_floating_point() or value.is_complex()):
        raise TypeError(f"{name} has the unsupported dtype {value.dtype}; convert it to float32")
    return value.detach() if value.requires_grad or forward_ad._current_level >= 0 else value


def require_whole(t: Tensor, name: str, error: type[Exception] = TypeError) -> None:
    if t.is_nested:
        raise error(
            f"{name} must be a dense tensor, but is a nested tensor. Solve its parts in a loop, or "
            "pad them with rows of zeros, as torch.nested.to_padded_tensor does."
        )
    if type(t) is not Tensor and hasattr(t, "device_mesh"):
        raise error(f"{name} is a distributed tensor. Pass {name}.full_tensor() or .to_local().")


def as_operands(
    given: dict[str, Any], classes: bool = False
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return named inputs, targets and weights as tensors, once their labels are seen to match.

    Masked entries are left to `without_masked_rows`.
    """
    (x_name, X), (y_name, y), (name, weights) = given.items()
    if not tables.BARE.issuperset((type(X), type(y), type(weights))):
        tables.require_aligned(given)
        X, y = tables.unmasked(X), tables.unmasked(y)
        weights = np.ma.filled(weights, 0) if np.ma.is_masked(weights) else weights
    X, y = as_tensor(X, x_name), as_tensor(y, y_name, classes)
    return X, y, None if weights is None else as_tensor(weights, name)


def as_system(X: Any, y: Any, weights: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """A row that any of them masks gets the weight 0. `weight_range` checks the weights' values."""
    given = {"X": X, "y": y, "weights": weights}
    is_bare = weights is None and type(X) in tables.BARE and type(y) in tables.BARE
    X, y, weights = (as_tensor(X, "X"), as_tensor(y, "y"), None) if is_bare else as_operands(given)
    if X.dim() != 2:
        column = "X.to_frame()" if hasattr(type(given["X"]), "to_frame") else "X[:, None]"
        raise ValueError(
            f"X must be a matrix (rows, columns), but has shape {tuple(X.shape)}. "
            f"Use {column} for one column. For one fit to all rows of a batch, use "
            "X.reshape(-1, X.shape[-1]); for a fit to each matrix, use lstsq or a loop over solve."
        )
    if y.dim() not in (1, 2) or y.shape[0] != X.shape[0]:
        raise ValueError(
            f"y must have shape ({len(X)},) or ({len(X)}, k) to match the rows of X, "
            f"but has shape {tuple(y.shape)}"
        )
    if is_bare:
        return X, y, None
    weights = None if weights is None else as_weights(weights, X.shape[0])
    return X, y, without_masked_rows(weights, given.values(), X.shape[:1])


def require_one_device(X: Tensor, y: Tensor) -> None:
    if X.device != y.device:
        raise ValueError(
            f"X and y must be on one device, but X is on {X.device} and y on {y.device}"
        )


def without_masked_rows(
    weights: Tensor | None, operands: Collection[Any], lead: tuple[int, ...]
) -> Tensor | None:
    masked = tables.masked_rows(operands, lead)
    if masked is None:
        return weights
    if weights is None:
        return torch.from_numpy(~masked)
    weights = weights.reshape(*weights.shape, *[1] * (len(lead) - weights.dim()))
    return weights.masked_fill(torch.from_numpy(masked).to(weights.device), 0)


def result_dtype(X: Tensor, y: Tensor, device: torch.device) -> torch.dtype:
    """The promoted dtype; if both hold integers, the widest float of the device."""
    if X.dtype == y.dtype and X.dtype in FLOATS:
        return X.dtype
    inexact = [t.dtype for t in (X, y) if t.dtype in FLOATS]
    if inexact:
        return torch.promote_types(inexact[0], inexact[-1])
    return torch.float64 if has_double(device) else torch.float32


def as_weights(value: Any, rows: int, name: str = "weights") -> Tensor:
    weights = as_tensor(value, name)
    if weights.shape != (rows,) or weights.is_complex():
        raise ValueError(
            f"{name} must be real, of shape ({rows},), "
            f"but has shape {tuple(weights.shape)} and dtype {weights.dtype}"
        )
    return weights


class WeightRange(NamedTuple):
    largest: float  # NaN or Inf if any weight is
    nonzero: int  # how many are not zero


def weight_range(weights: Tensor) -> WeightRange:
    """Raise if a weight is negative. It waits for the device only once."""
    if not (count := weights.shape[0]):
        return WeightRange(0.0, 0)
    values = to_double(weights)
    if values.is_cpu and (ends := values.aminmax())[0].item() > 0:
        return WeightRange(ends[1].item(), count)
    facts = [values.lt(0).sum(), values.amax(), values.count_nonzero()]
    negatives, largest, count = torch.stack(facts).tolist()
    if negatives:
        index = int((values < 0).cpu().nonzero()[0])
        raise ValueError(
            f"weights must not be negative, but weights[{index}] is {weights[index].item()}"
        )
    return WeightRange(largest, int(count))


def non_negative(value: Any, name: str) -> float:
    if type(value) is float and 0 <= value < math.inf:
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r:.80}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, but got {value}")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r:.80}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    return int(value)


def _is_scalar(value: Any) -> bool:
    return value is None or getattr(value, "ndim", None) == 0


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    is_scalar = isinstance(value, (bool, str, numbers.Number, np.bool_)) or _is_scalar(value)
    if not is_scalar or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, but got {value!r:.80}")
