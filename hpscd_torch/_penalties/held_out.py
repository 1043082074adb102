"""What keeps an error on held-out rows sound when the rows differ in size or in weight."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._numerics.centring import typical_places, typical_row
from .._numerics.outliers import FAR
from .._support.devices import abs2, on_host

# With this many distinct rows for each column, no row has much say in its own prediction.
AMPLE_ROWS = 10
# No row counts for more than the one with this rank by weight does.
_HEAVIEST = 10
# Weights are counted in bins of a factor of four, which cover the range of double precision.
_BINS, _BIN_OF_ONE = 1052, 537
# A variance with d degrees of freedom is under `exp(-LUCK / d)` of its mean once in fifty times.
LUCK = 8
# One less a row's leverage is rounding under this.
_RESOLVED_SLACK = 1e-13


class RowLimits(NamedTuple):
    """Bounds on one row's say in the choice of a penalty."""

    error: Tensor  # (k,): a squared error beyond the range of the targets is simply a miss
    weight: float

    @staticmethod
    def of(Y: Tensor, weights: Tensor | None, centred: bool) -> "RowLimits":
        """The second largest row of Y counts, as one may be far off."""
        Y = Y - typical_row(Y[typical_places(len(Y), weights)]) if centred else Y
        squares = abs2(Y) if weights is None else abs2(Y).where(weights[:, None] > 0, 0)
        first, second = squares.topk(min(2, len(Y)), 0).values[[0, -1]]
        error = 4 * second.where(second > 0, first)
        if weights is None:
            return RowLimits(error, 1.0)
        heaviest = weights.topk(min(_HEAVIEST, len(weights))).values
        return RowLimits(error, 2 * float(heaviest[heaviest > 0][-1]))


def magnification(slack: Tensor, excess_weight: Tensor) -> Tensor:
    """Return a row's squared held-out error over its squared residual, from 1 less its leverage.

    For a far row both are rounding, and it counts as a miss. One whose weight is far over the limit
    is a constraint, and is not held out.
    """
    factors = slack.pow(-2).masked_fill(slack < _RESOLVED_SLACK, torch.inf)
    return factors.masked_fill(excess_weight > FAR, 1)


def weight_levels(weights: Tensor, counts: Tensor | None = None) -> Tensor:
    """Return the number of rows and their total weight, for each size of weight. These add up.

    With `counts`, each weight is that of so many rows.
    """
    bins = (weights.log2() / 2).floor().clamp(min=-_BIN_OF_ONE).long() + _BIN_OF_ONE
    counts = (weights > 0).to(weights.dtype) if counts is None else counts
    both = torch.stack([counts, counts * weights])
    return weights.new_zeros(2, _BINS).index_add_(1, bins, both)


def equal_levels(count: int, like: Tensor) -> Tensor:
    """Return the `weight_levels` of rows that have no weights."""
    levels = like.new_zeros(2, _BINS)
    levels[:, _BIN_OF_ONE] = count
    return levels


def _present(levels: Tensor) -> np.ndarray:
    every = on_host(levels)
    return every[:, every[0] > 0]


def effective_rows(levels: Tensor) -> float:
    """Return how many rows of equal weight would give a mean of the same precision (Kish, 1965)."""
    counts, totals = _present(levels)
    return float(1 / ((totals / totals.sum()) ** 2 / counts).sum())


def generalised_divisors(slack: Tensor, levels: Tensor) -> Tensor:
    """Return the logarithms of what turns squared residuals into held-out errors, as `(count, 1)`.

    `slack` has each fit's residual degrees of freedom. Rows are taken to be alike but for their
    weights, so one of weight w keeps the share `1 / (1 + w t)` of its held-out error, for the t
    that gives that slack. With equal weights this is generalised cross-validation. An error that
    rests on few degrees of freedom may be small by luck, and is raised to allow for that.
    """
    (counts, totals), freedom = _present(levels), on_host(slack).clip(min=1e-300)[:, None]
    if len(counts) == 1:
        divisor = 2 * np.log(freedom) + np.log(totals / counts**2)
        return torch.from_numpy(divisor - LUCK / freedom.clip(min=1e-3)).to(slack.device)
    log_counts, log_weights, wanted = np.log(counts), np.log(totals / counts), np.log(freedom)

    def log_sum(logs: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(logs + log_counts, axis=1, keepdims=True)

    log_t, step = np.zeros_like(wanted), 1024.0
    while step > 1e-10:
        kept = -np.logaddexp(0, log_weights + log_t)
        log_t, step = log_t + np.where(log_sum(kept) > wanted, step, -step), step / 2
    squares = log_weights + 2 * kept
    divisor = log_sum(squares)
    freedom = np.exp(divisor + log_sum(squares + kept) - log_sum(2 * squares))
    return torch.from_numpy(divisor - LUCK / freedom.clip(min=1e-3)).to(slack.device)
