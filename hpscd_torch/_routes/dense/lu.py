"""LU for square systems, refined until the residual shows that pivoting did no harm."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._numerics import error_model, products
from ..._numerics.conditioning import probing_matrix, two_norm
from ..._numerics.estimate import Findings
from ..._support.devices import double, on_host
from ..problem import Outcome, Problem, Step
from .system import DenseSystem

_MOST_REFINEMENTS = 4


class Equilibrated:
    """The LU factors of `M = A / (rows, columns)`, whose columns and rows are of like size.

    The sizes are taken in the order of the rank rule: first along the rows of T.
    """

    def __init__(self, system: DenseSystem) -> None:
        self._A = A = system.A
        # The condition number beyond which the rank is in doubt.
        self.limit = min(
            error_model.resolvable_condition(system.dtype), 1 / system.problem.rule.full_rank_level
        )
        first, second = (-1, -2) if system.is_tall else (-2, -1)
        M = A.mT.clone(memory_format=torch.contiguous_format).mT  # LAPACK's layout
        sizes = {}
        for dim in (first, second):
            sizes[dim] = _norms(M, dim)
            if system.problem.rule.rcond is not None:  # a cut-off goes by the caller's units
                sizes[dim] = sizes[dim].amax((-2, -1), keepdim=True).expand_as(sizes[dim])
            M /= sizes[dim]
        self.rows, self.columns = sizes[-1], sizes[-2].mT
        self._pivots = A.new_empty(A.shape[:-1], dtype=torch.int32)
        failed = A.new_empty(A.shape[:-2], dtype=torch.int32)
        self._LU = torch.linalg.lu_factor_ex(M, out=(M, self._pivots, failed)).LU

    def solve(self, V: Tensor, adjoint: bool = False) -> Tensor:
        """`M⁻¹ V`."""
        return torch.linalg.lu_solve(self._LU, self._pivots, V, adjoint=adjoint)

    def condition(self) -> np.ndarray:
        """An upper estimate for M, sharp if it is near the limit."""
        A, n, limit = self._A, self._A.shape[-1], self.limit
        inverse = on_host(torch.linalg.matrix_norm(self.solve(probing_matrix(A))))
        condition = math.sqrt(n) * inverse
        if ((condition > limit) & (condition < n * limit)).any():
            largest = two_norm(
                lambda v: A @ (v / self.columns) / self.rows,
                lambda u: A.mH @ (u / self.rows) / self.columns,
                A,
            )
            sharper = on_host(largest * two_norm(self.solve, lambda u: self.solve(u, True), A))
            condition = np.where(condition > limit, sharper, condition)
        return np.asarray(condition)


def _norms(M: Tensor, dim: int) -> Tensor:
    if dim == -2 or M.numel() < 1 << 12 or not M.is_cpu:
        return torch.linalg.vector_norm(M, dim=dim, keepdim=True)
    # Across the strides, vector_norm is several times slower than a sum of squares by panels.
    panels = M.split(max(1, (1 << 17) // M.shape[-1]), -1)
    return torch.stack([(t * t.conj()).real.sum(-1, keepdim=True) for t in panels]).sum(0).sqrt()


def by_lu(problem: Problem, step: Step) -> Outcome | None:
    system = DenseSystem(problem, step.precise)
    rule = problem.rule
    A, lu = system.A, Equilibrated(system)
    condition = lu.condition()
    good = np.asarray(condition < lu.limit)
    if not system.is_widened:
        good &= system.is_in_range(lu.rows[..., 0].square())
        good &= system.is_in_range(lu.columns[..., 0].square())
    if rule.decided is not None:
        good &= on_host(rule.decided)[..., 0] == A.shape[-1]
    if not good.any():
        return None
    goal = error_model.backward_error_goal(problem.dtype)

    def correction(E: Tensor) -> Tensor:
        """E is scaled like the rows of M."""
        return lu.solve(E.to(A.dtype)) / lu.columns

    def solver(B: Tensor) -> Tensor:
        x = correction(B / lu.rows).to(double(A.dtype))
        for refinements in range(_MOST_REFINEMENTS + 1):
            E = _residual(A, x, B) / lu.rows
            left = on_host(E.abs().amax(-2))
            size = on_host((lu.columns * x).abs().amax(-2))
            done = (left <= goal * size).all(-1) & (system.is_widened or refinements > 0)
            if (done | ~good).all() or refinements == _MOST_REFINEMENTS:
                break
            dx = correction(E)
            if done.any():
                dx *= torch.from_numpy(~done).to(dx.device)[..., None, None]
            x += dx
        np.logical_and(good, done, out=good)
        if not system.is_widened:
            system.check_size(size, B, good)
        return x

    def findings() -> Findings:
        # The estimate is for coefficients weighted by column norms, or for them as they are.
        arithmetic = error_model.Arithmetic(goal / 4)
        return Findings(arithmetic, A.shape[-1], lu.columns[..., 0], condition)

    return system.solve(solver, findings, "lu", good)


def _residual(A: Tensor, x: Tensor, B: Tensor) -> Tensor:
    """`B - A x` in double precision, without a copy of A in it."""
    if A.dtype == x.dtype:
        return B - A @ x
    height = max(1, products.panel_rows(A.flatten(0, -2), 1) // 8)
    return B - torch.cat([rows.to(x.dtype) @ x for rows in A.split(height, -2)], -2)
