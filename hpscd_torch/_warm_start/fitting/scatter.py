"""What a classifier keeps of all its rows: the inputs' centred moments, and their sums by class."""

import copy

import torch
from torch import Tensor

from ..._matrix import ALONE, Group
from ..._regression.moments import Moments
from ..reading.rows import Rows


class Scatter:
    """Rows are added, and then it is closed. Sums are weighted, and in float64.

    Products are in the data's own precision, which is enough for a start and a preconditioner.
    """

    def __init__(self, like: Tensor, outputs: int) -> None:
        n, zeros = like.shape[1], like.new_zeros((), dtype=torch.float64).new_zeros
        self.dtype, self._moments = like.dtype, Moments(n, like.dtype, centre=True, rough=True)
        self.class_weights = zeros(outputs)
        # The sums are about the first row until it is closed, and about the mean after that.
        self._origin, self._class_sums = zeros(n), zeros(outputs, n)

    @staticmethod
    def of(rows: Rows, outputs: int) -> "Scatter":
        scatter = Scatter(rows.X, outputs)
        scatter.add(rows)
        scatter.close(ALONE)
        return scatter

    def add(self, rows: Rows) -> None:
        X = rows.X.to(torch.float64, copy=True)
        if not self._moments.count:
            self._origin = X[0].clone()
        self._add_classes(X, rows.targets, rows.weights)
        self._moments.add(X, None if (rows.weights == 1).all() else rows.weights.clone())

    def _add_classes(self, X: Tensor, Y: Tensor, weights: Tensor) -> None:
        weighted = (X - self._origin).mul_(weights[:, None])
        if Y.dim() == 1:
            self.class_weights.index_add_(0, Y, weights)
            self._class_sums.index_add_(0, Y, weighted)
        else:
            self.class_weights += weights @ Y.double()
            self._class_sums += Y.double().T @ weighted

    def close(self, group: Group) -> None:
        """Merge with the other ranks. Collective."""
        self._summary = self._moments.over(group, self._origin.device).summary()
        self._moments = self._moments.with_state({})
        self._move_origin_to_mean()
        self.class_weights = group.sum(self.class_weights)
        self._class_sums = group.sum(self._class_sums)

    def _move_origin_to_mean(self) -> None:
        self._class_sums.addr_(self.class_weights, self._origin - self.mean)
        self._origin = self.mean

    def without(self, rows: Rows) -> "Scatter":
        """Return the scatter of the other rows."""
        X, part, rest = rows.X.double(), self._moments.copy(), copy.copy(self)
        part.add(X, rows.weights)
        rest._summary = self._summary.without(part.summary())
        rest.class_weights, rest._class_sums = self.class_weights.clone(), self._class_sums.clone()
        rest._add_classes(X, rows.targets, -rows.weights)
        rest._move_origin_to_mean()
        return rest

    @property
    def count(self) -> int:
        return self._summary.count

    @property
    def weight(self) -> Tensor:
        return self._summary.weight

    @property
    def mean(self) -> Tensor:
        return self._summary.mean

    @property
    def products(self) -> Tensor:
        """The `(n, n)` scatter about the mean."""
        assert self._summary.gram is not None
        return self._summary.gram[:-1]

    def centred_class_sums(self, classes: slice) -> Tensor:
        """Return the `(inputs, classes)` products of the centred inputs with the targets."""
        return self._class_sums[classes].T

    def prior(self) -> Tensor:
        """Return each output's mean target. A class that never appears counts as half a row."""
        rare = 0.5 / (self.count + 1)
        return (self.class_weights / self.weight).clamp(rare, 1 - rare)
