"""Telling convergence of the paper's sweeps from a crawl.

Sweeps converge linearly, so the steps still to come form a geometric series. At the rate q, and
after a step of length s, they add up to `s q / (1 - q)`. Each sweep's rounding is carried along
in the same way, and adds up to `1 / (1 - q)` times itself.

Small steps alone prove nothing, so the probe must also have died out: entirely, which shows full
rank, or down to a remainder that X sends to zero.
"""

import math

import numpy as np

from ..._numerics import error_model
from ..._numerics.verdict import meets
from ..._problem.problem import Problem
from ..._support.devices import epsilon
from ..cg.probe import probe_goal

# Sweeps over which the rate is measured, and after which a hopeless default run gives up.
_WINDOW, _PATIENCE = 5, 100
# A run is hopeless if this many times the sweeps that are left would not be enough.
_HOPE = 10
# The measured rate may understate the final one.
_SAFETY = 2
# Steps under this many times one sweep's rounding have no rate of their own.
_NOISY = 10
# A slow sweep amplifies rounding. Beyond this many times, that is no longer working precision.
_WORST_ROUNDING = 1000
_SLOWEST_RATE = 1 - 1e-9


class Judge:
    """Its arrays have an entry for each right-hand side, and a last one for the probe."""

    def __init__(self, problem: Problem, columns: int) -> None:
        self._columns = columns
        self._eps = epsilon(problem.dtype)
        self._share = min(1.0, math.sqrt(columns / problem.rule.rows))
        self._asked = problem.tol
        self._tol = problem.tol or error_model.WORKING_PRECISION * self._eps
        self._goal = probe_goal(problem.tol, problem.dtype, max(1, columns))
        # The probe's entries are of size 1, and the pass that multiplies it rounds too.
        self._null = 2 * problem.rule._replace(dtype=problem.dtype).null_level * math.sqrt(columns)
        self._steps: list[np.ndarray] = []
        self._probe_is_done, self._probe_rate, self._probe_left = False, 0.0, 1.0
        self.rank: int | None = None
        self.error, self.rate = math.inf, 1.0
        self.settled = self.converged = False

    def update(self, steps: np.ndarray, sizes: np.ndarray, residuals: np.ndarray) -> None:
        self._steps.append(steps)
        rates = self._rates()
        if not self._probe_is_done:
            self._follow_probe(rates[-1], sizes[-1], residuals[-1])
        noise = error_model.sweep_rounding(self._eps, self._share, sizes, residuals)[:-1]
        steps, sizes = steps[:-1], sizes[:-1]
        rates = np.fmax(np.where(steps <= _NOISY * noise, 0, rates[:-1]), self._probe_rate)
        left = (_SAFETY * rates * steps + noise) / (1 - rates)
        errors = np.nan_to_num(
            error_model.relative_error(left, sizes, residuals[:-1], self._eps), nan=0.0
        )
        at_rounding = left <= _WORST_ROUNDING * noise

        self.rate, self.error = float(rates.max()), float(errors.max())
        if not self._probe_is_done:
            self.error = max(self.error, min(1.0, self._probe_left))
        # Half an eps more goes in rounding the result.
        spare = self._eps / 2 if self._asked else 0
        reached = np.array([meets(error + spare, self._tol) for error in errors])
        stagnated = self._has_stagnated(noise)
        self.settled = self._probe_is_done and bool((reached | stagnated).all())
        at_floor = stagnated & at_rounding & (not self._asked)
        self.converged = self._probe_is_done and bool((reached | at_floor).all())

    def _rates(self) -> np.ndarray:
        span = min(_WINDOW, len(self._steps) - 1)
        if not span:
            return np.full_like(self._steps[-1], _SLOWEST_RATE)
        with np.errstate(all="ignore"):
            rates = (self._steps[-1] / self._steps[-1 - span]) ** (1 / span)
        return np.nan_to_num(rates, nan=0.0).clip(0, _SLOWEST_RATE)

    def _has_stagnated(self, noise: np.ndarray) -> np.ndarray:
        steps = self._steps[-1][:-1]
        stagnated = steps <= noise
        if len(self._steps) > _WINDOW:
            stagnated |= (steps >= self._steps[-1 - _WINDOW][:-1]) & (steps <= _NOISY * noise)
        return stagnated

    def _follow_probe(self, rate: float, size: float, residual: float) -> None:
        self._probe_left = size / math.sqrt(max(1, self._columns))
        if size <= self._goal:
            self._probe_is_done, self.rank = True, self._columns
        elif residual <= self._null:
            self._probe_is_done = True
            return  # what is left of it is null, and has no rate
        if len(self._steps) > 1:
            self._probe_rate = rate

    @property
    def is_near_rounding(self) -> bool:
        return self.error < _WORST_ROUNDING * self._eps

    def is_hopeless(self, limit: int) -> bool:
        """By the rate over the second half of the sweeps so far."""
        done = len(self._steps)
        if done < _PATIENCE:
            return False
        then = self._steps[done // 2].max()
        now = self._steps[-1].max()
        if now >= then:
            return True
        halves = _HOPE * (limit - done) / (done / 2)
        return not meets(self.error * (now / then) ** halves, self._tol)
