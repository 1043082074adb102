"""A model's head, and how its output becomes the one that the targets are for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ..reading.affine import Affine
from ..reading.batches import Batch, Call
from ..reading.capture import run
from ..reading.targets import Examples


def unchanged(t: Tensor) -> Tensor:
    return t


@dataclass(frozen=True)
class Link:
    """The model's result holds `after(head's output)`, apart from what the switches say."""

    channels_first: bool  # in the result, and so in dense targets
    place: int | None = None  # among `tensors_of` the result; None if it is not there
    after: Callable[[Tensor], Tensor] = unchanged
    has_skip: bool = False  # something is added to it
    picks_one: bool = False  # of each example's positions
    scores_options: bool = False  # it has one output for each, and the target is the right one
    is_shifted: bool = False  # each position is scored against the next one's target
    needs_labels: bool = False  # to run the head on every position
    has_own_loss: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the result holds the head's whole output, with nothing added."""
        return self.place is not None and not (
            self.has_skip or self.picks_one or self.scores_options
        )


def tensors_of(result: Any) -> list[Tensor]:
    leaves = tree_leaves(result)
    leaves += [value for leaf in leaves for value in getattr(leaf, "__dict__", {}).values()]
    found = [t for t in leaves if isinstance(t, Tensor)]
    # Question answering returns its head's two channels apart.
    ends = [_entry(result, name) for name in ("start_logits", "end_logits")]
    return [*found, torch.stack(ends, -1)] if all(isinstance(t, Tensor) for t in ends) else found


def _entry(result: Any, name: str) -> Any:
    return result.get(name) if isinstance(result, Mapping) else getattr(result, name, None)


def own_loss(result: Any) -> float | None:
    """The entry named loss, or else the only scalar."""
    named = _entry(result, "loss")
    found = [t for t in tensors_of(result if named is None else named) if t.dim() == 0]
    return float(found[0]) if len(found) == 1 and found[0].is_floating_point() else None


def signal_like(output: Tensor) -> Tensor:
    """Distinct, wide-ranging float32 values. A head's own small outputs might pass any ReLU."""
    steps = torch.arange(output.numel(), device=output.device) % 1_000_003
    return (8 * (steps * 2.4 + 4.5).sin()).view(output.shape)


def picked(outputs: Tensor, shown: Tensor) -> Tensor:
    """For outputs `(examples, *positions, k)`, the position of each example that is `shown`."""
    miss = outputs.flatten(1, -2) - shown.reshape(len(outputs), 1, -1)
    return miss.abs().sum(-1).argmin(1)


class Head:
    def __init__(self, model: nn.Module, name: str, layer: nn.Module, link: Link) -> None:
        self.model = model
        self.name = name
        self.affine = Affine(layer)
        self.link = link

    def run(
        self, call: Call, replace: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor, Any]:
        """The head's input, its output with the channels last, and the model's result."""
        seen = []

        def watch(name: str, x: Tensor, output: Tensor) -> Tensor | None:
            # Copies, since later layers may work in place.
            output = self.affine.channels_last(output)
            seen.append((x.clone(), replace(output) if replace else output.clone()))
            return self.affine.as_output(seen[-1][1].clone()) if replace else None

        result = run(self.model, call, {self.name: self.affine.layer}, watch)
        if not seen:
            raise ValueError(
                f"The layer {self.name!r} never ran in the forward pass, so there are no inputs to "
                "fit. If the head differs from batch to batch, fit each on its own batches."
            )
        if len(seen) > 1:
            raise ValueError(
                f"The layer {self.name!r} runs {len(seen)} times in one forward pass, so its "
                "weights are tied across those uses and have no single fit."
            )
        return *seen[0], result

    def call_of(self, batch: Batch) -> Call:
        return batch.labelled if self.link.needs_labels and batch.labelled else batch.call

    def examples(self, batch: Batch) -> Examples:
        """What the head gets from a batch, matched with what it should give."""
        link = self.link
        replace = torch.zeros_like if link.has_skip else signal_like if link.picks_one else None
        x, output, result = self.run(self.call_of(batch), replace)
        patches, skip = self.affine.patches(x), None
        if link.has_skip:
            skip = self.shown(result, output)
        if link.picks_one:
            position = picked(link.after(output), tensors_of(result)[link.place or 0])
            index = torch.unravel_index(position, output.shape[1:-1])
            patches = patches[(torch.arange(len(x), device=x.device), *index)]
        return self.match(patches, len(self.affine.kernel) + 1, batch, skip)

    def shown(self, result: Any, output: Tensor) -> Tensor:
        """The model's version of the head's `output`, with the channels last."""
        t = tensors_of(result)[self.link.place or 0]
        if self.link.picks_one:
            return t.reshape(len(output), -1)
        if self.link.channels_first:
            return t.reshape(output.movedim(-1, 1).shape).movedim(1, -1)
        return t.reshape(output.shape)

    def match(
        self, rows: Tensor, row_dims: int, batch: Batch, skip: Tensor | None = None
    ) -> Examples:
        """Rows, which take up the last dimensions of `rows`, beside their targets."""
        targets, weights, lead = batch.targets, batch.weights, rows.shape[:-row_dims]
        if self.link.scores_options:
            targets, weights = _by_option(targets, weights, lead)
        if self.link.channels_first and targets.dim() == len(lead) + 1 > 2:
            targets = targets.movedim(1, -1)
        if self.link.is_shifted:
            rows, targets = rows[:, :-1], targets[:, 1:]
            skip = None if skip is None else skip[:, :-1]
            weights = weights[:, 1:] if weights is not None and weights.dim() > 1 else weights
        return Examples(rows, row_dims, targets, weights, skip, tensors_of(batch.call))


def _by_option(chosen: Tensor, weights: Tensor | None, lead: torch.Size) -> tuple[Tensor, Tensor]:
    """Return a binary target and a weight for each option. A negative choice is left out."""
    count = lead.numel() // len(chosen)
    if int(chosen.max()) >= count:
        raise ValueError(
            f"targets must be choices from 0 to {count - 1}, but one is {chosen.max()}"
        )
    is_chosen = torch.arange(count, device=chosen.device) == chosen[:, None]
    counted = (chosen >= 0) * (1.0 if weights is None else weights.to(chosen.device))
    return is_chosen.float().view(*lead, 1), counted.repeat_interleave(count).view(lead)
