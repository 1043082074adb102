"""Turning the user's data into calls of the model."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._support.checks import as_tensor

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_PAIR_BATCH = 1024


class Batch(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    targets: Tensor
    weights: Tensor | None


def batches(
    data: Any, model: nn.Module, unpack: Callable[[Any], Any] | None, limit: int | None
) -> Iterator[Batch]:
    """Batches on the model's device, with floats in its dtype if it has only one."""
    parameters = [p for p in model.parameters() if p.is_floating_point()]
    dtypes = {p.dtype for p in parameters}
    device, dtype = parameters[0].device, dtypes.pop() if len(dtypes) == 1 else None
    # Under autocast, mixed dtypes are the model's own business.
    dtype = None if torch.is_autocast_enabled(device.type) and dtype != torch.float32 else dtype

    def move(value: Tensor | np.ndarray) -> Tensor:
        t = as_tensor(value, "inputs")
        return (t.to(dtype) if dtype and t.is_floating_point() else t).to(device)

    for batch in itertools.islice(_iterate(data), limit):
        parts = _default_unpack(batch) if unpack is None else unpack(batch)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError("unpack must return (inputs, targets) or (inputs, targets, weights)")
        inputs = dict(parts[0]) if isinstance(parts[0], Mapping) else parts[0]
        targets = as_tensor(parts[1], "targets")
        weights = None if len(parts) == 2 or parts[2] is None else as_tensor(parts[2], "weights")
        if isinstance(inputs, nn.utils.rnn.PackedSequence):
            packed: Any = inputs  # it moves itself, leaving its batch sizes on the host
            yield Batch((packed.to(device),), {}, targets, weights)
            continue
        inputs = tree_map_only((Tensor, np.ndarray), move, inputs)
        if isinstance(inputs, dict):
            yield Batch((), inputs, targets, weights)
        else:
            yield Batch(
                tuple(inputs) if type(inputs) in (tuple, list) else (inputs,), {}, targets, weights
            )


def _iterate(data: Any) -> Iterable[Any]:
    arrays = Tensor | np.ndarray
    if (
        isinstance(data, tuple | list)
        and len(data) == 2
        and all(isinstance(t, arrays) for t in data)
    ):
        inputs, targets = data
        if len(inputs) != len(targets):
            raise ValueError(f"data has {len(inputs)} inputs but {len(targets)} targets")
        starts = range(0, len(inputs), _PAIR_BATCH)
        return ((inputs[i : i + _PAIR_BATCH], targets[i : i + _PAIR_BATCH]) for i in starts)
    if isinstance(data, arrays | Mapping) or not isinstance(data, Iterable):
        raise TypeError(
            "data must be a DataLoader, an iterable of batches or a pair (inputs, targets), "
            f"but got {type(data).__name__}"
        )
    return data


def _default_unpack(batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], batch[1]
    found = type(batch).__name__
    if isinstance(batch, Mapping):
        keys = [key for key in _TARGET_KEYS if key in batch]
        if len(keys) == 1:
            return {key: value for key, value in batch.items() if key != keys[0]}, batch[keys[0]]
        found = f"a mapping with keys {list(batch)}"
    elif isinstance(batch, tuple | list):
        found = f"a {found} of {len(batch)}"
    raise TypeError(
        f"A batch must be (inputs, targets), or a mapping with one of the keys {_TARGET_KEYS}, but "
        f"got {found}. Pass unpack=lambda batch: (inputs, targets)."
    )
