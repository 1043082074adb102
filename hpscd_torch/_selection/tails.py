"""How far the normal distribution overstates a candidate's evidence.

The usual test takes `Σ z e`, for a unit column z and residuals e, to be normal. On a rare indicator
it is the sum of a few residuals, and as skewed as they are. The saddlepoint approximation gives its
true tail, were the residuals drawn again from their own distribution.
"""

import math

import numpy as np
from torch import Tensor

from .._support.devices import on_host

# Values are summarised by so many of each extreme, and by the means of so many runs between.
_EXTREMES, _RUNS = 48, 64
_NEWTON_STEPS = 40
# At the very edge of the distribution the correction has no limit, so it is held to this ratio.
_LEAST_CURVATURE = 0.05


def discount(z: Tensor, e: Tensor) -> float:
    """The normal deviate with the true tail of `Σ z e`, over the sum's own deviate, squared."""
    z, e = z / z.norm(), e - e.mean()
    e = e / e.square().mean().sqrt()
    observed = float(z @ e)
    if not abs(observed) > 1:
        return 1.0
    zs, z_counts = _summary(z * math.copysign(1, observed))
    es, e_counts = _summary(e)
    terms = zs[:, None] * es
    shares = e_counts / len(e)
    observed = abs(observed)
    tops = terms.max(1, keepdims=True)
    t, low, high = observed / 2, 0.0, math.inf
    for _ in range(_NEWTON_STEPS):
        # The cumulant generating function at t, and its two derivatives.
        tilted = shares * np.exp(t * (terms - tops))
        totals = tilted.sum(1, keepdims=True)
        means = (tilted * terms).sum(1, keepdims=True) / totals
        rate = t * observed - z_counts @ (np.log(totals) + t * tops)[:, 0]
        miss = z_counts @ means[:, 0] - observed
        variance = z_counts @ (tilted / totals * (terms - means) ** 2).sum(1)
        if abs(miss) < 1e-4 * observed or rate >= observed**2:
            break
        low, high = (low, t) if miss > 0 else (t, high)
        t = min(t - miss / max(variance, 1e-300), 4 * t)
        t = t if low < t < high else (low + high) / 2
    # Barndorff-Nielsen's (1986) r*.
    w = math.sqrt(2 * max(rate, 1e-12))
    deviate = w + math.log(max(_LEAST_CURVATURE, t * math.sqrt(variance) / w)) / w
    return min(1.0, (max(0.0, deviate) / observed) ** 2)


def _summary(values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Representative values, and how many each stands for."""
    ordered = np.sort(on_host(values))
    count = len(values)
    starts = np.arange(count)
    if count > 2 * _EXTREMES + _RUNS:
        # Runs are shorter toward the ends, where the values spread out.
        angles = np.linspace(0, np.pi, _RUNS, endpoint=False)
        between = _EXTREMES + (count - 2 * _EXTREMES) * (1 - np.cos(angles)) / 2
        starts = np.unique(np.r_[starts[:_EXTREMES], between.astype(int), starts[-_EXTREMES:]])
    counts = np.diff(starts, append=count)
    return np.add.reduceat(ordered, starts) / counts, counts
