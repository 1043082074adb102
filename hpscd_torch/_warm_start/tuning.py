"""Choosing a regression's ridge on held-out predictions.

No data is set aside: a ridge fit's error on a row that it has not seen follows exactly from that
row's leverage h, as `(y - fit) / (1 - h)`. For a row and its copies, h is the sum of theirs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from .._routes.regression import Regression
from .._support.devices import is_single
from .reservoir import thinned
from .rows import Rows

# Ridges are searched by decades of the mean eigenvalue, down to the square of the precision, and
# then between the best two.
_HIGHEST, _LOWEST_SINGLE, _LOWEST_DOUBLE = 3, -14, -30
# A head with large weights loses its fit at the first step that moves the layers under it. So one
# that will train takes a ridge of up to the mean eigenvalue, if that adds at most this to its loss.
_SACRIFICE = 0.02
# Held-out rows cost n² each, so wide layers get fewer.
_LEAST_ROWS, _ROW_BUDGET = 256, 1 << 30
# A trial costs as much as about n / 2 rows of the pass. Above this width, trials are rationed.
_WIDE, _FEWEST_TRIALS, _MOST_TRIALS = 1024, 2, 8


class Trial(NamedTuple):
    ridge: float
    loss: float
    suggested: float  # the next ridge to try


class Tuner:
    """`shares` are the weights of the sample's rows, each with those of its copies."""

    def __init__(self, regression: Regression, sample: Rows, shares: Tensor) -> None:
        rows = thinned(sample, max(_LEAST_ROWS, _ROW_BUDGET // max(1, regression.G.numel())))
        self._regression, self._moments = regression, regression.moments
        self._X = regression.reduce(sample.X[rows])
        self._Y = sample.targets[rows] - regression.y_mean
        self._weights = sample.weights[rows] / sample.weights[rows].sum()
        self._shares = shares[rows]
        self._unit = regression.mean_eigenvalue or 1.0
        self._trials: dict[float, Trial | None] = {}

    def _at(self, decade: float) -> Trial | None:
        if decade not in self._trials:
            self._trials[decade] = self._try(self._unit * 10**decade)
        return self._trials[decade]

    def _try(self, ridge: float) -> Trial | None:
        triangle, coef = self._regression.factorise(ridge)
        if not triangle.exists:
            return None
        spread = triangle.solve_adjoint(self._X.T).square().sum(0)
        leverage = self._shares * (spread + self._moments.centre / self._moments.weight)
        errors = (self._Y - self._X @ coef).square().mean(1)
        loss = float(self._weights @ (errors / (1 - leverage).clamp(min=1e-12).square()))
        # MacKay (1992): the noise's variance over that of the coefficients that the data fixes.
        fixed = (self._weights @ leverage).clamp(max=0.99)
        freedom = self._moments.weight * (self._weights @ spread)
        noise = self._weights @ (errors * self._shares) / (1 - fixed)
        suggested = float(noise * freedom * coef.shape[1] / coef.square().sum())
        return Trial(ridge, loss, suggested) if math.isfinite(loss) else None

    def fixed(self, ridge: float) -> Trial:
        """The held-out loss for a given ridge; from a slightly larger one if it is singular."""
        for least in (1e-10 if is_single(self._moments.dtype) else 1e-26, 1e-6, 1):
            if trial := self._try(max(ridge, least * self._floor())):
                return trial._replace(ridge=ridge)
        raise LinAlgError("The layer's inputs or targets are too large to square. Rescale them.")

    def _floor(self) -> float:
        """The smallest scale at which a ridge acts on some column."""
        diagonal = self._moments.squares[: self._moments.n]
        return min(self._unit, float(diagonal.where(diagonal > 1e-24 * self._unit, math.inf).min()))

    def _lowest(self) -> int:
        lowest = _LOWEST_SINGLE if is_single(self._moments.dtype) else _LOWEST_DOUBLE
        return lowest + int(math.log10(self._floor() / self._unit))

    def _found(self) -> list[Trial]:
        return [trial for trial in self._trials.values() if trial]

    def best(self) -> Trial:
        """The lowest held-out loss."""
        if len(self._regression.G) > _WIDE:
            self._follow_suggestions()
        else:
            self._scan()
        return min(self._found() or [self.fixed(self._unit)], key=lambda trial: trial.loss)

    def _scan(self) -> None:
        losses: dict[float, float] = {}
        for decade in range(_HIGHEST, self._lowest(), -1):
            trial = self._at(decade)
            last = self._trials.get(decade + 1)
            if trial is None:
                break
            losses[decade] = trial.loss
            if last is not None and trial.ridge < self._floor() / 100:
                # Columns in small units act late, so only down here does a plateau mean the end.
                best = min(losses, key=losses.__getitem__)
                if best >= decade + 2 or abs(trial.loss - last.loss) <= 1e-4 * trial.loss:
                    break
        for shift in (0.5, -0.5) if losses else ():
            self._at(min(losses, key=losses.__getitem__) + shift)

    def _follow_suggestions(self) -> None:
        """Each trial suggests the next, until they settle or cost nearly as much as the pass."""
        affordable = self._moments.count // len(self._regression.G)
        decade = -1.0
        for _ in range(max(_FEWEST_TRIALS, min(_MOST_TRIALS, affordable))):
            trial = self._at(decade)
            if trial is None or not trial.suggested > 0:
                return
            step = math.log10(min(trial.suggested / trial.ridge, 1e30))
            if abs(step) < 0.15:
                return
            decade = min(_HIGHEST, max(self._lowest(), decade + step))

    def cautious(self) -> Trial:
        """The best ridge to train from."""
        best = self.best()
        if len(self._regression.G) <= _WIDE:
            for decade in torch.arange(0, self._lowest(), -0.5, device="cpu").tolist():
                trial = self._at(decade) if self._unit * 10**decade > best.ridge else best
                if trial and trial.loss <= (1 + _SACRIFICE) * best.loss:
                    return trial
        near = (t for t in self._found() if t.loss <= (1 + _SACRIFICE) * best.loss)
        return max((t for t in near if t.ridge <= self._unit), key=lambda t: t.ridge, default=best)
