"""Fitting a layer for a cross-entropy: gathering the rows, and posing the problem."""

import torch
from torch import Tensor

from ..._matrix import Group
from ..._penalties.search import penalty_unit
from ..options import Options
from ..reading.affine import Affine
from ..reading.rows import Estimate, Rows, dense
from ..reading.targets import kind_of
from .census import Census
from .discriminant import Form
from .reservoir import Reservoir
from .scatter import Scatter
from .search import Search

# Rows kept for the steps on the real loss: at most, at least, and in elements.
_MOST_ROWS, _LEAST_ROWS, _ELEMENTS = 1 << 16, 256, 1 << 25
# Rows on which the report's losses are taken, likewise.
_REPORT_ROWS, _REPORT_ELEMENTS = 4096, 1 << 25


class Classifier:
    def __init__(self, affine: Affine, like: Tensor, options: Options, has_skip: bool) -> None:
        self._affine, self._options, self._k = affine, options, affine.outputs
        self._scatter = Scatter(like, self._k)
        self._census = Census(like, self._k)
        self._width = like.shape[1] + has_skip * self._k
        self._is_dense = self._is_multi_label = False
        empty = Rows.empty(like, like.new_empty(0, dtype=torch.long))
        empty = empty._replace(skip=like.new_empty(0, self._k) if has_skip else None)
        self._reservoir = Reservoir(self._capacity(), empty)

    def _capacity(self) -> int:
        width = self._width + self._is_dense * self._k
        return max(_LEAST_ROWS, min(_MOST_ROWS, _ELEMENTS // width))

    def _allow_dense_targets(self) -> None:
        if not self._is_dense:
            self._is_dense = True
            self._reservoir = self._reservoir.with_dense_targets(self._capacity(), self._k)

    def add(self, rows: Rows) -> None:
        self._census.add(rows.targets)
        if rows.targets.dim() == 2:
            self._allow_dense_targets()
            self._is_multi_label = self._is_multi_label or rows.is_multi_label()
        elif self._is_dense:
            rows = rows._replace(targets=dense(rows.targets, self._k, rows.X.dtype))
        self._scatter.add(rows)
        self._reservoir.add(rows)

    def close(self, group: Group) -> None:
        is_dense, is_multi_label = map(
            any, zip(*group.exchange((self._is_dense, self._is_multi_label)))
        )
        if is_dense:
            self._allow_dense_targets()
        self._kind = kind_of(self._options, self._k, is_multi_label)
        self.classes = self._census.close(group, is_dense)
        self._scatter.close(group)
        self.mean = self._scatter.mean
        self._sample, order = self._reservoir.close(group)
        count = max(_LEAST_ROWS, min(_REPORT_ROWS, _REPORT_ELEMENTS // self._k))
        self._judged = self._sample.take(order[:count]) if count < len(order) else self._sample

    def loss(self, weight: Tensor, bias: Tensor) -> float:
        return self._judged.mean_loss(self._kind, weight, bias)

    def solve(self, limit: float) -> Estimate:
        rows, scatter, groups, basis = self._sample, self._scatter, self._affine.groups, None
        unit = penalty_unit(scatter.products.diagonal())
        count, n = rows.X.shape
        if groups == 1 and count == scatter.count and count < n // 2:
            # The weight lies in the span of the rows, and it is cheaper to find it there.
            basis = torch.linalg.qr(rows.X.T).Q
            rows = rows._replace(X=rows.X @ basis)
            scatter = Scatter.of(rows, self._k)
        mask = None
        if groups > 1:
            block = rows.X.new_ones(n // groups, self._k // groups)
            mask = torch.block_diag(*[block] * groups)
        form = Form(self._kind == "cross_entropy", self._affine.has_bias, mask)
        found = Search(rows, scatter, form, unit, limit).run(self._options.ridge)
        weight = found.weight if basis is None else basis @ found.weight
        if groups > 1:  # each output has zeros outside its own group, so they can be added up
            weight = weight.reshape(groups, -1, self._k).sum(0)
        return found._replace(weight=weight)
