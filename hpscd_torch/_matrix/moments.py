"""A regression's rows, summarised in one pass and in memory that does not grow with them."""

import torch
from torch import Tensor

from .. import _kernels
from .._numerics.triangles import Householder, at_least_square
from .._support.devices import abs2, is_single
from .group import Group

# Rows are held back until there are enough for an efficient product.
_FOLD_ROWS = 1024
_SAMPLE_ROWS = 16


def _typical(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Return the median of some of the heaviest rows, which in each column is one of its values."""
    if weights is not None:
        rows = rows[weights.topk(min(len(rows), _SAMPLE_ROWS)).indices]
    sample = rows[:: max(1, len(rows) // _SAMPLE_ROWS)]
    return sample.sort(0).values[len(sample) // 2]


class Moments:
    """Means and centred second moments of real `[X Y]`, in float64.

    Single-precision data goes into a Gram matrix, which loses nothing at twice its precision.
    Double-precision data goes into a triangle. Rows that are fewer than the columns are kept.
    """

    def __init__(
        self, n: int, k: int, dtype: torch.dtype, centre: bool, device: torch.device
    ) -> None:
        self.n, self.dtype, self.centre = n, dtype, centre
        self.count = 0
        self.weight = torch.zeros((), dtype=torch.float64, device=device)
        # Rows are taken from an origin among the data, which is exact where an offset is large.
        self._origin = self.weight.new_zeros(n + k)
        self._mean = self.weight.new_zeros(n + k)
        self.squares = self.weight.new_zeros(n + k)
        self.outside = self.weight.new_zeros(k)  # of Y's squares, what `rows` no longer holds
        self.rows: Tensor | None = None  # once closed: rows of [X Y] with the same solutions,
        self.gram: Tensor | None = None  # or else [XᵀX XᵀY]
        self._pending: list[Tensor] = []
        self._held = 0
        self._folded: Tensor | None = None

    @property
    def mean(self) -> Tensor:
        return self._origin + self._mean

    @property
    def longest_sum(self) -> int:
        """Return the number of terms over which the triangle's rounding has added up."""
        return min(self.count, _FOLD_ROWS) + self.count // _FOLD_ROWS

    def add(self, rows: Tensor, weights: Tensor | None = None) -> None:
        """Take over `rows`, a float64 `[X Y]`. `weights` are positive."""
        if self.centre and not self.count:
            self._origin = _typical(rows, weights)
        self.count += len(rows)
        weight = self.weight.new_full((), len(rows)) if weights is None else weights.sum()
        total = self.weight + weight
        if self.centre:
            rows -= self._origin
            mean = (rows.sum(0) if weights is None else weights @ rows) / weight
            rows -= mean
            # Centring each batch on its own mean leaves out the spread between the means.
            if self.count > len(rows):
                self._hold(((mean - self._mean) * (self.weight * weight / total).sqrt())[None])
            self._mean = self._mean + (mean - self._mean) * (weight / total)
        self.weight = total
        self._hold(rows if weights is None else rows.mul_(weights.sqrt()[:, None]))
        enough = _FOLD_ROWS if is_single(self.dtype) else max(_FOLD_ROWS, self.n)
        if self.count > self.n and self._held >= enough:
            self._fold()

    def _hold(self, rows: Tensor) -> None:
        self._pending.append(rows)
        self._held += len(rows)

    def _take(self) -> Tensor:
        rows = torch.cat([self._mean.new_zeros(0, len(self._mean)), *self._pending])
        self._pending, self._held = [], 0
        self.squares += abs2(rows).sum(0)
        return rows

    def _fold(self) -> None:
        rows, n = self._take(), self.n
        if is_single(self.dtype):
            # By the rows so far: a long stream repays compiling a GPU kernel, though no fold does.
            kernels = _kernels.choose("auto", rows.device, rows.dtype, self.count * n)
            update = kernels.gram(rows[:, :n], rows[:, n:], None, True)[:n]
            self._folded = update if self._folded is None else self._folded.add_(update)
        else:
            # Short panels bound the rounding, as a stream cannot be asked again about its rank.
            for panel in rows.split(max(_FOLD_ROWS, n)):
                panel = panel if self._folded is None else torch.cat([self._folded, panel])
                panel = at_least_square(panel, n)
                qr = Householder(panel[:, :n])
                C, outside = qr.split(panel[:, n:])
                self._folded = torch.cat([qr.R, C], 1)
                self.outside = self.outside + outside

    def close(self, group: Group) -> None:
        """Merge with the group's other ranks. Nothing may be added afterwards."""
        n, counts = self.n, group.exchange(self.count)
        if group.shared:
            origin = group.gather(self._origin)[counts.index(max(counts))]
            self._origin, self._mean = origin, self._mean + (self._origin - origin)
            weight = group.sum(self.weight)
            mean = group.sum(self.weight * self._mean) / weight
            self._hold(((self._mean - mean) * self.weight.sqrt())[None])
            self.weight = weight
            self._mean = mean
            self.count = sum(counts)
        if self.count <= n:
            self.rows = group.concatenate(self._take())
            self.squares = group.sum(self.squares)
            return
        self._fold()
        assert self._folded is not None
        self.squares = group.sum(self.squares)
        if is_single(self.dtype):
            self.gram = group.sum(self._folded)
        else:
            self.rows, self.outside = group.concatenate(self._folded), group.sum(self.outside)
        self._folded = None
