"""Refining a classifier on its real loss, by L-BFGS with the Gram matrix as its first metric.

The Gram matrix bounds the loss's curvature (Böhning, 1992), so few steps are needed however the
inputs are correlated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._numerics.triangles import Triangle
from ..reading.rows import Rows, dense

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
    """The mean loss of a point, which is the weight above the bias, plus `decay |weight|² / 2`."""

    def __init__(self, rows: Rows, smoothing: Smoothing, decay: float = 0.0) -> None:
        shares = (rows.weights / rows.weights.sum()).to(rows.X.dtype)
        self._blocks = rows._replace(weights=shares).blocks(len(smoothing.prior))
        self._smoothing, self._decay = smoothing, decay

    def __call__(self, point: Tensor, gradient: Tensor | None = None) -> float:
        total = self._decay / 2 * _dot(point[:-1], point[:-1])
        smoothing = self._smoothing
        if gradient is not None:
            gradient[:-1].add_(point[:-1], alpha=self._decay)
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

    def is_never_wrong(self, point: Tensor) -> bool:
        for rows in self._blocks:
            logits = rows.outputs(point[:-1], point[-1])
            Y = rows.targets
            if Y.dim() == 2 or not (logits.argmax(1) == Y).all():
                return False
        return True

    def curvature(self, point: Tensor) -> float:
        """The mean second derivative of a row's loss in one logit."""
        total = 0.0
        for rows in self._blocks:
            logits = rows.outputs(point[:-1], point[-1])
            p = logits.softmax(1) if self._smoothing.is_softmax else logits.sigmoid()
            total += float(rows.weights @ (p * (1 - p)).mean(1))
        return max(total, 1 / (len(point[-1]) * (self._smoothing.rows + 2)))


class Metric:
    """The inverse of the mean Gram matrix of the inputs and a constant, on the free weights."""

    def __init__(
        self, triangle: Triangle, weight: float, mean: Tensor | None, mask: Tensor | None
    ) -> None:
        self._triangle, self._weight, self._mean, self._mask = triangle, weight, mean, mask

    def __call__(self, gradient: Tensor) -> Tensor:
        g, bias, mean = gradient[:-1], gradient[-1], self._mean
        g = g if mean is None else torch.addr(g, mean, bias, alpha=-1)
        step = self._triangle.solve_normal(g if self._mask is None else g * self._mask)
        step *= self._weight
        return torch.cat([step, (0 * bias if mean is None else bias - mean @ step)[None]])


class _Pair(NamedTuple):
    """What a step showed of the curvature."""

    step: Tensor
    change: Tensor  # of the gradient
    change_in_metric: Tensor
    curvature: float


def descend(objective: Objective, metric: Metric, point: Tensor, length: float) -> Iterator[Tensor]:
    """The points after each step, until one no longer lowers the loss.

    `length` is a guess at the inverse of the curvature.
    """
    memory = max(_FEWEST_PAIRS, min(_MOST_PAIRS, _PAIR_ELEMENTS // (3 * point.numel())))
    pairs: list[_Pair] = []
    gradient = torch.zeros_like(point)
    value = objective(point, gradient)
    in_metric = metric(gradient)
    while True:
        step = _quasi_newton(gradient, in_metric, pairs, length)
        for _ in range(_HALVINGS):
            after = torch.zeros_like(point)
            trial = objective(point + step, after)
            if trial < value + _ENOUGH_DECREASE * min(0.0, _dot(gradient, step)):
                break
            step /= 4
        else:
            return
        change, after_in_metric = after - gradient, metric(after)
        pair = _Pair(step, change, after_in_metric - in_metric, _dot(step, change))
        if pair.curvature > 0 and (size := _dot(change, pair.change_in_metric)) > 0:
            pairs, length = [*pairs[1 - memory :], pair], pair.curvature / size
        point, gradient, in_metric, value = point + step, after, after_in_metric, trial
        yield point


def _quasi_newton(gradient: Tensor, in_metric: Tensor, pairs: list[_Pair], length: float) -> Tensor:
    """The two-loop recursion (Nocedal and Wright, Algorithm 7.4).

    The metric is linear, so its product follows along, and no further solve is needed.
    """
    q, step, alphas = -gradient, -in_metric, []
    for pair in reversed(pairs):
        alphas.append(_dot(pair.step, q) / pair.curvature)
        q.sub_(pair.change, alpha=alphas[-1])
        step.sub_(pair.change_in_metric, alpha=alphas[-1])
    step *= length
    for pair, alpha in zip(pairs, reversed(alphas)):
        step.add_(pair.step, alpha=alpha - _dot(pair.change, step) / pair.curvature)
    return step


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())
