"""The whole loop of sweeps by columns in one call of the extension."""

import torch

from ..._kernels.limits import limits
from ..._problem.problem import Problem
from ..._support.devices import CPU
from ..._support.extension import extension
from ..._support.randomness import probe
from .judge import Judge, Swept


def sweep(problem: Problem, block: int, limit: int) -> Swept | None:
    """Return None unless it takes the problem. The columns come in their own order."""
    is_plain = problem.initial is None and problem.centre is None and not problem.mapped
    if not (is_plain and problem.suits_extension):
        return None
    X, Y, passes = problem.X, problem.Y, problem.passes
    judge = Judge(problem, n := X.shape[1])
    coef = torch.empty(n, Y.shape[1], dtype=torch.float64, device=CPU)
    residual = coef.new_empty(Y.shape[1])
    proof = limits(judge.rule, problem.dtype)
    goals = judge.tol, bool(problem.tol), problem.tol == 0, judge.probe_goal, judge.probe_null
    schedule = block, limit, limit if passes.limit is None else 0
    call = X, Y, probe(n), proof, *schedule, *goals, passes.record, coef, residual
    found = extension.run_sweeps(*call)
    if found is None:
        return None
    judge.error, judge.rate, judge.converged, has_full_rank, sensitivity = found
    judge.rank = n if has_full_rank else None
    return Swept(coef, residual, judge, sensitivity, True, "native")
