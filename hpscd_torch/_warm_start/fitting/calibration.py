"""Turning scores into logits: `skip + scale * evidence + lean * prior`, by Newton's method.

A softmax head has one such pair of numbers, and a sigmoid head one for each label.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .logistic import Smoothing, probabilities

_NEWTON_STEPS, _HALVINGS = 30, 12
_CLOSE_ENOUGH = 1e-4
# Holds `lean` near 1 where the data says nothing about it, as with balanced classes.
_LEAN_PULL = 1e-3


class Scores(NamedTuple):
    """Of held-out rows: three `(rows, outputs)` terms, the targets, and weights that sum to 1."""

    skip: Tensor
    evidence: Tensor
    prior: Tensor
    targets: Tensor
    weights: Tensor


class Calibration(NamedTuple):
    scale: Tensor  # of shape (1,) or (outputs,)
    lean: Tensor
    loss: float  # with smoothed targets


def calibrate(scores: Scores, smoothing: Smoothing, guess: Calibration | None) -> Calibration:
    skip, evidence, prior, targets, weights = scores
    is_softmax = smoothing.is_softmax
    wanted = smoothing.targets(targets)

    def total(t: Tensor) -> Tensor:
        """Over the rows, for each pair of numbers."""
        return (weights @ (t.sum(1, keepdim=True) if is_softmax else t)).double()

    def objective(scale: Tensor, lean: Tensor) -> tuple[Tensor, Tensor]:
        logits = torch.addcmul(skip + lean.to(prior.dtype) * prior, scale.to(prior.dtype), evidence)
        p, losses = probabilities(logits, wanted, is_softmax)
        return total(losses) + _LEAN_PULL * (lean - 1) ** 2 / 2, p

    def newton_step(p: Tensor, lean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        a, b = (t - (p * t).sum(1, keepdim=True) if is_softmax else t for t in (evidence, prior))
        curvature = p if is_softmax else p * (1 - p)
        miss = p - wanted
        slope_a, slope_b = total(miss * a), total(miss * b) + _LEAN_PULL * (lean - 1)
        aa, ab = total(curvature * a * a), total(curvature * a * b)
        bb = total(curvature * b * b) + _LEAN_PULL
        steps = (bb * slope_a - ab * slope_b, aa * slope_b - ab * slope_a)
        da, db = ((step / (aa * bb - ab * ab)).nan_to_num(0, 0, 0) for step in steps)
        return da, db, da * slope_a + db * slope_b

    lean = torch.ones_like(total(wanted))
    scale, (value, p) = 0 * lean, objective(0 * lean, lean)
    plain = value
    if guess is not None and (near := objective(guess.scale, guess.lean))[0].sum() < value.sum():
        scale, lean, (value, p) = guess.scale, guess.lean, near
    for _ in range(_NEWTON_STEPS):
        da, db, gain = newton_step(p, lean)
        if not gain.max() > _CLOSE_ENOUGH * value.mean():
            break
        for _ in range(_HALVINGS):
            trial, p = objective(scale - da, lean - db)
            worse = ~(trial <= value * (1 + 1e-6))
            if not worse.any():
                break
            da, db = torch.where(worse, da / 2, da), torch.where(worse, db / 2, db)
        else:
            break
        scale, lean, value = scale - da, lean - db, trial
    # Leaving a row out tilts its score the wrong way, which a negative scale would exploit.
    helps = scale > 0
    return Calibration(scale * helps, lean.where(helps, 1), float(value.where(helps, plain).mean()))
