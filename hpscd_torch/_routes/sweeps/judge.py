"""Telling convergence of the paper's sweeps from a crawl."""

import math

import numpy as np

from ..._numerics.factor import RankRule
from ..._support.devices import epsilon
from ..conjugate.stopping import WORKING_PRECISION, probe_goal
from ..problem import Problem

# Sweeps over which the rate is measured, and after which a hopeless default run gives up.
_WINDOW, _PATIENCE = 5, 100
# A slow sweep amplifies rounding. Beyond this many eps that is no longer working precision.
_WORST_ROUNDING = 1000


class Judge:
    """Sums the steps still to come as a geometric series, at the slowest rate in sight.

    Small steps alone prove nothing, so the probe must also have died out: entirely, which shows
    full rank, or down to a remainder that X sends to zero.
    """

    def __init__(self, problem: Problem, live: int) -> None:
        self._live, self._eps = live, epsilon(problem.dtype)
        self._share = min(1.0, math.sqrt(live / problem.rows))
        self._asked = problem.tol
        self._tol = problem.tol or WORKING_PRECISION * self._eps
        self._goal = probe_goal(problem.tol, problem.dtype, max(1, live))
        self._null = RankRule(problem.dtype).null_level(live) * math.sqrt(live)
        self._steps: list[np.ndarray] = []
        self._certified, self._probe_rate = False, 0.0
        self.rank: int | None = None
        self.error, self.rate = math.inf, 1.0
        self.settled = self.converged = False

    def update(self, steps: np.ndarray, sizes: np.ndarray, misfits: np.ndarray) -> None:
        self._steps.append(steps)
        span = min(_WINDOW, len(self._steps) - 1)
        noise = self._eps * (sizes + 4 * self._share * misfits)
        with np.errstate(all="ignore"):
            rates = (steps / self._steps[-1 - span]) ** (1 / span) if span else np.ones_like(steps)
            rates = np.nan_to_num(rates, nan=0.0).clip(0, 1 - 1e-9)
            if not self._certified:
                self._follow_probe(rates[-1] if span else None, sizes[-1], misfits[-1])
            steps, sizes, noise = steps[:-1], sizes[:-1], noise[:-1]
            # Steps at rounding level have no rate of their own.
            quiet = steps <= noise
            rates = np.fmax(np.where(steps <= 10 * noise, 0, rates[:-1]), self._probe_rate)
            errors = np.nan_to_num((2 * rates * steps + noise) / (1 - rates) / sizes, nan=0.0)
            allowed = np.nan_to_num(_WORST_ROUNDING * noise / sizes, nan=0.0)
        not_falling = (span == _WINDOW) & (steps >= self._steps[-1 - span][:-1])
        stalled = quiet | (not_falling & (steps <= 10 * noise))
        self.rate, self.error = float(rates.max()), float(errors.max())
        if not self._certified:
            self.error = max(self.error, min(1.0, self._left))
        reached = errors <= self._tol
        self.settled = self._certified and bool((reached | stalled).all())
        at_floor = stalled & (errors <= allowed) & (not self._asked)
        self.converged = self._certified and bool((reached | at_floor).all())

    def _follow_probe(self, rate: float | None, size: float, misfit: float) -> None:
        self._left = size / math.sqrt(max(1, self._live))
        if size <= self._goal:
            self._certified, self.rank = True, self._live
        elif misfit <= self._null:
            self._certified = True
        if rate is not None and not (self._certified and self.rank is None):
            self._probe_rate = rate

    @property
    def is_near_rounding(self) -> bool:
        return self.error < _WORST_ROUNDING * self._eps

    def is_hopeless(self, limit: int) -> bool:
        """Whether ten times the sweeps that are left would still not be enough."""
        done = len(self._steps)
        if done < _PATIENCE:
            return False
        then, now = self._steps[done // 2].max(), self._steps[-1].max()
        forecast = (
            self.error * (now / then) ** (10 * (limit - done) / (done / 2)) if now < then else 1
        )
        return bool(forecast > self._tol)
