"""Telling convergence of the paper's sweeps from a crawl.

Sweeps converge linearly, so the steps still to come form a geometric series. At the rate q, and
after a step of length s, they add up to `s q / (1 - q)`. Each sweep's rounding is carried along
in the same way, and adds up to `1 / (1 - q)` times itself.

Small steps alone prove nothing, so the probe must also have died out: entirely, which shows full
rank, or down to a remainder that X sends to zero.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._numerics import error_model
from ..._numerics.error_model import (
    NOISY_STEP,
    RATE_SAFETY,
    SLOWEST_RATE,
    SWEEP_HOPE,
    SWEEP_PATIENCE,
    SWEEP_WINDOW,
    WORST_ROUNDING,
)
from ..._numerics.rank import RankRule
from ..._numerics.verdict import meets
from ..._problem.problem import Problem
from ..._support.devices import epsilon
from ..cg.probe import probe_goal


class Judge:
    """Its arrays have an entry for each right-hand side, and a last one for the probe."""

    def __init__(self, problem: Problem, columns: int) -> None:
        self._columns = columns
        self._eps = epsilon(problem.dtype)
        self._share = min(1.0, math.sqrt(columns / problem.rule.rows))
        self._asked = problem.tol
        self.tol = problem.tol or error_model.WORKING_PRECISION * self._eps
        self.probe_goal = probe_goal(problem.tol, problem.dtype, max(1, columns))
        # The probe's entries are of size 1, and the pass that multiplies it rounds too.
        self.rule = RankRule(problem.dtype, *problem.rule[1:3])
        self.probe_null = 2 * self.rule.null_level * math.sqrt(columns)
        self._steps: list[np.ndarray] = []
        self._probe_is_done, self._probe_rate, self._probe_left = False, 0.0, 1.0
        self.rank: int | None = None
        self.error, self.rate = math.inf, 1.0
        self.settled = self.converged = self.is_stale = False
        self._probe_start = math.sqrt(columns)

    def update(self, steps: np.ndarray, sizes: np.ndarray, residuals: np.ndarray) -> None:
        self._steps.append(steps)
        rates = self._rates()
        if not self._probe_is_done:
            self._follow_probe(rates[-1], sizes[-1], residuals[-1])
        # Each column's step rounds the carried residual. The probe cannot fall below the sum of
        # that, so the residual is then found afresh.
        carried = 2 * self._eps * math.sqrt(self._columns) * self._probe_start
        self.is_stale = not self._probe_is_done and sizes[-1] <= carried
        self._probe_start = sizes[-1] if self.is_stale else self._probe_start
        noise = error_model.sweep_rounding(self._eps, self._share, sizes, residuals)[:-1]
        steps, sizes = steps[:-1], sizes[:-1]
        rates = np.fmax(np.where(steps <= NOISY_STEP * noise, 0, rates[:-1]), self._probe_rate)
        left = (RATE_SAFETY * rates * steps + noise) / (1 - rates)
        errors = np.nan_to_num(
            error_model.relative_error(left, sizes, residuals[:-1], self._eps), nan=0.0
        )
        at_rounding = left <= WORST_ROUNDING * noise

        self.rate, self.error = float(rates.max()), float(errors.max())
        if not self._probe_is_done:
            self.error = max(self.error, min(1.0, self._probe_left))
        # Half an eps more goes in rounding the result.
        spare = self._eps / 2 if self._asked else 0
        reached = np.array([meets(error + spare, self.tol) for error in errors])
        stagnated = self._has_stagnated(noise)
        self.settled = self._probe_is_done and bool((reached | stagnated).all())
        at_floor = stagnated & at_rounding & (not self._asked)
        self.converged = self._probe_is_done and bool((reached | at_floor).all())

    def _rates(self) -> np.ndarray:
        span = min(SWEEP_WINDOW, len(self._steps) - 1)
        if not span:
            return np.full_like(self._steps[-1], SLOWEST_RATE)
        with np.errstate(all="ignore"):
            rates = (self._steps[-1] / self._steps[-1 - span]) ** (1 / span)
        return np.nan_to_num(rates, nan=0.0).clip(0, SLOWEST_RATE)

    def _has_stagnated(self, noise: np.ndarray) -> np.ndarray:
        steps = self._steps[-1][:-1]
        stagnated = steps <= noise
        if len(self._steps) > SWEEP_WINDOW:
            stagnated |= (steps >= self._steps[-1 - SWEEP_WINDOW][:-1]) & (
                steps <= NOISY_STEP * noise
            )
        return stagnated

    def _follow_probe(self, rate: float, size: float, residual: float) -> None:
        self._probe_left = size / math.sqrt(max(1, self._columns))
        if size <= self.probe_goal:
            self._probe_is_done, self.rank = True, self._columns
        elif residual <= min(self.probe_null, size / 4):
            self._probe_is_done = True
            return  # what is left of it is null, and has no rate
        if len(self._steps) > 1:
            self._probe_rate = rate

    @property
    def is_near_rounding(self) -> bool:
        return self.error < WORST_ROUNDING * self._eps

    def is_hopeless(self, limit: int) -> bool:
        """By the rate over the second half of the sweeps so far."""
        done = len(self._steps)
        if done < SWEEP_PATIENCE:
            return False
        then = self._steps[done // 2].max()
        now = self._steps[-1].max()
        if now >= then:
            return True
        halves = SWEEP_HOPE * (limit - done) / (done / 2)
        return not meets(self.error * (now / then) ** halves, self.tol)


class Swept(NamedTuple):
    coef: Tensor
    residual: Tensor | None
    judge: Judge
    underflow_sensitivity: float
    is_faithful: bool  # see `Sweeper`
    backend: str
