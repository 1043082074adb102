"""What a classifier keeps of all its rows: the inputs' scatter, and their sums by class."""

import copy

import torch
from torch import Tensor

from .. import _kernels
from .._matrix import Group
from .rows import Rows

# Rows are held back until there are enough for an efficient product.
_FOLD_ROWS = 2048


class Scatter:
    """Weighted sums about an origin near the mean, in float64.

    Products are in the data's own precision, which is enough for a start and a preconditioner.
    """

    def __init__(self, like: Tensor, outputs: int) -> None:
        n = like.shape[1]
        zeros = like.new_zeros((), dtype=torch.float64).new_zeros
        self.origin = like.new_zeros(n)
        self.count = 0
        self.weight = zeros(())
        self.sums, self.products = zeros(n), zeros(n, n)
        self.class_weights = zeros(outputs)
        self.class_sums = zeros(outputs, n)
        self._pending: list[tuple[Tensor, Tensor]] = []

    def add(self, rows: Rows, sign: int = 1) -> None:
        if not self.count:
            self.origin = rows.X.mean(0)
        X, w, Y = rows.X - self.origin, sign * rows.weights, rows.targets
        weighted = X * w[:, None]
        self.count += sign * len(X)
        self.weight = self.weight + w.sum()
        self.sums = self.sums + weighted.sum(0)
        if Y.dim() == 1:
            self.class_weights.index_add_(0, Y, w)
            self.class_sums.index_add_(0, Y, weighted)
        else:
            self.class_weights += w @ Y.double()
            self.class_sums += Y.double().T @ weighted
        self._pending.append((X, rows.weights))
        if sign < 0 or sum(len(part) for part, _ in self._pending) >= _FOLD_ROWS:
            self._fold(sign)

    def _fold(self, sign: int = 1) -> None:
        if self._pending:
            X, w = (torch.cat(parts) for parts in zip(*self._pending))
            n, top = X.shape[1], float(w.max())
            kernels = _kernels.choose("auto", X.device, X.dtype, self.count * n)
            scaled = None if (w == top).all() else (w / top).to(X.dtype)
            self.products.add_(kernels.gram(X, X[:, :0], scaled, False)[:n], alpha=sign * top)
            self._pending = []

    def close(self, group: Group) -> None:
        """Merge with the other ranks, and move the origin to the mean."""
        self._fold()
        origin = self.origin.double()
        mean = group.sum(self.weight * origin + self.sums) / group.sum(self.weight)
        self._move(mean.to(self.origin.dtype))
        self.count = sum(group.exchange(self.count))
        for name in ("weight", "sums", "products", "class_weights", "class_sums"):
            setattr(self, name, group.sum(getattr(self, name)))

    def _move(self, origin: Tensor) -> None:
        shift = self.origin.double() - origin.double()
        half = self.sums + self.weight / 2 * shift
        self.products.addr_(half, shift).addr_(shift, half)
        self.class_sums.addr_(self.class_weights, shift)
        self.origin, self.sums = origin, self.sums + self.weight * shift

    def without(self, rows: Rows) -> "Scatter":
        """Of the other rows, about the same origin."""
        rest = copy.copy(self)
        for name in ("products", "class_weights", "class_sums"):
            setattr(rest, name, getattr(self, name).clone())
        rest._pending = []
        rest.add(rows, -1)
        return rest

    @property
    def mean(self) -> Tensor:
        return self.origin + self.sums / self.weight

    def total(self) -> Tensor:
        """The scatter about the mean."""
        return torch.addr(self.products, self.sums, -self.sums / self.weight)

    def centred_class_sums(self, classes: slice) -> Tensor:
        """`(inputs, classes)`: the centred inputs' products with the targets."""
        sums, weights = self.class_sums[classes], self.class_weights[classes]
        return torch.addr(sums, weights, -self.sums / self.weight).T

    def prior(self) -> Tensor:
        """Each output's mean target. A class that never appears counts as half a row."""
        rare = 0.5 / (self.count + 1)
        return (self.class_weights / self.weight).clamp(rare, 1 - rare)
