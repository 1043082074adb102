"""Choosing a regression's ridge on held-out predictions.

No data is set aside: a ridge fit's error on a row that it has not seen follows exactly from that
row's leverage h, as `(y - fit) / (1 - h)`. For a row and its copies, h is the sum of theirs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.centring import typical_places
from ..._numerics.conditioning import spectral_norm
from ..._numerics.outliers import usual_entries
from ..._penalties.held_out import RowLimits, magnification
from ..._penalties.search import PenaltySearch, least_penalty, penalty_unit
from ..._support.devices import is_single, on_host
from ..._support.randomness import Stream, private_rng
from ..reading.rows import Rows
from .regression import Regression

# Ridges are searched by decades of the mean eigenvalue, down to the square of the precision, and
# then between the best two.
_HIGHEST, _LOWEST_SINGLE, _LOWEST_DOUBLE = 3, -14, -30
# Held-out rows cost n² each, so wide layers get fewer. So many errors in all are enough.
_LEAST_ROWS, _ROW_BUDGET, _ERRORS = 256, 1 << 30, 1 << 16
# Many outputs are judged on so many sums with random signs, which have their mean square.
_MIXTURES = 64
# A trial costs as much as about n / 2 rows of the pass. Above this width, trials are rationed.
_WIDE, _FEWEST_TRIALS, _MOST_TRIALS = 1024, 2, 8
# A default initialisation has about this norm, so a smaller one would make nothing safer.
LEAST_NORM = 0.7
# A fit that explains this share of the variance may use the whole limit on its norm.
_GOOD_SHARE = 0.5


def held_rows(width: int, outputs: int) -> int:
    most = min(_ROW_BUDGET // max(1, width**2), _ERRORS // min(outputs, _MIXTURES))
    return max(_LEAST_ROWS, most)


class Trial(NamedTuple):
    ridge: float
    loss: float  # that ridges are compared by, in which no row has too much say
    held_out: float  # the plain mean of the held-out errors
    suggested: float  # the next ridge to try


class Tuner:
    """`shares` are the weights of the sample's rows, each with those of its copies.

    The first rows are a sample of their own. With `mixes`, many outputs are judged on fewer.
    """

    def __init__(
        self, regression: Regression, sample: Rows, shares: Tensor, mixes: bool = False
    ) -> None:
        # Their errors are all rounding, and would drown out the others'.
        if (is_far := regression.is_far(sample.X)) is not None and not is_far.all():
            sample, shares = sample.take(~is_far), shares[~is_far]
        outputs = sample.targets.shape[1]
        rows = slice(held_rows(regression.width, outputs))
        self._regression = self._whole = regression
        self._X = regression.centred(sample.X[rows])
        self._Y = sample.targets[rows] - regression.typical_y
        if mixes and outputs > _MIXTURES:
            signs = private_rng(Stream.MIXTURES).choice([-1.0, 1.0], (outputs, _MIXTURES))
            mixing = torch.from_numpy(signs / math.sqrt(outputs)).to(self._Y.device)
            self._regression, self._Y = regression.mixed(mixing), self._Y @ mixing
        limits = RowLimits.of(self._Y, sample.weights[rows], regression.centre)
        weights, self._worst = sample.weights[rows].clamp(max=limits.weight), limits.error.mean()
        self._weights, self._all_weights = (w / w.sum() for w in (weights, sample.weights[rows]))
        self._shares, self._excess_weights = shares[rows], sample.weights[rows] / limits.weight
        self._unit = penalty_unit(regression.x_squares)
        # The smallest scale at which a ridge acts on some column. A heavy row must not hide it.
        few = sample.X[typical_places(len(sample.X), None)]
        deviations = on_host((few - regression.intercept.origin).abs())
        usual = torch.from_numpy(usual_entries(deviations)).to(few.device)
        weight = weights.sort().values[len(weights) // 2] * regression.count
        sizes = regression.x_squares.minimum(usual.square() * weight)
        smallest = sizes.where(sizes > 1e-100 * self._unit, math.inf).min()
        self._floor = min(self._unit, float(smallest))
        self._search = PenaltySearch(self._try, self._unit)

    def _try(self, ridge: float) -> Trial | None:
        triangle, coef = self._regression.factorise(ridge)
        if not triangle.exists:
            return None
        spread = triangle.solve_adjoint(self._X.T).square().sum(0)
        leverage = self._shares * (spread + self._regression.centre / self._regression.weight)
        errors = (self._Y - self._X @ coef).square().mean(1)
        held_out = errors * magnification(1 - leverage, self._excess_weights)
        loss = float(self._weights @ held_out.fmin(self._worst))
        held_out = held_out.where(held_out.isfinite(), self._worst)
        # MacKay (1992): the noise's variance over that of the coefficients that the data fixes.
        fixed = (self._weights @ leverage).clamp(max=0.99)
        freedom = self._regression.weight * (self._weights @ spread)
        noise = self._weights @ (errors * self._shares) / (1 - fixed)
        suggested = float(noise * freedom * coef.shape[1] / coef.square().sum())
        return (
            Trial(ridge, loss, float(self._all_weights @ held_out), suggested)
            if math.isfinite(loss)
            else None
        )

    def fixed(self, ridge: float) -> Trial:
        """The held-out loss for a given ridge; from a slightly larger one if it is singular."""
        shares = (1e-10 if is_single(self._regression.dtype) else 1e-26, 1e-6, 1)
        floors = [share * self._floor for share in shares] + [1e-10 * self._unit, self._unit]
        trial = self._search.at_least(ridge, floors)
        return trial._replace(ridge=ridge)

    def _lowest(self) -> int:
        lowest = _LOWEST_SINGLE if is_single(self._regression.dtype) else _LOWEST_DOUBLE
        return lowest + int(math.log10(self._floor / self._unit))

    def best(self, limit: float) -> Trial:
        """The lowest held-out loss, with a norm of at most `limit` deviations of the targets."""
        if self._regression.width > _WIDE:
            self._follow_suggestions()
        else:
            self._scan()
        trials = self._search.trials.values() or [self.fixed(self._unit)]
        best, deviation = min(trials, key=lambda trial: trial.loss), self._whole.deviation
        if not 0 < limit * deviation < math.inf:
            return best
        best = self._within(limit * deviation, best)
        # Large weights magnify the noise in Adam's steps, which a poor fit does not make up for.
        earned = limit * (1 - best.held_out / deviation**2) / _GOOD_SHARE
        return self._within(max(earned, LEAST_NORM) * deviation, best) if earned < limit else best

    def _within(self, most: float, trial: Trial) -> Trial:
        ridge = least_penalty(
            lambda ridge: spectral_norm(self._whole.factorise(ridge)[1]) / most, trial.ridge
        )
        return trial if ridge == trial.ridge else self.fixed(ridge)

    def _scan(self) -> None:
        losses: dict[float, float] = {}
        for decade in range(_HIGHEST, self._lowest(), -1):
            trial = self._search.at(decade)
            last = self._search.trials.get(decade + 1)
            if trial is None:
                break
            losses[decade] = trial.loss
            if last is not None and trial.ridge < self._floor / 100:
                # Columns in small units act late, so only down here does a plateau mean the end.
                best = min(losses, key=losses.__getitem__)
                if best >= decade + 2 or abs(trial.loss - last.loss) <= 1e-4 * trial.loss:
                    break
        for shift in (0.5, -0.5) if losses else ():
            self._search.at(min(losses, key=losses.__getitem__) + shift)

    def _follow_suggestions(self) -> None:
        """Each trial suggests the next, until they settle or cost nearly as much as the pass."""
        affordable = self._regression.count // self._regression.width
        decade = -1.0
        for _ in range(max(_FEWEST_TRIALS, min(_MOST_TRIALS, affordable))):
            trial = self._search.at(decade)
            if trial is None or not trial.suggested > 0:
                return
            step = math.log10(min(trial.suggested / trial.ridge, 1e30))
            if abs(step) < 0.15:
                return
            decade = min(_HIGHEST, max(self._lowest(), decade + step))
