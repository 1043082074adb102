"""Fitting a layer for the squared error: one ridge regression for each group of its outputs."""

import statistics

import torch
from torch import Tensor

from ..._matrix import Group
from ..._regression.moments import Moments
from ..._regression.regression import Regression
from ..options import Options
from ..reading.affine import Affine
from ..reading.repeats import copies
from ..reading.rows import Estimate, Rows
from .reservoir import Reservoir
from .tuning import Tuner

# Rows kept for held-out predictions: at most, at least, and in elements.
_MOST_ROWS, _LEAST_ROWS, _ELEMENTS = 4096, 256, 1 << 23


class Regressor:
    def __init__(self, affine: Affine, like: Tensor, options: Options) -> None:
        n, k, groups = like.shape[1], affine.outputs, affine.groups
        self._ridge, self._groups, self._device = options.ridge, groups, like.device
        self._single_columns = options.single_columns if not affine.kernel else None
        self._moments = [Moments(n // groups, like.dtype, affine.has_bias) for _ in range(groups)]
        empty = Rows.empty(like, like.new_empty(0, k, dtype=torch.float64))
        self._reservoir = Reservoir(max(_LEAST_ROWS, min(_MOST_ROWS, _ELEMENTS // (n + k))), empty)

    def _by_group(self, X: Tensor, Y: Tensor) -> list[tuple[Tensor, Tensor]]:
        return list(zip(X.chunk(self._groups, -1), Y.chunk(self._groups, -1)))

    def add(self, rows: Rows) -> None:
        if rows.skip is not None:
            rows = rows._replace(targets=rows.targets - rows.skip, skip=None)
        self._reservoir.add(rows)
        weights = None if (rows.weights == 1).all() else rows.weights
        for moments, parts in zip(self._moments, self._by_group(rows.X, rows.targets)):
            moments.add(torch.cat(parts, 1), weights)

    def close(self, group: Group) -> None:
        self._regressions = []
        while self._moments:  # Each is let go at once, to make room.
            moments = self._moments.pop(0).over(group, self._device)
            self._regressions.append(Regression(moments, self._single_columns))
        self.mean = torch.cat([regression.x_mean for regression in self._regressions])
        sample = self._reservoir.close(group)
        self._sample = sample._replace(X=sample.X.double())

    def solve(self, cautious: bool) -> Estimate:
        sample, weights, biases, trials = self._sample, [], [], []
        shares = self._shares()
        for regression, (X, Y) in zip(self._regressions, self._by_group(sample.X, sample.targets)):
            tuner = Tuner(regression, sample._replace(X=X, targets=Y), shares)
            if isinstance(self._ridge, str):
                trials.append(tuner.cautious() if cautious else tuner.best())
            else:
                trials.append(tuner.fixed(float(self._ridge)))
            weights.append(regression.solve(trials[-1].ridge))
            biases.append(regression.y_mean - regression.x_mean @ weights[-1])
        ridge, loss = map(statistics.fmean, zip(*((t.ridge, t.loss) for t in trials)))
        return Estimate(torch.cat(weights, 1), torch.cat(biases), ridge, 1.0, loss)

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
