"""The paper's sweep over a sparse matrix: each step touches only its columns' entries."""

import torch
from torch import Tensor

from ..._kernels import plain
from ..._numerics.products import slices
from ..._problem.problem import Problem
from ..._support.devices import abs2, column_norms, to_double
from ..sparse.system import SparseSystem
from .sweepers import with_probe

# Algorithm 1 takes this many columns' steps in one triangular solve.
_GROUP = 32


class SparseSweeper:
    """The residual is `E + root * offset`, so that a mean's part of a step touches no row."""

    backend, is_faithful, scale = "torch", True, 1.0

    def __init__(self, problem: Problem) -> None:
        self._system = system = SparseSystem(problem)
        # The system's columns have unit norm already.
        self.norms = (~system.is_zero).double()
        self._B = torch.nn.functional.pad(system.B, (0, 1))
        start = self._B.new_zeros(len(self.norms), system.B.shape[1])
        if problem.initial is not None:
            initial = to_double(problem.initial).to(start.device) * system.y_scale
            start = torch.where(system.inverse_norms > 0, initial / system.inverse_norms, start)
        self.a = with_probe(start, self.norms)
        zeros = torch.zeros_like(system.inverse_norms)
        self._means = zeros.to(start.dtype) if system.means is None else system.means
        self._ridges = zeros if system.penalty is None else system.penalty.square()
        self.refresh()

    def refresh(self) -> None:
        self._residual = self._B - self._system.multiply(self.a)

    def sweep(self, order: Tensor | None, block: int) -> Tensor:
        system, steps = self._system, torch.zeros_like(self.a)
        E = self._residual[: system.rows].contiguous()
        offset = torch.zeros_like(self.a[:1])
        order = torch.arange(len(steps), device="cpu") if order is None else order
        for span in slices(len(steps), _GROUP if block == 1 else block):
            J = order[span].to(E.device)
            columns = system.X.transposed.take(J)
            means = self._means[J]
            ridges = self._ridges[J]
            rows, places = columns.columns.unique(return_inverse=True)
            X_J = E.new_zeros(len(rows), len(J)).index_put_(
                (places, columns.rows.long()), columns.values
            )
            dots = X_J.mH @ E[rows] + system.weight * means.conj() * offset - ridges * self.a[J]
            if block == 1:
                da = plain.forward_substitution(
                    X_J.mH @ X_J - system.weight * means.conj() * means.mT, dots
                )
            else:
                curvature = abs2(X_J @ dots).sum(0) + (ridges * abs2(dots)).sum(0)
                curvature -= system.weight * abs2(means.mT @ dots)[0]
                da = plain.safeguard(abs2(dots).sum(0), curvature) * dots
            E[rows] -= X_J @ da
            offset += means.mT @ da
            steps[J] = da
        self.a = self.a + steps
        self.refresh()
        return steps

    def residuals(self) -> Tensor:
        return column_norms(self._residual)

    def total_residual(self, residuals: Tensor) -> Tensor:
        system = self._system
        fits = column_norms(self._residual[: system.rows, :-1]) / system.y_scale
        return fits.norm() / system.problem.weight_scale**0.5

    def finish(self) -> tuple[Tensor, Tensor | None]:
        coef, residual = self._system.in_units(self.a[:, :-1])
        self.norms = self._system.norms
        return coef, residual
