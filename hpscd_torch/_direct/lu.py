"""LU for square systems, refined until the residual shows that pivoting did no harm."""

import math

import numpy as np
import torch
from torch import Tensor

from .._numerics import error_model
from .._numerics.conditioning import power_norms, probing_matrix, two_norm
from .._numerics.estimate import Findings
from .._numerics.rank import STIFF
from .._numerics.scaling import is_computable, largest
from .._problem.problem import Outcome, Problem
from .._problem.step import Step
from .._support.devices import column_norms, double, double_device, epsilon, fetch
from .full_rank import fetch_sizes, keep_if_good, wants_residual

# Elements of A that the host widens at a time, so that they stay in cache.
_PANEL_ELEMENTS = 1 << 17


class _Equilibrated:
    """The LU factors of `M = A / (rows, columns)`, whose columns and rows are of like size.

    The sizes are taken in the order of the rank rule: first along the rows of T.
    """

    def __init__(self, A: Tensor, problem: Problem) -> None:
        self._A = A
        M = A.mT.clone(memory_format=torch.contiguous_format).mT  # LAPACK's layout
        sizes = {}
        for dim in (-1, -2) if problem.is_tall else (-2, -1):
            sizes[dim] = _norms(M, dim)
            if problem.rule.rcond is not None:  # a cut-off goes by the caller's units
                sizes[dim] = sizes[dim].amax((-2, -1), keepdim=True).expand_as(sizes[dim])
            M /= sizes[dim]
        self.rows, self.columns = sizes[-1], sizes[-2].mT
        self._pivots = A.new_empty(A.shape[:-1], dtype=torch.int32)
        failed = A.new_empty(A.shape[:-2], dtype=torch.int32)
        self._LU = torch.linalg.lu_factor_ex(M, out=(M, self._pivots, failed)).LU
        self._probe = probing_matrix(A)
        self.probed_inverse = self.solve(self._probe)

    def solve(self, V: Tensor, adjoint: bool = False) -> Tensor:
        """Return `M⁻¹ V`."""
        return torch.linalg.lu_solve(self._LU, self._pivots, V, adjoint=adjoint)

    def powers(self) -> list[Tensor]:
        """Return the `power_norms` of M, and then those of its inverse."""
        M = self._A / self.rows / self.columns.mT
        return [
            *power_norms(M.matmul, M.mH.matmul, M @ self._probe),
            *power_norms(self.solve, lambda u: self.solve(u, True), self.probed_inverse),
        ]


def solve(problem: Problem, step: Step) -> Outcome | None:
    """It takes no weights, intercept or ridge."""
    rule, n, dtype = problem.rule, problem.rule.columns, problem.dtype
    device, wide = double_device(problem.X.device), double(dtype)
    A = problem.X.to(device).to(wide if step.in_float64 else dtype)
    B = problem.Y.to(device).to(wide)
    lu = _Equilibrated(A, problem)
    limit = min(error_model.resolvable_condition(A.dtype), 1 / max(rule.full_rank_level, 1e-300))
    goal = error_model.backward_error_goal(dtype)
    # The host can look at each number at no cost, and so skip the work that it does not need.
    condition = _condition_on_host(lu, limit) if A.is_cpu else None
    if condition is not None and not (condition < limit).any():
        return None

    exact = A if A.is_cpu else A.to(wide)
    x, E, done = torch.zeros_like(B), B / lu.rows, None
    for refinements in range(1 + step.refinements):
        dx = lu.solve(E.to(A.dtype))
        # No matrix's bits may depend on how many steps another one needs.
        x = x.addcdiv(dx if done is None else dx * ~done[..., None, None], lu.columns)
        residual = _residual(exact, x, B)
        E = residual / lu.rows
        if A.is_cpu and (refinements or A.dtype != dtype):
            done = (largest(E, -2) <= goal * largest(lu.columns * x, -2)).all(-1)
            if done.all():
                break

    scaled = lu.columns * x
    outcome = Outcome(x, n, "lu")
    outcome.residual_norm = column_norms(residual) if wants_residual(problem) else None
    decided = lu.rows[..., :0, 0] if rule.decided is None else rule.decided[..., :1]
    sizes, found = fetch_sizes(
        problem,
        outcome,
        scaled if problem.is_tall else x,
        checks=[largest(E, -2), largest(scaled, -2), lu.rows[..., 0], lu.columns[..., 0], decided],
        powers=lu.powers() if condition is None else [],
    )
    left, size, rows, columns, earlier = found["checks"]
    condition = _sharp_condition(found["powers"]) if condition is None else condition
    good = (condition < limit) & (left <= goal * size).all(-1) & (earlier == n).all(-1)
    good &= is_computable(rows, dtype).all(-1)
    if good.any() and (rows.max(-1) > STIFF * rows.min(-1)).any():
        # A residual that is small beside its own row may still be far above QR's in a heavy one.
        rounding = epsilon(dtype) * column_norms(_norms(A, -2).mT * x)
        left, allowed = fetch(column_norms(residual), error_model.WORKING_PRECISION * rounding)
        good &= (left <= allowed).all(-1)
    findings = Findings(error_model.Arithmetic(goal / 4), n, torch.from_numpy(columns), condition)
    return keep_if_good(problem, outcome, findings, sizes, good)


def _sharp_condition(powers: list[np.ndarray]) -> np.ndarray:
    return np.asarray(two_norm(*powers[:2]) * two_norm(*powers[2:]))


def _condition_on_host(lu: _Equilibrated, limit: float) -> np.ndarray:
    """Return an upper estimate for M, which is sharp if it is near the limit."""
    n = lu.rows.shape[-2]
    condition = math.sqrt(n) * fetch(torch.linalg.matrix_norm(lu.probed_inverse))[0]
    if ((condition > limit) & (condition < n * limit)).any():
        return np.where(condition > limit, _sharp_condition(fetch(*lu.powers())), condition)
    return np.asarray(condition)


def _norms(M: Tensor, dim: int) -> Tensor:
    if dim == -2 or not M.is_cpu:
        return torch.linalg.vector_norm(M, dim=dim, keepdim=True)
    # Across the strides, vector_norm is several times slower than a sum of squares by panels.
    panels = M.split(max(1, _PANEL_ELEMENTS // M.shape[-1]), -1)
    return torch.stack([(t * t.conj()).real.sum(-1, keepdim=True) for t in panels]).sum(0).sqrt()


def _residual(A: Tensor, x: Tensor, B: Tensor) -> Tensor:
    """Return `B - A x` in double precision, without a copy of A in it."""
    if A.dtype == x.dtype:
        return B - A @ x
    panels = A.split(max(1, _PANEL_ELEMENTS // A.shape[-1]), -2)
    return B - torch.cat([rows.to(x.dtype) @ x for rows in panels], -2)
