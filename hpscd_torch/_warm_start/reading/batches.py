"""Turning the user's data into calls of the model."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.linalg import LinAlgError
from torch.utils._pytree import tree_map_only

from ..._support import tables
from ..._support.checks import as_tensor

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("image", "img", "images", "pixel_values", "x", "input", "inputs", "features", "data")
# Parameters of `forward` that take the targets whatever the batch calls them.
_LABEL_PARAMETERS = ("labels", "targets")
PAIR_BATCH = 1024
NO_BATCHES = "There is no data to fit: data gave no batches. Was a generator used up?"
_ARRAYS = (Tensor, np.ndarray)


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Batch(NamedTuple):
    call: Call
    labelled: Call | None  # the same with the targets, if the model takes them
    targets: Tensor
    weights: Tensor | None


class Caller:
    """Makes calls on the model's device, with floats in its dtype if it has only one."""

    def __init__(self, model: nn.Module) -> None:
        parameters = [p for p in model.parameters() if p.is_floating_point()]
        if not parameters:
            raise ValueError("The model has no nn.Linear or convolution to fit")
        dtypes, self._device = {p.dtype for p in parameters}, parameters[0].device
        dtype = dtypes.pop() if len(dtypes) == 1 else None
        # Under autocast, mixed dtypes are the model's own business.
        mixed = torch.is_autocast_enabled(self._device.type) and dtype != torch.float32
        self._dtype = None if mixed else dtype
        found = inspect.signature(model.forward).parameters.values()
        self._named = {p.name: p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        self._takes_any_keyword = any(p.kind == p.VAR_KEYWORD for p in found)
        self._takes_any_count = any(p.kind == p.VAR_POSITIONAL for p in found)

    def _move(self, value: Tensor | np.ndarray) -> Tensor:
        t = as_tensor(value, "inputs")
        return (t.to(self._dtype) if self._dtype and t.is_floating_point() else t).to(self._device)

    def call(self, inputs: Any) -> Call:
        if isinstance(inputs, nn.utils.rnn.PackedSequence):
            packed: Any = inputs  # it moves itself, leaving its batch sizes on the host
            return Call((packed.to(self._device),), {})
        if isinstance(inputs, Mapping):
            args, kwargs = self._match(dict(inputs))
        else:
            args = tuple(inputs) if type(inputs) in (tuple, list) else (_array(inputs),)
            kwargs = {}
        return Call(*tree_map_only(_ARRAYS, self._move, (args, kwargs)))

    def _match(self, inputs: dict[str, Any]) -> Call:
        """By name where `forward` knows the names. Others, such as a file's name, are left out."""
        known = {key: value for key, value in inputs.items() if key in self._named}
        if known or not self._named:
            return Call((), inputs if self._takes_any_keyword else known)
        arrays = [key for key, value in inputs.items() if isinstance(value, _ARRAYS)]
        usual = arrays if len(arrays) == 1 else [key for key in arrays if key in _INPUT_KEYS]
        if len(usual) == 1:
            return Call((inputs[usual[0]],), {})
        if self._takes_any_keyword:
            return Call((), inputs)
        raise TypeError(
            f"The batch has the inputs {list(inputs)}, but the model takes {list(self._named)}. "
            "Pass unpack= to say which is which."
        )

    def unlabelled(self, batch: Any) -> Call:
        """Leaves out the targets, if the batch has any."""
        if isinstance(batch, Mapping):
            batch = {key: value for key, value in batch.items() if key not in _TARGET_KEYS}
        elif type(batch) in (tuple, list) and not self._takes_any_count:
            batch = batch[0] if isinstance(batch[0], Mapping) else batch[: len(self._named)]
        return self.call(batch)

    def argument(self, call: Call, name: str) -> Any:
        return (dict(zip(self._named, call.args)) | call.kwargs).get(name)

    def batch(self, batch: Any, unpack: Callable[[Any], Any] | None) -> Batch:
        parts = _default_unpack(batch) if unpack is None else unpack(batch)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError("unpack must return (inputs, targets) or (inputs, targets, weights)")
        call = self.call(parts[0])
        targets = as_tensor(parts[1], "targets", classes=True)
        weights = None if len(parts) == 2 or parts[2] is None else as_tensor(parts[2], "weights")
        own = [key for key in _TARGET_KEYS if isinstance(batch, Mapping) and key in batch]
        name = next((key for key in (*own, *_LABEL_PARAMETERS) if key in self._named), None)
        if name is None:
            return Batch(call, None, targets, weights)
        if self.argument(call, name) is not None:
            return Batch(call, call, targets, weights)
        labelled = Call(call.args, call.kwargs | {name: self._move(targets)})
        is_required = self._named[name].default is inspect.Parameter.empty
        return Batch(labelled if is_required else call, labelled, targets, weights)


def _array(value: Any) -> Any:
    is_table = hasattr(value, "__array__") and not isinstance(value, _ARRAYS)
    return as_tensor(value, "inputs") if is_table else value


def _is_list_of_numbers(value: Any) -> bool:
    """At any depth. A batch that is a list holds tensors."""
    while isinstance(value, list) and value:
        value = value[0]
    return isinstance(value, int | float)


def _is_whole_table(value: Any) -> bool:
    return hasattr(value, "__array__") or tables.is_lazy(value) or _is_list_of_numbers(value)


def as_pair(data: Any) -> tuple[Tensor, Tensor] | None:
    """The inputs and the targets, if `data` is those and not a sequence of batches."""
    is_pair = isinstance(data, tuple | list) and len(data) == 2
    if not (is_pair and all(map(_is_whole_table, data))):
        return None
    tables.require_aligned({"inputs": data[0], "targets": data[1]})
    inputs, targets = (
        as_tensor(tables.unmasked(t), name, classes=name == "targets")
        for t, name in zip(data, ("inputs", "targets"))
    )
    if len(inputs) != len(targets):
        raise ValueError(f"data has {len(inputs)} inputs but {len(targets)} targets")
    masked = tables.masked_rows(list(data), (len(inputs),))
    return (inputs, targets) if masked is None else (inputs[~masked], targets[~masked])


def split(pair: tuple[Tensor, Tensor], size: int, interleave: bool) -> Iterator[tuple[Tensor, ...]]:
    """With `interleave` every batch is like the whole, even if that is sorted by class."""
    count = -(-len(pair[0]) // size)
    for i in range(count):
        rows = slice(i, None, count) if interleave else slice(i * size, (i + 1) * size)
        yield tuple(t[rows].contiguous() for t in pair)


def iterate(data: Any, limit: int | None) -> Iterator[Any]:
    if isinstance(data, (*_ARRAYS, Mapping)) or not isinstance(data, Iterable):
        raise TypeError(
            "data must be a DataLoader, an iterable of batches or a pair (inputs, targets), "
            f"but got {type(data).__name__}"
        )
    return itertools.islice(data, limit)


@contextlib.contextmanager
def naming_batch(index: int, layer: str) -> Iterator[None]:
    """Says where an error about the data arose."""
    try:
        yield
    except (LinAlgError, ValueError) as error:
        raise type(error)(f"Batch {index}, at layer {layer!r}: {error}") from None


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
