"""Choosing the ridge on held-out predictions.

No data is set aside: a ridge fit's prediction for a row that it has not seen follows exactly from
that row's leverage h, as `y - (y - fit) / (1 - h)`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from .._numerics.triangles import cholesky
from .._routes.regression import Regression
from .calibration import Calibration, calibrate, mean_loss

# Ridges are searched by decades of the mean eigenvalue, and then between the best two.
_HIGHEST, _LOWEST = 3, -14
# A head with large weights loses its fit at the first step that moves the layers under it. So
# one that will train takes a ridge of up to the mean eigenvalue, as far as that costs little:
# this share of what a classifier gains over guessing, or this share of a regressor's loss.
_CLASSIFIER_SACRIFICE, _REGRESSOR_SACRIFICE = 0.2, 0.02
# Held-out rows cost n² each, so wide layers get fewer.
_LEAST_ROWS, _ROW_BUDGET = 1024, 1 << 30


class Trial(NamedTuple):
    ridge: float
    calibration: Calibration

    @property
    def loss(self) -> float:
        return self.calibration.loss


class Tuner:
    def __init__(
        self, regression: Regression, kind: str, X: Tensor, Y: Tensor, weights: Tensor
    ) -> None:
        rows = max(_LEAST_ROWS, _ROW_BUDGET // max(1, regression.G.numel()))
        self._regression, self._kind = regression, kind
        self._X, self._Y, self._weights = regression.reduce(X[:rows]), Y[:rows], weights[:rows]
        moments = regression.moments
        self._unit = regression.mean_eigenvalue or 1.0
        self._own_share = moments.centre / moments.weight
        # A class that never appears counts as half a sample.
        rare = 0.5 / (moments.count + 1)
        self._prior = regression.y_mean.clamp(rare, 1 - rare) if moments.centre else None
        self._trials: dict[float, Trial | None] = {}

    def _judge(self, scores: Tensor) -> Calibration:
        if self._kind != "mse":
            return calibrate(self._kind, scores, self._Y, self._weights, self._prior)
        mean = self._regression.y_mean
        loss = mean_loss("mse", scores + mean, self._Y, self._weights)
        return Calibration(torch.ones_like(mean), mean, loss)

    def _at(self, decade: float) -> Trial | None:
        if decade not in self._trials:
            self._trials[decade] = self._try(self._unit * 10**decade)
        return self._trials[decade]

    def _try(self, ridge: float) -> Trial | None:
        regression = self._regression
        triangle = cholesky(regression.penalised(ridge), overwrite=True)
        if not triangle.exists:
            return None
        both = triangle.solve_adjoint(torch.cat([self._X, regression.cross.T]).T)
        Z, C = both[:, : len(self._X)], both[:, len(self._X) :]
        leverage = self._weights * (Z.square().sum(0) + self._own_share)
        centred = self._Y - regression.y_mean
        scores = centred - (centred - Z.T @ C) / (1 - leverage).clamp(min=1e-12)[:, None]
        calibration = self._judge(scores)
        return Trial(ridge, calibration) if math.isfinite(calibration.loss) else None

    def fixed(self, ridge: float) -> Trial:
        """The calibration for a given ridge; from a slightly larger one if it is singular."""
        for least in (1e-10, 1e-6, 1):
            if trial := self._try(max(ridge, least * self._floor())):
                return trial._replace(ridge=ridge)
        raise LinAlgError("The layer's inputs or targets are too large to square. Rescale them.")

    def _floor(self) -> float:
        """The smallest scale at which a ridge acts on some column."""
        diagonal = self._regression.moments.squares[: self._regression.moments.n]
        return min(self._unit, float(diagonal.where(diagonal > 1e-24 * self._unit, math.inf).min()))

    def best(self) -> Trial:
        """The lowest held-out loss."""
        losses: dict[float, float] = {}
        for decade in range(_HIGHEST, _LOWEST + int(math.log10(self._floor() / self._unit)), -1):
            trial, last = self._at(decade), self._trials.get(decade + 1)
            if trial is None:
                break
            losses[decade] = trial.loss
            if last is not None and trial.ridge < self._floor() / 100:
                # Columns in small units act late, so only down here does a plateau mean the end.
                best = min(losses, key=losses.__getitem__)
                if best >= decade + 2 or abs(trial.loss - last.loss) <= 1e-4 * trial.loss:
                    break
        if not losses:
            return self.fixed(self._unit)
        centre = min(losses, key=losses.__getitem__)
        near = (self._at(centre + shift) for shift in (0.5, 0, -0.5))
        return min((trial for trial in near if trial), key=lambda trial: trial.loss)

    def safe(self) -> Trial:
        """The best ridge to train from."""
        guess, at_mean = self._judge(torch.zeros_like(self._Y)).loss, self._at(0)
        classifies = self._kind != "mse"
        if classifies and at_mean and at_mean.loss <= _CLASSIFIER_SACRIFICE * guess:
            return at_mean  # even a perfect fit could not gain enough on it
        best = self.best()
        spare = (
            _CLASSIFIER_SACRIFICE * (guess - best.loss)
            if classifies
            else _REGRESSOR_SACRIFICE * best.loss
        )
        decade = 0.0
        while self._unit * 10**decade > best.ridge:
            trial = self._at(decade)
            if trial and trial.loss <= best.loss + spare:
                return trial
            decade -= 0.5
        return best
