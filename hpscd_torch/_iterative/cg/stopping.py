"""When the iteration may stop, and how long it would take to get there.

Once the probe has died out, a right-hand side is done for either of two reasons:

1. What the iteration has left of its error is within `tol`, or negligible beside rounding.
2. Its gradient has stagnated, at a level that rounding can explain.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import error_model
from ..._support.devices import epsilon
from ..normal import System
from .iteration import Reading
from .probe import Probe

# The probe is one random vector, so another may do worse: by this factor in general, by
# `1 + _FEW_DIMENSIONS / n` more in few dimensions, and by `_FIRST_PASS` more after a single pass.
_SAFETY, _FEW_DIMENSIONS, _FIRST_PASS = 2.0, 4, 3.0
# A random error exceeds its typical size by this factor about once in 400 times.
_THREE_SIGMA = 3.0
# Multiples of the error that QR would leave.
_NEGLIGIBLE = 0.2  # stop
_PLAUSIBLE = 10.0  # accept stagnation
_NEAR = 50.0  # move the origin
# Above this error per step a preconditioner is poor, and the gradient may rise for a pass.
_POOR = 0.5
_FORECAST_PASSES = 2


class _Scales(NamedTuple):
    """For each right-hand side."""

    size: np.ndarray  # of the answer, in the norm that `tol` refers to
    amplification: np.ndarray | float  # turns a whitened error into one in that norm
    rounding: error_model.PassRounding


class StoppingRule:
    """Follows one iteration through its readings."""

    def __init__(self, system: System, probe: Probe) -> None:
        matrix, self.probe, self._is_tall = system.matrix, probe, system.is_tall
        self._n = matrix.columns
        self._share = math.sqrt(matrix.columns / matrix.rows)
        self._eps = epsilon(matrix.dtype)
        self._tol = system.problem.tol or error_model.WORKING_PRECISION * self._eps
        self.done = np.zeros(system.k, bool)
        self.error = np.full(system.k, np.inf)
        self.size = np.zeros(system.k)
        self._least_gradient = np.full(system.k, np.inf)
        self._stagnant_passes = np.zeros(system.k, int)
        self._is_near_rounding = self._origin_moved = False
        self._distances: list[float] = []  # logarithms of the worst error over its goal, by pass

    def update(self, reading: Reading) -> None:
        with np.errstate(all="ignore"):  # 0 / 0 for a zero right-hand side, and the like
            if reading.probe is not None and not self.probe.has_died_out:
                self.probe.update(reading.probe)
            scales = self._scales(reading)
            noise = scales.rounding.like_qr + self._eps * scales.size  # in a gradient
            stagnated = self._has_stagnated(reading.gradient, noise)
            left = self._error_left(reading.gradient, stagnated)
            goal = self._goal(scales)

            self.size = scales.size
            self._is_near_rounding = bool((self.done | (reading.gradient <= _NEAR * noise)).all())
            self.error = np.where(self.done, self.error, self._estimate(left, scales, reading))
            if self.probe.has_died_out:
                self.done = self.done | ((left <= goal) | stagnated) & np.isfinite(noise)
            distance = np.where(self.done, 0, np.log(np.fmax(left / goal, 1))).max()
            is_finite = np.isfinite(reading.gradient + noise).all()
            self._distances.append(float(distance) if is_finite else math.inf)

    def _scales(self, reading: Reading) -> _Scales:
        eps, share, typical = self._eps, self._share, reading.amplification
        if not self._is_tall:  # the whitened error of z is already that of `a = T z`
            size = np.fmax(reading.fit, reading.gradient)
            return _Scales(
                size, 1.0, error_model.wide_rounding(eps, share, size, reading.size, typical)
            )
        # No direction is amplified by more than the square of the typical factor, and a random
        # one seldom by more than three times it. The last step may show worse.
        amplification = np.fmax(
            min(typical, _THREE_SIGMA) * typical, reading.step / reading.gradient
        )
        residual = typical * reading.residual * share / self.probe.weakest
        worst = amplification / math.sqrt(self.probe.weakest)
        rounding = error_model.tall_rounding(eps, share, reading.size, residual, worst)
        return _Scales(reading.size, amplification, rounding)

    def _has_stagnated(self, gradient: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Whether the gradient falls by less than half of what the probe says it should."""
        expected = min(self.probe.error_per_step, 1)
        is_stagnant = gradient > (1 + expected) / 2 * self._least_gradient
        self._stagnant_passes = np.where(is_stagnant, self._stagnant_passes + 1, 0)
        self._least_gradient = np.fmin(self._least_gradient, gradient)
        # A tall system's gradient is noisy until its origin has moved, so it gets a second chance.
        # So does one with a poor preconditioner.
        patience = 1 + self._is_tall + (expected > _POOR)
        return (self._stagnant_passes >= patience) & (gradient <= _PLAUSIBLE * noise)

    def _error_left(self, gradient: np.ndarray, stagnated: np.ndarray) -> np.ndarray:
        """The answer's whitened error. After stagnation the last step is itself in doubt."""
        safety = _SAFETY * (1 + _FEW_DIMENSIONS / self._n) * (1 if self._distances else _FIRST_PASS)
        left = safety * self.probe.error_per_step * gradient
        return np.where(stagnated, np.fmax(left, gradient), left)

    def _goal(self, scales: _Scales) -> np.ndarray:
        """The whitened error at which to stop. A looser `tol` must leave room for rounding."""
        allowed = self._tol * scales.size
        if self._tol > error_model.WORKING_PRECISION * self._eps:
            allowed = allowed - scales.rounding.floor - self._eps * scales.size
        return np.fmax(allowed / scales.amplification, _NEGLIGIBLE * scales.rounding.like_qr)

    def _estimate(self, left: np.ndarray, scales: _Scales, reading: Reading) -> np.ndarray:
        """Relative error. While the probe lives, any part as large as it may be missing."""
        absolute = scales.amplification * left + scales.rounding.floor
        absolute = np.where((scales.size == 0) & (left == 0), 0, absolute)
        residual = reading.residual if self._is_tall else 0.0
        error = error_model.relative_error(absolute, scales.size, residual, self._eps)
        error = np.where(np.isnan(error), np.inf, error)
        if self.probe.has_died_out:
            return error
        return np.fmax(error, self.probe.size / math.sqrt(self._n))

    def should_move_origin(self) -> bool:
        """True once, when a tall system's gradients come near their rounding."""
        if self._origin_moved or not (self._is_tall and self._is_near_rounding):
            return False
        self._origin_moved = True
        self._least_gradient[:] = np.inf
        return True

    def passes_left(self) -> float:
        """A forecast from the rate over the last few passes."""
        if self.probe.has_died_out and self._is_near_rounding:  # the rate is noise by now
            return _FORECAST_PASSES
        trail = self.probe.distances
        if self.probe.has_died_out and len(self._distances) > len(trail):
            trail = self._distances
        recent = trail[-1 - _FORECAST_PASSES :]
        rate = (recent[0] - recent[-1]) / (len(recent) - 1)
        if not rate > 0:
            return math.inf
        return max(1.0, max(self.probe.distances[-1], self._distances[-1]) / rate)
