"""The outer loop of the paper's methods: sweep, estimate the error, stop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._device import column_norms, epsilon
from .._engine.stopping import WORKING_PRECISION, probe_goal
from .._errors import NonFiniteError
from .._factor import RankRule
from .._problem import Outcome, Problem
from .sweepers import ColumnSweeper, GramSweeper, Sweeper

_DEFAULT_SWEEPS = 1000
# The paper suggests a tenth of the columns, and uses 50 in most of its own runs.
_DEFAULT_BLOCK = 50
# The n x n matrix of GramSweeper is 512 MB at this size.
_MOST_GRAM_COLUMNS = 8192
# Sweeps over which the rate is measured, and after which a hopeless default run gives up.
_WINDOW, _PATIENCE = 5, 100
# A slow sweep amplifies rounding. Beyond this many eps that is no longer working precision.
_WORST_ROUNDING = 1000


@dataclass(frozen=True)
class Schedule:
    method: str
    block_size: int | None
    order: str
    generator: torch.Generator | None


def solve_by_sweeps(problem: Problem, schedule: Schedule) -> Outcome:
    n, tol = problem.X.shape[1], problem.tol
    block = schedule.block_size or max(1, min(n // 10, _DEFAULT_BLOCK))
    block = 1 if schedule.method == "hpscd" else min(int(block), n)
    limit = problem.max_sweeps or _DEFAULT_SWEEPS
    sweeper = _choose_sweeper(problem)
    judge, history, refreshed = _Judge(problem, int((sweeper.norms > 0).sum())), [], False
    for _, order in zip(range(limit), _orders(problem, schedule)):
        da = sweeper.sweep(order, block)
        scale, residuals = sweeper.norms[:, None], sweeper.residuals()
        total = sweeper.total_residual(residuals).expand_as(residuals)
        facts = [column_norms(scale * da), column_norms(scale * sweeper.a), residuals, total]
        steps, sizes, misfits, totals = problem.group.agree(torch.stack(facts)).cpu().numpy()
        if not np.isfinite(steps).all():
            raise NonFiniteError
        judge.update(steps, sizes, misfits)
        history.append(float(totals[0]))
        problem.on_sweep(f"residual {history[-1]:.3e}")
        if tol == 0:
            continue
        if (
            judge.settled
            and not refreshed
            and judge.error < _WORST_ROUNDING * epsilon(problem.dtype)
        ):
            sweeper.refresh()
            refreshed = True
        elif judge.settled or (problem.max_sweeps is None and judge.is_hopeless(limit)):
            break

    coef, residual = sweeper.finish()
    shortfall = None
    if not judge.converged:
        shortfall = (
            f'method="{schedule.method}" did not converge in {len(history)} sweeps: the estimated '
            f"error is {judge.error:.1e}, and a sweep multiplies it by {judge.rate:.4f}. "
            "Correlated or uncentred columns make it crawl. "
            'Use method="auto", or raise max_sweeps or tol.'
        )
    return Outcome(
        coef,
        residual,
        judge.error,
        judge.rank,
        schedule.method,
        sweeper.backend,
        history,
        shortfall=shortfall,
    )


def _choose_sweeper(problem: Problem) -> Sweeper:
    X = problem.X
    # A column of a row-major file is spread over all of it.
    by_rows = (problem.device or problem.mapped) and problem.is_tall and X.stride(0) >= X.stride(1)
    needed = problem.group.shared or problem.ridge or problem.weights is not None
    if needed and X.shape[1] > _MOST_GRAM_COLUMNS:
        raise ValueError(
            "With ridge, weights or process_group, the paper's methods take at most "
            f'{_MOST_GRAM_COLUMNS} columns, but X has {X.shape[1]}. Use method="auto".'
        )
    if needed or (by_rows and X.shape[1] <= _MOST_GRAM_COLUMNS):
        return GramSweeper(problem)
    return ColumnSweeper(problem)


def _orders(problem: Problem, schedule: Schedule) -> Iterator[Tensor | None]:
    generator = schedule.generator or torch.Generator("cpu").manual_seed(0)
    while True:
        if schedule.order == "cyclic":
            yield None
        else:
            order = torch.randperm(problem.X.shape[1], generator=generator, device=generator.device)
            yield problem.group.agree(order.cpu())


class _Judge:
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
        stalled = quiet | (span == _WINDOW) & (steps <= 10 * noise) & (
            steps >= self._steps[-1 - span][:-1]
        )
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
