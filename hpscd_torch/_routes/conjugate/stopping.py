"""Knowing when the iteration is right, and how long it would take to get there.

A small gradient proves nothing, since a weak or null direction does not show in it. The probe
solves `H w = 0` from a random start, so its error is known. Once that error is tiny, no direction
is null, and what the probe met on the way converts the other gradients into errors.
"""

import math

import numpy as np
import torch

from ..._support.devices import epsilon, is_single
from .iteration import Reading

# `tol=None` asks for this many eps, or for less error than rounding X would cause.
WORKING_PRECISION = 4
# The probe starts with entries of size 1. A null direction holds a part of it that is smaller
# than x with probability about x, so it must fall to the first, or under a loose `tol` the second.
_PROBE_GOAL, LOOSEST_PROBE = 2e-5, 1e-3
# On what the probe measures, since another vector may do worse.
_SAFETY = 2.0
# A random error exceeds its typical size by this factor about once in 400 times.
_THREE_SIGMA = 3.0
# In units of the rounding model, which is about QR's error.
_NEGLIGIBLE = 0.2  # stop
_REPORTED = 2.0  # report at least this
_PLAUSIBLE = 10.0  # accept a stall
_NEAR = 50.0  # pin the system


def probe_goal(tol: float | None, dtype: torch.dtype, n: int) -> float:
    usual = _PROBE_GOAL if is_single(dtype) else _PROBE_GOAL**2
    return min(LOOSEST_PROBE, max(usual, (tol or 0) * math.sqrt(n)))


class Monitor:
    """Follows one iteration through its readings."""

    def __init__(
        self,
        shape: tuple[int, int],
        k: int,
        dtype: torch.dtype,
        is_tall: bool,
        tol: float | None,
        goal: float,
    ) -> None:
        self._m, self._n = shape
        self._eps, self._is_tall, self._goal = epsilon(dtype), is_tall, goal
        self._tol = tol or WORKING_PRECISION * self._eps
        self.done, self.error = np.zeros(k, bool), np.full(k, np.inf)
        self.certified = False
        self.weakest, self.strongest = 1.0, 1.0  # eigenvalues of the whitened H
        self._ratio = 0.0  # error after the paper's step, over the length of that step
        self._best, self._strikes = np.full(k, np.inf), np.zeros(k, int)
        self._near = self._pinned = False
        self._probe: list[float] = []  # logarithms of the distance from the goal, by pass
        self._rest: list[float] = []

    def update(self, reading: Reading) -> None:
        with np.errstate(all="ignore"):  # 0 / 0 for a zero right-hand side, and the like
            if not self.certified:
                self._follow_probe(*reading.probe)
            self._follow_answers(reading)

    def _follow_probe(self, ww: float, wg: float, gg: float, rayleigh: float, stiff: float) -> None:
        if not self._probe:
            self._probe.append(np.log(max(np.sqrt(ww), self._goal) / self._goal))
        # Differences of squares resolve no better than this.
        floor = 1e-15 * ww
        if gg > 0:
            self.weakest = max(min(self.weakest, wg / ww, rayleigh), 1e-12)
            self.strongest = max(self.strongest, np.sqrt(gg / ww), np.sqrt(stiff))
            self._ratio = max(self._ratio, np.sqrt(max(ww - 2 * wg + gg, floor) / gg))
            self._ratio = max(self._ratio, 1 / self.weakest - 1)
        left = np.sqrt(max(ww - wg * wg / gg, floor) if gg > 0 else ww)  # after the best next step
        self._probe.append(np.log(left / self._goal))
        self.certified = bool(left <= self._goal)

    def _follow_answers(self, r: Reading) -> None:
        # One random vector is a poor gauge in few dimensions, and so is one pass.
        safety = _SAFETY * (1 + 4 / self._n) * (1 if self._rest else 3)
        left = safety * self._ratio * r.gradient  # whitened error of the answer
        share, weakest = math.sqrt(self._n / self._m), self.weakest
        # `gain` turns a whitened error into one of the coefficients. `rounding` models QR's
        # whitened error, and `floor` bounds our own, in the coefficients.
        if self._is_tall:
            size, misfit = r.size, r.amplification * r.residual * share / weakest
            gain = np.fmax(
                min(r.amplification**2, _THREE_SIGMA * r.amplification), r.step / r.gradient
            )
            rounding = self._eps * (size * share + misfit)
            floor = self._eps * _REPORTED * gain * (size + 4 * misfit) / math.sqrt(weakest)
        else:
            size, gain = np.fmax(r.fit, r.gradient), 1.0
            rounding = self._eps * r.amplification * size * share
            floor = self._eps * _REPORTED * (size + r.size + 2 * r.amplification * size)
        wanted = self._tol * size - (floor if self._tol > WORKING_PRECISION * self._eps else 0)
        target = np.fmax(wanted / gain, _NEGLIGIBLE * rounding)

        noise = rounding + self._eps * size
        self._near = bool((self.done | (r.gradient <= _NEAR * noise)).all())
        # With a poor metric the gradient may rise for a pass, so that takes two strikes.
        stuck = r.gradient > (1 + min(self._ratio, 1)) / 2 * self._best
        self._strikes = (self._strikes + 1) * stuck
        stalled = self._strikes > (self._ratio > 0.5 or self._is_tall)
        stalled &= r.gradient <= _PLAUSIBLE * noise
        self._best = np.fmin(self._best, r.gradient)
        left = np.where(stalled, np.fmax(left, r.gradient), left)
        error = np.nan_to_num((gain * left + floor) / size, nan=0.0, posinf=np.inf)
        if not self.certified:
            error = np.fmax(error, self._goal * np.exp(self._probe[-1]) / math.sqrt(self._n))
        self.error = np.where(self.done, self.error, error)
        if self.certified:
            self.done = self.done | ((left <= target) | stalled) & np.isfinite(noise)
        distance = np.where(self.done, 0, np.log(np.fmax(left / target, 1)))
        self._rest.append(
            float(distance.max()) if np.isfinite(r.gradient + noise).all() else math.inf
        )

    def wants_pin(self) -> bool:
        """True once, when a tall system's gradients come near their rounding."""
        if self._pinned or not (self._is_tall and self._near):
            return False
        self._pinned = True
        self._best[:] = np.inf
        return True

    def passes_left(self) -> float:
        """A forecast from the rate over the last two passes."""
        trail = self._probe
        if self.certified and len(self._rest) > len(self._probe):
            trail = self._rest
        recent = trail[-3:]
        rate = (recent[0] - recent[-1]) / (len(recent) - 1)
        if not rate > 0:
            return math.inf
        return max(1.0, max(self._probe[-1], self._rest[-1]) / rate)
