"""The running statistics of the batch norms that a warm start runs in training mode."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._matrix import Group
from ..._support.devices import to_double, working
from ..reading.capture import batch_norms_in_training

# Batches are sorted if their means have this share of the targets' variance, beyond chance.
_SORTED = 0.5


class Norms:
    """Gathers the moments of their inputs, and of the targets. Nothing changes before `write`."""

    def __init__(self, model: nn.Module) -> None:
        self._norms: list[Any] = batch_norms_in_training(model)
        # The number of values, and their sums and sums of squares, for each norm's channels.
        self._sums: dict[int, Tensor] = {}
        # The sums of the targets, and then: examples, batches, rows, and squares of two kinds.
        self._targets = torch.zeros(0, dtype=torch.float64, device="cpu")
        self._totals = torch.zeros(5, dtype=torch.float64, device="cpu")

    @contextlib.contextmanager
    def watching(self, head: nn.Module) -> Iterator[None]:
        """Watch one forward pass. A norm that runs after the head would see the old head."""
        seen: list[tuple[int, Tensor] | None] = []

        def note(place: int, norm: nn.Module, inputs: tuple[Tensor, ...]) -> None:
            if norm.training and inputs and seen[-1:] != [None]:
                x = inputs[0].to(working(inputs[0].dtype))
                moments = torch.var_mean(x, [0, *range(2, x.dim())], correction=0)
                variance, mean = map(to_double, moments)
                sums = torch.stack([torch.ones_like(mean), mean, variance + mean * mean])
                seen.append((place, sums * (x.numel() // len(mean))))

        with contextlib.ExitStack() as hooks:
            for place, norm in enumerate(self._norms):
                hooks.enter_context(norm.register_forward_pre_hook(functools.partial(note, place)))
            hooks.enter_context(head.register_forward_pre_hook(lambda *_: seen.append(None)))
            yield
        for place, sums in filter(None, seen):
            self._sums[place] = self._sums.get(place, 0) + sums

    def add_targets(self, targets: Tensor, are_classes: bool, outputs: int) -> None:
        if not (self._sums and targets.dim()):
            return
        if are_classes and not targets.is_floating_point():
            labels = targets[(targets >= 0) & (targets < max(2, outputs))].long()
            sums = labels.cpu().bincount(minlength=max(2, outputs)).double()
            rows = squares = float(len(labels))
        else:
            values = to_double(targets).reshape(
                -1, outputs if targets.numel() % outputs == 0 else 1
            )
            sums, rows, squares = values.sum(0).cpu(), len(values), float(values.square().sum())
        if rows and (len(sums) == len(self._targets) or not len(self._targets)):
            self._targets = sums + self._targets if len(self._targets) else sums
            own = len(targets), 1, rows, squares, float(sums.square().sum()) / rows
            self._totals += self._totals.new_tensor(own)

    def close(self, group: Group) -> bool:
        """Add up the ranks' moments, and tell whether any has sorted batches. Collective.

        A norm takes off each batch's mean, and with it all that such a batch says of its targets.
        """
        examples, batches, rows, squares, of_means = self._totals.tolist()
        of_mean = float(self._targets.square().sum()) / max(rows, 1)
        share = _SORTED + batches / max(examples, 1)
        has_spread = squares - of_mean > 1e-9 * squares
        is_sorted = has_spread and of_means - of_mean > share * (squares - of_mean)
        if group.shared:
            for place, norm in enumerate(self._norms):
                if norm.running_mean is not None:
                    none = to_double(norm.running_mean.new_zeros(3, len(norm.running_mean)))
                    self._sums[place] = group.sum(self._sums.get(place, none))
        return any(group.exchange(is_sorted))

    @torch.no_grad()
    def write(self) -> None:
        for place, (count, total, squares) in self._sums.items():
            norm, mean = self._norms[place], total / count
            variance = (squares - total * mean).clamp(min=0) / (count - 1)
            if norm.running_mean is not None:
                pairs = (norm.running_mean, mean), (norm.running_var, variance)
                moments = [(buffer, value.to(buffer.dtype)) for buffer, value in pairs]
                # A norm that never ran has none, and padding may hold NaN.
                if all(value.isfinite().all() for _, value in moments):
                    for buffer, value in moments:
                        buffer.copy_(value)
