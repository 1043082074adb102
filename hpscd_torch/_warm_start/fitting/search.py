"""Choosing a classifier's ridge and calibration on held-out rows, and then refining it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._numerics.triangles import svd
from ..._penalties.search import PenaltySearch
from ..._support.devices import to_double
from ..reading.repeats import copies, dealt
from ..reading.rows import Estimate, Rows, losses
from .calibration import Calibration, Scores, calibrate
from .discriminant import Discriminant, Form, Terms
from .logistic import Smoothing
from .refinement import refine, repeat
from .scatter import Scatter

# A fold is a fifth of the rows, or less if that is more than these, in rows or in logits.
_FOLDS, _MOST_HELD, _HELD_ELEMENTS, _LEAST_HELD = 5, 2048, 1 << 21, 64
# Further folds are used until this many rows have been held out.
_ENOUGH_HELD = 400
# Ridges are searched by decades of the inputs' typical scatter, while that gains this share.
_HIGHEST, _LOWEST, _WORTH_A_DECADE = 3, -6, 0.01
# The steps are taken again with the held-out rows, if those are over this share of all.
_WORTH_REPEATING = 0.05


class Trial(NamedTuple):
    ridge: float
    calibration: Calibration
    loss: float  # within the limit on the weight's norm
    reported_loss: float  # likewise, but as torch's, without smoothing


class Search:
    """The weight's spectral norm stays within `limit`."""

    def __init__(self, rows: Rows, scatter: Scatter, form: Form, unit: float, limit: float) -> None:
        prior = scatter.prior().to(rows.X.dtype)
        base = prior.log() - prior.log().mean() if form.is_softmax else prior.logit()
        self._limit, self._base = limit, base * form.has_bias  # the logits of a guess
        self._rows, self._form, self._unit, self._scatter = rows, form, unit, scatter
        self._kind = "cross_entropy" if form.is_softmax else "binary_cross_entropy"
        self._smoothing = Smoothing(
            form.is_softmax, scatter.prior().to(rows.X.dtype), scatter.count
        )
        self._folds = _folds(rows, len(scatter.class_weights))
        self._held = [rows.take(fold) for fold in self._folds]
        # With a single example there is nothing to hold out from.
        self._starts = [
            Discriminant(scatter.without(held) if len(held.X) < scatter.count else scatter, form)
            for held in self._held
        ]
        self._search = PenaltySearch(self._try, unit)

    def run(self, ridge: Any) -> Estimate:
        trial = self._tuned() if isinstance(ridge, str) else self._fixed(float(ridge))
        start, held = self._starts[0], self._held[0]
        terms = self._terms(start, trial)
        point = self._within(self._point(terms, trial))
        determined = terms.determined
        del terms
        first = held.mean_loss(self._kind, point[:-1], point[-1])
        within = self._within if self._limit < math.inf else None
        best = refine(start, determined, point, self._rows, self._folds[0], self._smoothing, within)
        point = best.point
        gain = held.mean_loss(self._kind, point[:-1], point[-1]) / first if first else 1
        if not best.steps or len(held.X) > _WORTH_REPEATING * len(self._rows.X):
            self._starts = []  # to make room
            start = Discriminant(self._scatter, self._form)
            point = self._within(self._point(self._terms(start, trial), trial))
            point = repeat(best, start, point, self._rows, self._smoothing)
        point = self._within(point)
        chosen = trial.ridge if isinstance(ridge, str) else float(ridge)
        return Estimate(
            point[:-1], point[-1], chosen, self._spread(point), trial.reported_loss * gain
        )

    def _try(self, ridge: float) -> Trial | None:
        parts = []
        for start, held in zip(self._starts, self._held):
            terms = start.terms(ridge)
            if terms is None:
                return None
            parts.append(_scores(terms, held))
        scores = Scores(*map(torch.cat, zip(*parts)))
        scores = scores._replace(
            weights=(scores.weights / scores.weights.sum()).to(scores.skip.dtype)
        )
        last = next((t.calibration for t in reversed(self._search.trials.values())), None)
        found = calibrate(scores, self._smoothing._replace(rows=len(scores.skip)), last)
        scale, lean = (t.to(scores.skip.dtype) for t in found[:2])
        logits = torch.addcmul(scale * scores.evidence, lean, scores.prior)
        loss = float(scores.weights @ losses(self._kind, logits + scores.skip, scores.targets))
        assert terms is not None
        cost, excess = 0.0, self._excess(terms.evidence[0] * scale)
        if excess is not None:
            logits = logits - (logits - self._base) @ excess @ excess.mT + scores.skip
            cost = float(scores.weights @ losses(self._kind, logits, scores.targets)) - loss
        return Trial(ridge, found, found.loss + cost, loss + cost) if math.isfinite(loss) else None

    def _excess(self, weight: Tensor) -> Tensor | None:
        """Return V, such that `weight (I - V Vᵀ)` has its singular values clipped to the limit.

        Scaling the whole weight down would leave its weaker directions with nothing.
        """
        if self._limit == math.inf or not self._limit < float(weight.norm()) < math.inf:
            return None
        _, S, Vh = svd(to_double(weight))
        count = int(S.gt(self._limit).sum())
        return (
            (Vh[:count].mT * (1 - self._limit / S[:count]).sqrt()).to(weight.dtype)
            if count
            else None
        )

    def _within(self, point: Tensor) -> Tensor:
        """Shrink a weight and bias toward the classes' prior, as far as the limit asks."""
        if (excess := self._excess(point[:-1])) is None:
            return point
        beyond = point.clone()
        beyond[-1] -= self._base
        return point - beyond @ excess @ excess.mT

    def _fixed(self, ridge: float) -> Trial:
        """Try this ridge, or a slightly larger one if it leaves the matrix singular."""
        return self._search.at_least(ridge, (share * self._unit for share in (1e-12, 1e-6, 1)))

    def _tuned(self) -> Trial:
        search = self._search
        decade = search.walk(-1, -_LOWEST, _WORTH_A_DECADE)
        decade = decade or search.walk(1, _HIGHEST, _WORTH_A_DECADE)
        return search.at(decade) or self._fixed(self._unit)

    def _terms(self, start: Discriminant, trial: Trial) -> Terms:
        terms = start.terms(trial.ridge)
        if terms is None:
            raise torch.linalg.LinAlgError(f"ridge={trial.ridge:g} is too small for these inputs")
        return terms

    def _point(self, terms: Terms, trial: Trial) -> Tensor:
        """The calibrated weight, above the bias."""
        (weight, bias), (prior_weight, prior_bias), _ = terms
        scale, lean = (t.to(weight.dtype) for t in trial.calibration[:2])
        point = torch.cat([weight, bias[None]]).mul_(scale)
        point[-1].addcmul_(prior_bias, lean)
        if prior_weight is not None:
            point[:-1].addcmul_(prior_weight, lean)
        return point

    def _spread(self, point: Tensor) -> float:
        """The logits' standard deviation, over that of one-hot targets."""
        logits = self._held[0].outputs(point[:-1], point[-1])
        logits = logits - logits.mean(1, keepdim=True) * self._form.is_softmax
        prior = self._scatter.prior()
        return float((logits.var(0, correction=0).sum() / (prior * (1 - prior)).sum()).sqrt())


def _scores(terms: Terms, rows: Rows) -> Scores:
    X, (weight, bias), (prior_weight, prior_bias) = rows.X, *terms[:2]
    evidence = torch.addmm(bias, X, weight)
    prior = prior_bias.expand_as(evidence) if prior_weight is None else X @ prior_weight
    skip = torch.zeros_like(evidence) if rows.skip is None else rows.skip
    return Scores(skip, evidence, prior, rows.targets, rows.weights)


def _folds(rows: Rows, outputs: int) -> list[Tensor]:
    """The places of each fold's rows. Copies stay together, and every class is spread evenly."""
    labels = rows.targets if rows.targets.dim() == 1 else rows.targets.argmax(1)
    if outputs == 1:
        labels = (rows.targets[:, 0] > 0.5).long()
    count = int((groups := copies(rows)).max()) + 1
    most = max(_LEAST_HELD, min(_MOST_HELD, _HELD_ELEMENTS // outputs))
    parts = min(count, max(_FOLDS, math.ceil(len(labels) / most)))
    fold_of = dealt(rows, groups, parts, labels)
    used = min(parts, math.ceil(min(most, _ENOUGH_HELD) * parts / count)) if parts <= _FOLDS else 1
    return [(fold_of == (fold + parts // 2) % parts).nonzero()[:, 0] for fold in range(used)]
