"""What a classifier keeps of all its rows: the inputs' centred moments, and their sums by class."""

import copy

import torch
from torch import Tensor

from ... import _kernels
from ..._core.stream import PANEL_ROWS
from ..._matrix import ALONE, Group
from ..._numerics.centring import centre_
from ..._numerics.scaling import largest, unit_scales
from ..reading.rows import Rows


class Scatter:
    """Rows are added, and then it is closed. Sums are weighted, and in float64.

    Products are in the data's own precision, which is enough for a start and a preconditioner.

    Attributes:
        products: the `(n, n)` scatter about the mean.
    """

    def __init__(self, like: Tensor, outputs: int) -> None:
        n, zeros = like.shape[1], like.new_zeros((), dtype=torch.float64).new_zeros
        self.dtype, self.count, self.weight = like.dtype, 0, zeros(())
        self.mean, self.products, self.class_weights = zeros(n), zeros(n, n), zeros(outputs)
        # The sums are about the first row until it is closed, and about the mean after that.
        self._origin, self._class_sums = zeros(n), zeros(outputs, n)
        self._held: list[tuple[Tensor, Tensor]] = []

    @staticmethod
    def of(rows: Rows, outputs: int) -> "Scatter":
        scatter = Scatter(rows.X, outputs)
        scatter.add(rows)
        scatter.close(ALONE)
        return scatter

    def add(self, rows: Rows) -> None:
        X = rows.X.to(torch.float64, copy=True)
        if not self.count:
            self._origin = X[0].clone()
        self._add_classes(X, rows.targets, rows.weights)
        self.count += len(X)
        self._held.append((X, rows.weights.clone()))
        if sum(len(X) for X, _ in self._held) >= PANEL_ROWS:
            self._flush()

    def _flush(self, sign: int = 1) -> None:
        """Add the rows that wait, or take them out (Chan, Golub and LeVeque, 1979)."""
        if not self._held:
            return
        (X, weights), self._held = map(torch.cat, zip(*self._held)), []
        mean, own = torch.add(*centre_(X, weights)), sign * weights.sum()
        scale = unit_scales(largest(X.mul_(weights.sqrt()[:, None]), (0, 1)))
        X, distance = X.mul_(scale).to(self.dtype), mean - self.mean
        # A long stream repays compiling a GPU kernel, though no single panel does.
        kernels = _kernels.choose("auto", X.device, X.dtype, self.count * X.shape[1])
        products = kernels.gram(X, X[:, :0], None, False)[:-1].div_(sign * scale * scale)
        share = own / (self.weight + own)
        self.products = products.add_(self.products).addr_(distance, distance * self.weight * share)
        self.mean, self.weight = self.mean + distance * share, self.weight + own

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
        self._flush()
        if group.shared:
            own, self.weight, self.count = (
                self.weight,
                group.sum(self.weight),
                sum(group.exchange(self.count)),
            )
            distance = self.mean - (mean := group.sum(own * self.mean) / self.weight)
            self.products, self.mean = (
                group.sum(self.products.addr_(distance, own * distance)),
                mean,
            )
        self._move_origin_to_mean()
        self.class_weights = group.sum(self.class_weights)
        self._class_sums = group.sum(self._class_sums)

    def _move_origin_to_mean(self) -> None:
        self._class_sums.addr_(self.class_weights, self._origin - self.mean)
        self._origin = self.mean

    def without(self, rows: Rows) -> "Scatter":
        """Return the scatter of the other rows."""
        X, rest = rows.X.double(), copy.copy(self)
        rest.count, rest._held = self.count - len(X), [(X, rows.weights)]
        rest._flush(-1)
        rest.class_weights, rest._class_sums = self.class_weights.clone(), self._class_sums.clone()
        rest._add_classes(X, rows.targets, -rows.weights)
        rest._move_origin_to_mean()
        return rest

    def centred_class_sums(self, classes: slice) -> Tensor:
        """Return the `(inputs, classes)` products of the centred inputs with the targets."""
        return self._class_sums[classes].T

    def prior(self) -> Tensor:
        """Return each output's mean target. A class that never appears counts as half a row."""
        rare = 0.5 / (self.count + 1)
        return (self.class_weights / self.weight).clamp(rare, 1 - rare)
