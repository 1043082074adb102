"""The batches of a refit, which are read many times, and which of their positions count."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..._support.checks import as_tensor
from ..reading.batches import NO_BATCHES, Call, iterate
from ..reading.capture import same_randomness
from ..reading.whole import ARRAY_BATCH, Whole, as_whole
from .model import Model

# Batches are held in memory up to this size. Any beyond it are read again for each pass.
_BUDGET = 1 << 30
# Whole data is cut into so many batches, so that some can be held out, but none smaller than this.
_LEAST_BATCHES, _LEAST_SIZE = 16, 16
_IGNORED_LABEL = -100


class Pair(NamedTuple):
    """A batch, as each model takes it."""

    student: Call
    teacher: Call
    mask: Any  # of the inputs' positions, if it is a tensor
    decoder_mask: Any  # likewise, of a decoder's


class Data:
    """Batches have the same place in every pass, as far as they are held."""

    def __init__(
        self,
        data: Any,
        limit: int | None,
        unpack: Callable[[Any], Any] | None,
        student: Model,
        teacher: Model,
    ) -> None:
        self._limit, self._unpack = limit, unpack
        self._student, self._teacher = student, teacher
        if (whole := _as_whole(data)) is not None:
            whole, self._limit = whole.first(limit), None
            size = max(_LEAST_SIZE, -(-whole.examples // _LEAST_BATCHES))
            data = list(whole.split(False, size))
        self._source = [data] if isinstance(data, Mapping) else data
        self._held: list[Any] = []
        self._has_more = self._hold()
        if not self._held:
            raise ValueError(NO_BATCHES)

    def _hold(self) -> bool:
        """Hold the first batches, and return whether there may be more."""
        size, is_in_memory = 0, isinstance(self._source, Sequence) and self._unpack is None
        with same_randomness(self._student.module):
            for batch in self._read():
                if not is_in_memory:  # A loader may reuse its buffers.
                    batch = tree_map_only(Tensor, Tensor.clone, batch)
                    size += sum(getattr(t, "nbytes", 0) for t in tree_leaves(batch))
                self._held.append(batch)
                if size > _BUDGET and not isinstance(self._source, Iterator):
                    return True
        return False

    def _read(self) -> Iterator[Any]:
        for batch in iterate(self._source, self._limit):
            batch = batch if self._unpack is None else self._unpack(batch)
            yield dict(batch) if isinstance(batch, Mapping) else batch

    @property
    def held(self) -> int:
        return len(self._held)

    def __getitem__(self, index: int) -> Pair:
        return self._pair(self._held[index])

    def others(self) -> Iterator[Pair]:
        """Yield the batches that are not held. A loader shuffles them as it did the first time."""
        if self._has_more:
            with same_randomness(self._student.module):
                yield from map(self._pair, itertools.islice(self._read(), self.held, None))

    def _pair(self, batch: Any) -> Pair:
        is_unpacked = self._unpack is not None
        call, labels = self._student.caller.unlabelled(batch, is_unpacked)
        named = self._student.caller.named(call)
        decoder_mask = named.get("decoder_attention_mask")
        if decoder_mask is None and isinstance(labels, Tensor):
            decoder_mask = labels != _IGNORED_LABEL
        theirs, _ = self._teacher.caller.unlabelled(batch, is_unpacked)
        return Pair(call, theirs, named.get("attention_mask"), decoder_mask)


def _as_whole(data: Any) -> Whole | None:
    if isinstance(data, Tensor | np.ndarray):
        return Whole(as_tensor(data, "data"), len(data), ARRAY_BATCH)
    if not isinstance(data, Mapping):
        is_labelled = isinstance(data, tuple | list) and data and isinstance(data[0], Mapping)
        # Two arrays of unlike kinds are the inputs and the targets, and not two batches.
        if type(data) is tuple and len(data) == 2 and all(isinstance(t, Tensor) for t in data):
            (X, y), dims = data, data[0].dim()
            is_labelled = (X.dtype, dims) != (y.dtype, y.dim()) or (
                dims == 2 and X.is_floating_point() and X.shape[1] != y.shape[1]
            )
        return as_whole(data) if is_labelled else None
    # A mapping is one batch, whose arrays need not go by example, unless it is a tokenizer's.
    lengths = {len(value) for value in data.values() if isinstance(value, Sized)}
    return as_whole(data) if "attention_mask" in data and len(lengths) == 1 else None


def with_shorter_targets(model: Model, call: Call) -> Call | None:
    """Return an encoder-decoder's call with one decoder position less; None for other models.

    What then changes its shape is on the decoder's side. Neither names nor lengths can tell: the
    decoder's cross-attention reads the encoder's positions, and both may be padded to one length.
    """
    if not model.caller.has_decoder:
        return None
    return Call(
        (),
        {
            key: t[:, :-1].contiguous() if _is_decoders(key, t) else t
            for key, t in model.caller.named(call).items()
        },
    )


def _is_decoders(key: str, t: Any) -> bool:
    is_sequence = isinstance(t, Tensor) and t.dim() > 1 and t.shape[1] > 1
    return is_sequence and (key == "labels" or key.startswith("decoder_"))


def counted(pair: Pair, lead: torch.Size, is_decoders: bool) -> Tensor | None:
    """Return which of these positions are not padding, or None if the mask is not for them."""
    mask = pair.decoder_mask if is_decoders else pair.mask
    if not isinstance(mask, Tensor) or not lead or lead.numel() != mask.numel():
        return None
    # A model may merge leading dimensions, as it does the options of a multiple choice.
    return torch.ne(mask, 0).reshape(lead) if lead[-1] in (mask.shape[-1], mask.numel()) else None
