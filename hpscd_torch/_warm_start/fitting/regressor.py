"""Fitting a layer for the squared error: one ridge regression for each group of its outputs."""

import copy
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.stream import Stream
from ..._matrix import Group
from ..options import Options
from ..reading.affine import Affine, Free
from ..reading.repeats import copies
from ..reading.rows import Estimate, Rows
from . import masked
from .grid import Grid
from .regression import Regression
from .reservoir import Reservoir
from .rounding import rounded
from .tuning import Tuner

# Rows kept for held-out predictions: at most, at least, and in elements.
_MOST_ROWS, _LEAST_ROWS, _ELEMENTS = 4096, 256, 1 << 23


def sampled_rows(n: int, k: int) -> int:
    return max(_LEAST_ROWS, min(_MOST_ROWS, _ELEMENTS // (n + k)))


class Structure(NamedTuple):
    """What a refit must keep of a layer. With a grid, the fit is a change to the `old` weight."""

    free: Free | None = None
    grid: Grid | None = None
    old: Tensor | None = None


class Regressor:
    def __init__(self, affine: Affine, like: Tensor, options: Options, k: int) -> None:
        n, groups = like.shape[1], affine.groups
        self._structure = Structure()
        self._estimates: list[Estimate] = []  # of the groups, from the last solve
        self._ridge, self._groups, self._device = options.ridge, groups, like.device
        self._single_columns = options.single_columns if not affine.kernel else None
        self._streams = [Stream(n // groups, like.dtype, affine.has_bias)] * groups
        empty = Rows.empty(like, like.new_empty(0, k, dtype=torch.float64))
        self._reservoir = Reservoir(sampled_rows(n, k), empty)

    def _by_group(self, X: Tensor, Y: Tensor) -> list[tuple[Tensor, Tensor]]:
        return list(zip(X.chunk(self._groups, -1), Y.chunk(self._groups, -1)))

    def _of_group(self, place: int, *tensors: Tensor) -> list[Tensor]:
        return [t.chunk(self._groups, -1)[place].to(self._device) for t in tensors]

    def add(self, rows: Rows) -> None:
        if rows.skip is not None:
            rows = rows._replace(targets=rows.targets - rows.skip, skip=None)
        self._reservoir.add(rows)
        weights = None if (rows.weights == 1).all() else rows.weights
        for place, parts in enumerate(self._by_group(rows.X, rows.targets)):
            self._streams[place] = self._streams[place].add(torch.cat(parts, 1), weights)

    def part(
        self, outputs: slice, structure: Structure, earlier: "Regressor | None"
    ) -> "Regressor":
        """See `Fit.part`."""
        self._streams = [own if own.is_wide else own.flushed() for own in self._streams]
        part = copy.copy(self)
        part._streams = [stream.with_targets(outputs) for stream in self._streams]
        part._reservoir, part._structure = self._reservoir.of_targets(outputs), structure
        part._estimates = earlier._estimates if earlier else []
        return part

    def close(self, group: Group) -> None:
        self._regressions = []
        while self._streams:  # Each is let go at once, to make room.
            stream = self._streams.pop(0).over(group, self._device)
            self._regressions.append(Regression(stream, self._single_columns))
        self.mean = torch.cat([regression.intercept.origin for regression in self._regressions])
        sample, order = self._reservoir.close(group)
        sample = sample.take(order)
        self._sample = sample._replace(X=sample.X.double())

    def solve(self, limit: float) -> Estimate:
        sample, shares, found = self._sample, self._shares(), []
        for place, (X, Y) in enumerate(self._by_group(sample.X, sample.targets)):
            regression, rows = self._regressions[place], sample._replace(X=X, targets=Y)
            earlier = self._estimates[place] if self._estimates else None
            free, grid, old = self._structure
            free = free and Free(*self._of_group(place, *free))
            if free is None or grid is not None:
                found.append(self._dense(regression, rows, shares, limit, earlier))
            else:
                found.append(masked.fit(regression, rows, free, self._ridge, earlier))
            if grid is not None and old is not None:
                old, *parts = self._of_group(place, old, *grid)
                found[-1] = _on_grid(found[-1], regression, old.double(), free, Grid(*parts))
        self._estimates = found
        weights, biases, *figures = zip(*found)
        return Estimate(torch.cat(weights, 1), torch.cat(biases), *map(statistics.fmean, figures))

    def _dense(
        self,
        regression: Regression,
        rows: Rows,
        shares: Tensor,
        limit: float,
        earlier: Estimate | None,
    ) -> Estimate:
        if earlier:
            ridge, loss = earlier.ridge, earlier.held_out_loss
        elif isinstance(self._ridge, str):
            ridge, _, loss, _ = Tuner(regression, rows, shares, mixes=True).best(limit)
        else:
            ridge, _, loss, _ = Tuner(regression, rows, shares).fixed(float(self._ridge))
        return Estimate(*regression.solve(ridge), ridge, 1.0, loss)

    def _shares(self) -> Tensor:
        """For each sampled row, the weight that it has in the fit together with its copies."""
        weights = self._sample.weights
        groups = copies(self._sample)
        together = torch.zeros_like(weights).index_add_(0, groups, weights)[groups]
        sampled = len(weights) / self._regressions[0].count
        if sampled == 1:
            return together
        # Few of a row's copies are in the sample, so only their mean number can be told.
        return weights * (1 + (together / weights - 1).mean() / sampled)

    def loss(self, weight: Tensor, bias: Tensor) -> float:
        first = self._regressions[0]
        weight = weight.double()
        bias = bias.double()
        if len(self._sample.X) == first.count:
            return self._sample.mean_loss("mse", weight, bias)
        parts = zip(self._regressions, self._by_group(weight, bias))
        total = sum(regression.squared_error(*pair) for regression, pair in parts)
        return float(total / first.weight / len(bias))


def _on_grid(
    change: Estimate, regression: Regression, old: Tensor, free: Free | None, grid: Grid
) -> Estimate:
    """Round a dense change, so that the layer keeps its grid and its zeros."""
    is_free = torch.ones_like(old, dtype=torch.bool) if free is None else free.weight
    G = regression.normal_equations()[0]
    weight = rounded(old + change.weight, old, is_free, grid, G, change.ridge) - old
    bias = regression.intercept(weight) * (True if free is None else free.bias)
    errors = regression.squared_error(weight, bias) - regression.squared_error(*change[:2])
    loss = change.held_out_loss + float(errors / regression.weight) / len(bias)
    return change._replace(weight=weight, bias=bias, held_out_loss=loss)
