"""The outer loop of the paper's methods: sweep, estimate the error, stop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._support.devices import column_norms
from ..._support.errors import NonFiniteError
from ..problem import Outcome, Problem
from .judge import Judge
from .sweepers import ColumnSweeper, GramSweeper, Sweeper

_DEFAULT_SWEEPS = 1000
# The paper suggests a tenth of the columns, and uses 50 in most of its own runs.
_DEFAULT_BLOCK = 50
# The n x n matrix of GramSweeper is 512 MB at this size.
_MOST_GRAM_COLUMNS = 8192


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
    judge, history, refreshed = Judge(problem, int((sweeper.norms > 0).sum())), [], False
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
        if judge.settled and judge.is_near_rounding and not refreshed:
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
