"""LU for square systems, with residuals in double precision."""

import numpy as np
import torch

from ..._numerics import error_model
from ..._numerics.conditioning import power_norms, probing_matrix, two_norm_from
from ..._numerics.estimate import Findings
from ..._numerics.scaling import is_computable
from ..._support.devices import fetch, to_double
from ..dense.lu import Equilibrated
from ..dense.system import DenseSystem
from ..problem import Outcome, Problem, Step
from .outcome import Sizes, conclude, measure, norms


def by_lu(problem: Problem, step: Step) -> Outcome | None:
    system = DenseSystem(problem, precise=False)
    rule = problem.rule
    lu, n = Equilibrated(system), rule.columns
    A = to_double(system.A)
    B = to_double(problem.Y.to(problem.dtype))
    x, E = torch.zeros_like(B), B
    for _ in range(1 + step.refinements):
        x = x.addcdiv(lu.solve((E / lu.rows).to(problem.dtype)), lu.columns)
        E = B - A @ x
    M = system.A / lu.rows / lu.columns.mT
    Z = probing_matrix(system.A)
    scaled = lu.columns * x
    residual = norms(E) if problem.want_residual or problem.want_error else None
    facts = fetch(
        *measure(problem, x, scaled if problem.is_tall else x, residual),
        *(torch.linalg.vector_norm(t, torch.inf, -2) for t in (E / lu.rows, scaled)),
        torch.cat([lu.rows, lu.columns], -2)[..., 0],
        lu.rows if rule.decided is None else rule.decided,
        *power_norms(M.matmul, M.mH.matmul, M @ Z),
        *power_norms(lu.solve, lambda u: lu.solve(u, adjoint=True), lu.solve(Z)),
    )
    left, size, scales, earlier = facts[4:8]
    goal = error_model.backward_error_goal(problem.dtype)
    with np.errstate(all="ignore"):
        condition = two_norm_from(*facts[8:10]) * two_norm_from(*facts[10:])
        good = (condition < lu.limit) & (left <= goal * size).all(-1)
    if rule.decided is not None:
        good &= earlier[..., 0] == n
    good &= is_computable(scales[..., :n], problem.dtype).all(-1)
    columns = torch.from_numpy(scales[..., n:])
    findings = Findings(error_model.Arithmetic(goal / 4), n, columns, condition)
    outcome = Outcome(x, n, "lu", residual_norm=residual)
    return conclude(problem, outcome, findings, Sizes(*facts[:4]), good)
