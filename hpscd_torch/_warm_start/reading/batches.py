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
from torch.utils._pytree import tree_leaves, tree_map_only

from ..._support import tables
from ..._support.checks import as_tensor

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_INPUT_KEYS = ("image", "img", "images", "pixel_values", "x", "input", "inputs", "features", "data")
# Parameters of `forward` that take the targets whatever the batch calls them.
_LABEL_PARAMETERS = ("labels", "targets")
# Where an answer begins and ends, in a batch for Hugging Face's question answering.
_SPAN_KEYS = ("start_positions", "end_positions")
NO_BATCHES = "There is no data to fit: data gave no batches. Was a generator used up?"
_ARRAYS = (Tensor, np.ndarray)
# So many examples show what a model does with a layer's output.
_FEW = 4


class Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Batch(NamedTuple):
    call: Call
    labelled: Call | None  # the same with the targets, if the model takes them
    targets: Tensor
    weights: Tensor | None

    def few(self, count: int = _FEW) -> "Batch | None":
        """Return a few of its examples, if it has many more and they are plain to tell apart."""
        counts = {len(t) if t.dim() else 0 for t in tree_leaves(self) if isinstance(t, Tensor)}
        if len(counts) != 1 or (step := counts.pop() // count) < 2:
            return None
        few: Batch = tree_map_only(Tensor, lambda t: t[::step][:count].clone(), self)
        return few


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
        # PEFT's plain wrapper takes anything, and hands it on.
        inner: Any = getattr(model, "get_base_model", lambda: model)()
        found = inspect.signature(inner.forward).parameters.values()
        self._named = {p.name: p for p in found if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        self._labels: dict[str, list[Any]] = {}
        self.has_decoder = "decoder_input_ids" in self._named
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
            args = (
                tuple(inputs) if type(inputs) in (tuple, list) else (self._array(inputs, "inputs"),)
            )
            kwargs = {}
        return Call(*tree_map_only(_ARRAYS, self._move, (args, kwargs)))

    def _in_order(self, value: Any, name: str) -> Any:
        """Give a table's columns the order of those of the first batch."""
        labels = tables.labels_of(value)
        if labels is None:
            return value
        first = self._labels.setdefault(name, labels)
        return tables.some_columns(value, tables.places_of(first, labels, f"A batch of {name}"))

    def _array(self, value: Any, name: str) -> Any:
        is_table = hasattr(value, "__array__") and not isinstance(value, _ARRAYS)
        return as_tensor(self._in_order(value, name), name) if is_table else value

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

    def unlabelled(self, batch: Any, keeps_labels: bool) -> tuple[Call, Any]:
        """Return the call, and the batch's labels if any. It has those that the model needs.

        With `keeps_labels` it has any that the model names.
        """
        labels = {}
        if isinstance(batch, Mapping):
            labels = {key: batch[key] for key in _TARGET_KEYS if key in batch}
            batch = {key: value for key, value in batch.items() if key not in labels}
        elif type(batch) in (tuple, list) and not self._takes_any_count:
            if isinstance(batch[0], Mapping):
                labels, batch = dict(zip(["labels"], batch[1:])), batch[0]
            else:
                batch = batch[: len(self._named)]
        call = self.call(batch)
        passed = {
            key: tree_map_only(_ARRAYS, self._move, value)
            for key, value in labels.items()
            if key in self._named and (keeps_labels or self._needs(call, key))
        }
        return Call(call.args, call.kwargs | passed), labels.get("labels")

    def named(self, call: Call) -> dict[str, Any]:
        """Return the call's arguments by their names."""
        return dict(zip(self._named, call.args)) | call.kwargs

    def _needs(self, call: Call, name: str) -> bool:
        """Whether the model cannot run without these targets."""
        given = {key for key, value in self.named(call).items() if value is not None}
        if name in given:
            return False
        # An encoder-decoder makes its decoder's inputs from them.
        lacks_inputs = self.has_decoder and not given & {
            "decoder_input_ids",
            "decoder_inputs_embeds",
        }
        return lacks_inputs or self._named[name].default is inspect.Parameter.empty

    def batch(self, batch: Any, unpack: Callable[[Any], Any] | None) -> Batch:
        parts = _default_unpack(batch) if unpack is None else unpack(batch)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise TypeError("unpack must return (inputs, targets) or (inputs, targets, weights)")
        call = self.call(parts[0])
        targets = as_tensor(self._in_order(parts[1], "targets"), "targets", classes=True)
        weights = None if len(parts) == 2 or parts[2] is None else as_tensor(parts[2], "weights")
        own = [key for key in _TARGET_KEYS if isinstance(batch, Mapping) and key in batch]
        name = next((key for key in (*own, *_LABEL_PARAMETERS) if key in self._named), None)
        if name is None:
            return Batch(call, None, targets, weights)
        if self.named(call).get(name) is not None:
            return Batch(call, call, targets, weights)
        labelled = Call(call.args, call.kwargs | {name: self._move(targets)})
        return Batch(labelled if self._needs(call, name) else call, labelled, targets, weights)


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
        if all(key in batch for key in (*_SPAN_KEYS, "input_ids")):
            return {key: value for key, value in batch.items() if key not in _SPAN_KEYS}, _spans(
                batch
            )
        found = f"a mapping with keys {list(batch)}"
    elif isinstance(batch, tuple | list):
        found = f"a {found} of {len(batch)}"
    raise TypeError(
        f"A batch must be (inputs, targets), or a mapping with one of the keys {_TARGET_KEYS}, but "
        f"got {found}. Pass unpack=lambda batch: (inputs, targets)."
    )


def _spans(batch: Mapping[str, Any]) -> Tensor:
    """Return `(examples, tokens, 2)` targets, which are 1 where an answer begins or ends."""
    ends = torch.stack([as_tensor(batch[key], key).flatten() for key in _SPAN_KEYS], 1)
    tokens = torch.arange(batch["input_ids"].shape[1], device=ends.device)
    return (tokens[:, None] == ends[:, None]).float()
