"""Rows of a layer's inputs with their targets, and the loss of outputs for them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._numerics.products import slices
from .affine import apply

# Half-precision probabilities sum to 1 no better than this.
_SUM_TOLERANCE = 0.02
# Outputs are computed this many at a time, which keeps them in cache.
_BLOCK_ELEMENTS, _LEAST_ROWS = 1 << 19, 64


class Rows(NamedTuple):
    X: Tensor
    targets: Tensor  # (rows, outputs), or (rows,) class indices
    weights: Tensor  # positive, in float64
    ids: Tensor  # equal for copies of one example
    skip: Tensor | None = None  # what the model adds to the layer's output

    @staticmethod
    def empty(X: Tensor, targets: Tensor) -> "Rows":
        return Rows(
            X, targets, X.new_empty(0, dtype=torch.float64), X.new_empty(0, dtype=torch.long)
        )

    def each(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        return Rows(*(t if t is None else change(t) for t in self))  # type: ignore[arg-type]

    def to(self, device: torch.device) -> "Rows":
        return self.each(lambda t: t.to(device))

    def take(self, index: slice | Tensor) -> "Rows":
        return self.each(lambda t: t[index])

    def blocks(self, outputs: int) -> list["Rows"]:
        height = max(_LEAST_ROWS, _BLOCK_ELEMENTS // outputs)
        return [self.take(span) for span in slices(len(self.X), height)]

    def outputs(self, weight: Tensor, bias: Tensor) -> Tensor:
        found = apply(self.X, weight, bias)
        return found if self.skip is None else found.add_(self.skip)

    def is_multi_label(self) -> bool:
        Y = self.targets
        return Y.dim() == 2 and bool(((Y.sum(1) - 1).abs() > _SUM_TOLERANCE).any())

    def mean_loss(self, kind: str, weight: Tensor, bias: Tensor) -> float:
        weight, bias = (t.to(self.X.device).to(self.X.dtype) for t in (weight, bias))
        parts = (
            part.weights @ losses(kind, part.outputs(weight, bias), part.targets).double()
            for part in self.blocks(len(bias))
        )
        return float(sum(parts) / self.weights.sum())


class Estimate(NamedTuple):
    """A fit, before it is rounded to the layer's dtype. See `Report`."""

    weight: Tensor
    bias: Tensor
    ridge: float
    scale: float
    held_out_loss: float


def losses(kind: str, outputs: Tensor, targets: Tensor) -> Tensor:
    """Of each row, as torch's loss of that name."""
    if kind == "mse":
        return (outputs - targets).square().mean(1)
    if kind == "cross_entropy":
        # Not by `cross_entropy`, which torch lists as raising on CUDA in deterministic mode.
        logs = outputs.log_softmax(1)
        if targets.dim() == 2:
            return -(logs * targets).sum(1)
        return -logs.gather(1, targets[:, None])[:, 0]
    return functional.binary_cross_entropy_with_logits(outputs, targets, reduction="none").mean(1)


def dense(targets: Tensor, outputs: int, dtype: torch.dtype) -> Tensor:
    """Class indices become one-hot rows."""
    if targets.dim() == 2:
        return targets
    rows = torch.zeros(len(targets), outputs, dtype=dtype, device=targets.device)
    return rows.scatter_(1, targets[:, None], 1.0)
