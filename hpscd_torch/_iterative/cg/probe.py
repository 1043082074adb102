"""The probe: one more right-hand side, whose error is known.

A small gradient proves nothing, since a weak or null direction does not show in it. The probe
solves `H w = 0` from a random start, so w is its own error. Once w is tiny no direction is null,
and what the probe met on the way converts the other gradients into errors.
"""

import math

import numpy as np
import torch

from ..._support.devices import is_single
from .iteration import ProbeReading

# The probe starts with entries of size 1. A null direction holds a part of it that is smaller
# than x with probability about x, so it must fall to the first, or under a loose `tol` the second.
_GOAL, LOOSEST_GOAL = 2e-5, 1e-3
# Differences of squares resolve no better than this share of them.
_RESOLUTION = 1e-15
_LEAST_EIGENVALUE = 1e-12


def probe_goal(tol: float | None, dtype: torch.dtype, n: int) -> float:
    usual = _GOAL if is_single(dtype) else _GOAL**2
    return min(LOOSEST_GOAL, max(usual, (tol or 0) * math.sqrt(n)))


class Probe:
    """What it has shown so far of the whitened H, which is I for a perfect preconditioner."""

    def __init__(self, goal: float) -> None:
        self.goal, self.has_died_out = goal, False
        self.weakest, self.strongest = 1.0, 1.0  # eigenvalues
        self.error_per_step = 0.0  # the error after the paper's step, over that step's length
        self.distances: list[float] = []  # logarithms of |w| over the goal, by pass

    @property
    def size(self) -> float:
        return self.goal * math.exp(min(self.distances[-1], 700))

    def update(self, reading: ProbeReading) -> None:
        ww, wg, gg, rayleigh, iterate, stretch = reading
        if not self.distances:
            self.distances.append(np.log(max(np.sqrt(ww), self.goal) / self.goal))
        left, floor = ww, _RESOLUTION * ww
        # In few dimensions the steps end exactly. What is left is rounding, and has no eigenvalue.
        rayleigh = rayleigh if iterate > self.goal**2 else self.weakest
        if gg > 0:
            # Every Rayleigh quotient lies between the extreme eigenvalues.
            self.weakest = max(min(self.weakest, wg / ww, rayleigh), _LEAST_EIGENVALUE)
            self.strongest = max(self.strongest, np.sqrt(gg / ww), np.sqrt(stretch))
            # The paper's step leaves `w + g`. Along an eigenvalue λ, that is `1 / λ - 1` steps.
            measured = np.sqrt(max(ww - 2 * wg + gg, floor) / gg)
            self.error_per_step = max(self.error_per_step, measured, 1 / self.weakest - 1)
            left = max(ww - wg * wg / gg, floor)  # after the best step along g
        self.distances.append(np.log(np.sqrt(left) / self.goal))
        self.has_died_out = bool(np.sqrt(left) <= self.goal)
