"""Turning least-squares scores into logits.

A fit to one-hot targets ranks the classes well, but its scores lie near 0 and 1, far too flat
for logits. So `logits = scale * scores + lean * log(prior)`, with the two numbers fitted by
Newton's method. A softmax head has one such pair, and a sigmoid head one for each label.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_NEWTON_STEPS, _HALVINGS = 40, 20
_CLOSE_ENOUGH = 1e-7
# Holds `lean` near 1 where the data says nothing about it, as with balanced classes.
_LEAN_PULL = 1e-4


class Calibration(NamedTuple):
    scale: Tensor  # for each output
    offset: Tensor
    loss: float


def mean_loss(kind: str, outputs: Tensor, targets: Tensor, weights: Tensor) -> float:
    """As torch's loss of that name, with the mean taken over weighted rows."""
    if kind == "mse":
        losses = (outputs - targets).square().mean(1)
    elif kind == "cross_entropy":
        losses = -(targets * outputs.log_softmax(1)).sum(1)
    else:
        losses = functional.binary_cross_entropy_with_logits(
            outputs, targets, reduction="none"
        ).mean(1)
    return float(weights @ losses / weights.sum())


def calibrate(
    kind: str, scores: Tensor, targets: Tensor, weights: Tensor, prior: Tensor | None
) -> Calibration:
    """`scores` are held out and centred. `prior` is None for a layer with no bias."""
    softmax = kind == "cross_entropy"
    base = (
        torch.zeros_like(scores[0]) if prior is None else prior.log() if softmax else prior.logit()
    )
    base = base - base.mean() * softmax
    terms = torch.stack([scores, base.expand_as(scores)], -1)
    # Both as (rows, heads, classes): a sigmoid is a softmax against a logit of zero.
    if softmax:
        terms, wanted = terms[:, None], targets[:, None]
    else:
        terms, wanted = torch.stack([terms, 0 * terms], 2), torch.stack([targets, 1 - targets], 2)
    # One imagined mistake keeps the scale finite when the sample has none.
    doubt = 1 / (len(scores) + 2)
    wanted = (1 - doubt) * wanted + doubt * (terms[..., 1]).softmax(-1)
    fitted = _newton(terms, wanted, weights / weights.sum())
    # Leaving a row out tilts its score the wrong way, which a negative scale would exploit.
    fitted = torch.where(fitted[:, :1] > 0, fitted, fitted.new_tensor([0.0, 1.0]))
    scale, offset = fitted[:, 0].expand(scores.shape[1]), fitted[:, 1] * base
    return Calibration(scale, offset, mean_loss(kind, scale * scores + offset, targets, weights))


def _newton(terms: Tensor, wanted: Tensor, weights: Tensor) -> Tensor:
    rest, pull = terms.new_tensor([0.0, 1.0]), terms.new_tensor([0.0, _LEAN_PULL])

    def objective(theta: Tensor) -> tuple[Tensor, Tensor]:
        logs = (terms * theta[:, None]).sum(-1).log_softmax(-1)
        return (pull * (theta - rest) ** 2).sum(1) / 2 - weights @ (wanted * logs).sum(
            -1
        ), logs.exp()

    theta = rest.repeat(terms.shape[1], 1)
    value, p = objective(theta)
    for _ in range(_NEWTON_STEPS):
        spread = terms - (p[..., None] * terms).sum(2, keepdim=True)
        weighted = weights[:, None, None, None] * spread
        slope = (weighted * (p - wanted)[..., None]).sum((0, 2)) + pull * (theta - rest)
        curvature = torch.einsum("rhci,rhcj->hij", weighted * p[..., None], spread)
        step = torch.linalg.solve_ex(
            curvature + torch.diag(pull + 1e-300), slope
        ).result.nan_to_num(0, 0, 0)
        if (step * slope).sum(1).max() < _CLOSE_ENOUGH:
            break
        for _ in range(_HALVINGS):
            trial, p = objective(theta - step)
            worse = ~(trial <= value + _CLOSE_ENOUGH)
            if not worse.any():
                break
            step = torch.where(worse[:, None], step / 2, step)
        theta, value = theta - step, trial
    return theta
