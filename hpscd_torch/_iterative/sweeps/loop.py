"""The outer loop of the paper's methods: sweep, estimate the error, stop."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._numerics.estimate import underflow_sensitivity
from ..._numerics.verdict import Accuracy
from ..._problem.problem import Outcome, Problem, Schedule
from ..._problem.step import Step
from ..._support.devices import column_norms
from ..._support.errors import NonFiniteError
from . import compiled
from .judge import Judge, Swept
from .sparse import SparseSweeper
from .sweepers import ColumnSweeper, GramSweeper, Sweeper

_SWEEPERS: dict[str, Callable[[Problem], Sweeper]] = {
    "columns": ColumnSweeper,
    "rows": GramSweeper,
    "sparse": SparseSweeper,
}
_DEFAULT_SWEEPS = 1000
# The paper suggests a tenth of the columns, and uses 50 in most of its own runs.
_DEFAULT_BLOCK = 50


def solve(problem: Problem, step: Step) -> Outcome:
    schedule = problem.schedule
    assert schedule is not None
    n = problem.X.shape[1]
    block = schedule.block_size or max(1, min(n // 10, _DEFAULT_BLOCK))
    block = 1 if schedule.method == "hpscd" else min(int(block), n)
    limit = problem.passes.limit or _DEFAULT_SWEEPS
    is_compiled = step.variant == "columns" and schedule.order == "cyclic"
    swept = compiled.sweep(problem, block, limit) if is_compiled else None
    swept = swept or _sweep(problem, _SWEEPERS[step.variant](problem), schedule, block, limit)
    judge = swept.judge
    error, unfinished = judge.error, None
    if not swept.is_faithful:
        error = max(1.0, error)
        unfinished = (
            f'method="{schedule.method}" cannot square the smallest columns of X in '
            f'{problem.dtype}. Rescale them, or use method="auto".'
        )
    elif not judge.converged:
        unfinished = (
            f'method="{schedule.method}" did not converge in {len(problem.passes.history)} sweeps: '
            f"the estimated error is {judge.error:.1e}, and a sweep multiplies it by "
            f"{judge.rate:.4f}. Correlated or uncentred columns make it crawl. "
            'Use method="auto", or raise max_sweeps or tol.'
        )
    accuracy = Accuracy(error, swept.underflow_sensitivity, unfinished)
    return Outcome(
        swept.coef, judge.rank, schedule.method, accuracy, swept.residual, backend=swept.backend
    )


def _sweep(problem: Problem, sweeper: Sweeper, schedule: Schedule, block: int, limit: int) -> Swept:
    judge = Judge(problem, int((sweeper.norms > 0).sum()))
    refreshed = False
    for _, order in zip(range(limit), _orders(problem, schedule)):
        da = sweeper.sweep(order, block)
        scale = sweeper.norms[:, None]
        residuals = sweeper.residuals()
        total = sweeper.total_residual(residuals).expand_as(residuals)
        facts = [column_norms(scale * da), column_norms(scale * sweeper.a), residuals, total]
        steps, sizes, residual_norms, totals = problem.group.agree(torch.stack(facts)).cpu().numpy()
        if not np.isfinite(steps).all():
            raise NonFiniteError
        judge.update(steps, sizes, residual_norms)
        problem.passes.record(float(totals[0]))
        if judge.is_stale:
            sweeper.refresh()
        if problem.tol == 0:
            continue
        if judge.settled and judge.is_near_rounding and not refreshed:
            sweeper.refresh()
            refreshed = True
        elif judge.settled or (problem.passes.limit is None and judge.is_hopeless(limit)):
            break

    coef, residual = sweeper.finish()
    sensitivity = underflow_sensitivity(coef, sweeper.norms / sweeper.scale)
    return Swept(coef, residual, judge, sensitivity, sweeper.is_faithful, sweeper.backend)


def _orders(problem: Problem, schedule: Schedule) -> Iterator[Tensor | None]:
    generator = schedule.generator or torch.Generator("cpu").manual_seed(0)
    while True:
        if schedule.order == "cyclic":
            yield None
        else:
            order = torch.randperm(problem.X.shape[1], generator=generator, device=generator.device)
            yield problem.group.agree(order.cpu())
