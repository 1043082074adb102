"""Refining a classifier on its real loss, by L-BFGS with the Gram matrix as its first metric.

The Gram matrix bounds the loss's curvature (Böhning, 1992), so few steps are needed however the
inputs are correlated. There is no penalty: the caller stops the steps when held-out rows say so.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._numerics.triangles import Triangle
from .rows import Rows, dense

# Pairs of steps and changes of gradient to remember, within this many elements.
_MOST_PAIRS, _FEWEST_PAIRS, _PAIR_ELEMENTS = 10, 2, 1 << 24
_HALVINGS, _ENOUGH_DECREASE = 8, 1e-4


class Smoothing(NamedTuple):
    """One imagined mistake, which keeps the logits finite when the rows show none."""

    is_softmax: bool
    prior: Tensor
    rows: int

    def targets(self, targets: Tensor) -> Tensor:
        doubt = 1 / (self.rows + 2)
        exact = dense(targets, len(self.prior), self.prior.dtype)
        return torch.add(doubt * self.prior, exact, alpha=1 - doubt)


def probabilities(logits: Tensor, wanted: Tensor, is_softmax: bool) -> tuple[Tensor, Tensor]:
    """And each output's share of the loss."""
    if is_softmax:
        # Denormal probabilities would slow every later product down.
        logs = logits.log_softmax(1)
        return logs.clamp(min=-40).exp_(), logs.mul_(wanted).neg_()
    losses = functional.binary_cross_entropy_with_logits(logits, wanted, reduction="none")
    return logits.clamp(min=-40).sigmoid_(), losses


class Objective:
    """The mean loss of a point, which is the weight above the bias."""

    def __init__(self, rows: Rows, smoothing: Smoothing) -> None:
        shares = (rows.weights / rows.weights.sum()).to(rows.X.dtype)
        self._blocks = rows._replace(weights=shares).blocks(len(smoothing.prior))
        self._smoothing = smoothing

    def __call__(self, point: Tensor, gradient: Tensor | None = None) -> float:
        total, smoothing = 0.0, self._smoothing
        for rows in self._blocks:
            wanted = smoothing.targets(rows.targets)
            p, losses = probabilities(
                rows.outputs(point[:-1], point[-1]), wanted, smoothing.is_softmax
            )
            total += float((rows.weights @ losses).sum())
            if gradient is not None:
                miss = p.sub_(wanted).mul_(rows.weights[:, None])
                gradient[:-1] += (miss.T @ rows.X).T  # BLAS is quicker this way round
                gradient[-1] += miss.sum(0)
        return total


class Metric:
    """The inverse of the mean Gram matrix of the inputs and a constant, on the free weights."""

    def __init__(
        self, triangle: Triangle, weight: float, mean: Tensor | None, mask: Tensor | None
    ) -> None:
        self._R, self._mean, self._mask = triangle.R / weight**0.5, mean, mask

    def __call__(self, gradient: Tensor) -> Tensor:
        if self._R.dtype != gradient.dtype:
            self._R = self._R.to(gradient.dtype)
        g, bias, mean = gradient[:-1], gradient[-1], self._mean
        g = g if mean is None else torch.addr(g, mean, bias, alpha=-1)
        g = g if self._mask is None else g * self._mask.to(g.dtype)
        half = torch.linalg.solve_triangular(self._R.T, g, upper=False)
        step = torch.linalg.solve_triangular(self._R, half, upper=True)
        return torch.cat([step, (0 * bias if mean is None else bias - mean @ step)[None]])


def descend(objective: Objective, metric: Metric, point: Tensor) -> Iterator[Tensor]:
    """The points after each step, until one no longer lowers the loss."""
    memory = max(_FEWEST_PAIRS, min(_MOST_PAIRS, _PAIR_ELEMENTS // (2 * point.numel())))
    pairs: list[tuple[Tensor, Tensor, float]] = []
    gradient, length = torch.zeros_like(point), 4.0
    value = objective(point, gradient)
    while True:
        step = _quasi_newton(gradient, pairs, metric, length)
        for _ in range(_HALVINGS):
            after = torch.zeros_like(point)
            trial = objective(point + step, after)
            if trial < value + _ENOUGH_DECREASE * min(0.0, _dot(gradient, step)):
                break
            step /= 4
        else:
            return
        change = after - gradient
        if (curvature := _dot(step, change)) > 0:
            pairs = [*pairs[1 - memory :], (step, change, curvature)]
            length = curvature / (_dot(change, metric(change)) or curvature)
        point, gradient, value = point + step, after, trial
        yield point


def _quasi_newton(
    gradient: Tensor, pairs: list[tuple[Tensor, Tensor, float]], metric: Metric, length: float
) -> Tensor:
    """The two-loop recursion (Nocedal and Wright, Algorithm 7.4)."""
    q, alphas = -gradient, []
    for step, change, curvature in reversed(pairs):
        alphas.append(_dot(step, q) / curvature)
        q.sub_(change, alpha=alphas[-1])
    q = metric(q).mul_(length)
    for (step, change, curvature), alpha in zip(pairs, reversed(alphas)):
        q.add_(step, alpha=alpha - _dot(change, q) / curvature)
    return q


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())
