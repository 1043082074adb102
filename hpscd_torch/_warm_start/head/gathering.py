"""The one pass of a warm start over its data."""

from collections.abc import Callable, Iterable

from torch import nn

from ..._matrix import Group
from ..._support.errors import warn
from ..fit import Fit
from ..options import Options
from ..reading.batches import NO_BATCHES, Batch, naming_batch
from ..reading.capture import batch_norms_in_training
from ..reading.layer import affine_layers, check_writable
from .discovery import NoHeadError, find_head
from .head import Head, Link
from .norms import Norms
from .verification import Witness, Witnesses

_TOO_FEW_TO_NORMALISE = "Expected more than 1 value per channel"


class Gathering:
    """Finds the head on the first batch, or on `sample` if that is set, and feeds a `Fit`."""

    def __init__(self, model: nn.Module, name: str | None, options: Options) -> None:
        self._model, self._name, self._options = model, name, options
        self._started: tuple[Head, Fit] | None = None
        self._witnesses = Witnesses()
        self.norms = Norms(model)
        self.sample: Batch | None = None

    @property
    def witnesses(self) -> list[Witness]:
        return self._witnesses.kept if self.sample is None else [Witness(self.sample)]

    def read(self, batches: Iterable[Batch], advance: Callable[[str], None]) -> None:
        for index, batch in enumerate(batches):
            if not batch.targets.numel():
                continue
            try:
                self._add(index, batch)
            except ValueError as error:
                if _TOO_FEW_TO_NORMALISE not in str(error):
                    raise
                # Training could not run it either. A stray one is left out, and if the batches
                # are all like it, only the running statistics can be meant.
                if self._started is None:
                    for module in batch_norms_in_training(self._model):
                        module.training = False
                    self._add(index, batch)
            advance(f"{self._started[1].count if self._started else 0} samples")

    def _add(self, index: int, batch: Batch) -> None:
        if self._started is None:
            self._start(self._find(self.sample or batch))
        assert self._started is not None
        head, fit = self._started
        with self.norms.watching(head.affine.layer):
            examples = head.examples(batch)
        with naming_batch(index, head.name):
            fit.add(examples)
        self.norms.add_targets(examples.targets, self._options.loss != "mse", head.affine.outputs)
        if self.sample is None:
            self._witnesses.offer(batch, examples)

    def _find(self, batch: Batch) -> Head:
        try:
            return find_head(self._model, self._name, batch, self._options)
        except NoHeadError:
            if not any(module.training for module in self._model.modules()):
                raise
        # Dropout or noise may follow the head in training only.
        for module in self._model.modules():
            module.training = False
        head = find_head(self._model, self._name, batch, self._options)
        warn(
            f"In training mode the model's output is not that of {head.name!r}, so the layer is "
            "fitted and judged in evaluation mode.",
            UserWarning,
        )
        return head

    def _start(self, head: Head) -> None:
        affine, has_skip = head.affine, head.link.has_skip
        dtype = affine.layer.weight.dtype
        self._started = head, Fit(affine, affine.channels or 0, dtype, self._options, has_skip)

    def agree(self, group: Group) -> tuple[Head, Fit]:
        """Collective. A rank with no batches learns from the others which layer is meant."""
        mine = self._started and (self._started[0].name, self._started[0].link.has_skip)
        found = [facts for facts in group.exchange(mine) if facts is not None]
        if not found:
            raise ValueError(NO_BATCHES)
        with group.together():
            if self._started is None:
                name, has_skip = found[0]
                layer = affine_layers(self._model)[name]
                check_writable(layer, self._model)
                self._start(Head(self._model, name, layer, Link(False, has_skip=has_skip)))
        assert self._started is not None
        head, weight = self._started[0], self._started[0].affine.layer.weight
        group.require_same(
            {
                "the layer": head.name,
                "its shape": (weight.shape, head.affine.has_bias, head.link.has_skip),
                "dtype": weight.dtype,
            }
        )
        return self._started
