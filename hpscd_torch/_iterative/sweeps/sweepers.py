"""Two ways to take the same sweep. Both carry a probe as their last column."""

import math
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from ..._kernels import plain
from ..._numerics import products
from ..._numerics.scaling import in_range, reciprocal
from ..._problem.problem import Problem
from ..._support.devices import abs2, double, send, to_double
from ..._support.randomness import probe
from ..normal import TallSystem


class Sweeper(Protocol):
    a: Tensor  # (n, k + 1), in double precision
    norms: Tensor  # of the columns; 0 for one that takes no step
    scale: float  # what X was multiplied by
    is_faithful: bool  # False if a column that is not zero is too small to take steps
    backend: str

    def sweep(self, order: Tensor | None, block: int) -> Tensor:
        """Update `a`, and return the steps."""

    def residuals(self) -> Tensor:
        """|e| for each column of `a`."""

    def total_residual(self, residuals: Tensor) -> Tensor:
        """|e| over all right-hand sides, in the caller's units."""

    def refresh(self) -> None:
        """Recompute the residual from `a`, dropping the rounding that its updates gathered."""

    def finish(self) -> tuple[Tensor, Tensor | None]:
        """Coefficients and residual norms, in the caller's units."""


def with_probe(start: Tensor, norms: Tensor) -> Tensor:
    w = send(probe(len(norms)), start.device, start.dtype)
    return torch.cat([start, w * reciprocal(norms)[:, None]], 1)


class ColumnSweeper:
    """The paper's form: the residual e is kept, and each column meets it in turn."""

    def __init__(self, problem: Problem) -> None:
        is_sequential = problem.schedule is not None and problem.schedule.method == "hpscd"
        if is_sequential and problem.backend == "auto" and problem.kernels.name == "triton":
            problem = replace(problem, backend="torch")  # On an H100 that takes half the time.
        self._columns = matrix = problem.columns()
        self.backend, dtype = matrix.kernels.name, problem.dtype
        self._Y, scale = problem.scaled_targets()
        self._y_scale = send(scale, matrix.double_device, scale.dtype)
        squares = self._squares()
        if not in_range(math.sqrt(squares.max()), dtype):
            matrix.rescale()
            squares = self._squares()
        # A sum of squares this small has underflowed, so its column cannot take steps.
        live = squares > 1024 * len(self._Y) * torch.finfo(dtype).tiny
        self.is_faithful = bool(live.all()) or not self._any_entry(~live)
        self.norms = (squares * live).sqrt()
        self.scale = matrix.scale
        self._inverse = send(torch.where(live, 1 / squares, 0), matrix.device, dtype.to_real())

        k = self._Y.shape[1]
        start = torch.zeros(len(squares), k, dtype=double(dtype), device=matrix.double_device)
        if problem.initial is not None:
            start += (
                to_double(problem.initial).to(matrix.double_device) * self._y_scale / matrix.scale
            )
        self.a = with_probe(start, self.norms)
        self._E = torch.empty(k + 1, len(self._Y), dtype=dtype, device=matrix.device).mT
        self.refresh()

    def _any_entry(self, columns: Tensor) -> bool:
        picked = columns.to(self._columns.device)
        return any(bool(T[picked[span]].any()) for span, T in self._columns.panels())

    def _squares(self) -> Tensor:
        matrix = self._columns
        return to_double(
            torch.cat([plain.column_squares(T.mT, matrix.dtype) for _, T in matrix.panels()])
        )

    def refresh(self) -> None:
        E = self._E
        E[:, :-1], E[:, -1] = send(self._Y, E.device, E.dtype), 0
        a = send(self.a, E.device, E.dtype)
        for columns, T in self._columns.panels():
            plain.subtract_product(E, T.mT, a[columns])

    def sweep(self, order: Tensor | None, block: int) -> Tensor:
        matrix, E = self._columns, self._E
        index = None if order is None else send(order, E.device, order.dtype)
        if matrix.is_whole:
            da = matrix.kernels.sweep(matrix.data.mT, E, self._inverse, index, block)
        else:
            da = E.new_empty(self.a.shape)
            for span, T in matrix.panels(order, multiple=block):
                J = span if index is None else index[span]
                da[J] = matrix.kernels.sweep(T.mT, E, self._inverse[J], None, block)
        # Together, since on MPS this is a transfer to the host.
        both = to_double(torch.cat([da, plain.column_squares(E, E.dtype)[None]]))
        self.a += both[:-1]
        self._residuals = both[-1].real.sqrt()
        return both[:-1]

    def residuals(self) -> Tensor:
        return self._residuals

    def total_residual(self, residuals: Tensor) -> Tensor:
        return (residuals[:-1] / self._y_scale).norm()

    def finish(self) -> tuple[Tensor, Tensor | None]:
        coef = self.a[:, :-1] * (self._columns.scale / self._y_scale)
        self.refresh()  # the carried residual can sink far below the true one
        squares = to_double(plain.column_squares(self._E[:, :-1], self._E.dtype))
        return coef, squares.sqrt() / self._y_scale


class GramSweeper:
    """The same iterates from `g = Xᴴe` and `G = XᴴX`, at one pass over the rows a sweep.

    For rows that are streamed or sharded, and for ridge and weights, which G simply includes.
    """

    def __init__(self, problem: Problem) -> None:
        self._system = system = TallSystem(problem)
        self.backend = system.matrix.kernels.name
        if system.first_pass(system.start(), rescaled=False) is None:
            system.first_pass(system.start(), rescaled=True)
        self._G = system.as_normal(system.matrix.gram(system.Y[:, :0], in_float64=False).G)
        squares = self._G.diagonal().real
        takes_steps = ~(system.is_zero | system.is_tiny)
        self.norms, self.scale = system.norms * takes_steps, system.matrix.scale
        self.is_faithful = not system.has_tiny_column
        self._inverse = torch.where(takes_steps, 1 / squares, 0)[:, None]
        self.a = with_probe(system.start(), self.norms)
        self._found = system.evaluate(self.a)

    def refresh(self) -> None:
        """Every sweep starts from a fresh gradient already."""

    def sweep(self, order: Tensor | None, block: int) -> Tensor:
        G, g, inverse = self._G, self._found.gradient, self._inverse
        if order is not None:
            order = send(order, G.device, order.dtype)
            G, g, inverse = G[order][:, order], g[order], inverse[order]
        if block == 1:
            da = plain.forward_substitution(inverse * G, inverse * g)
        else:
            da = torch.zeros_like(g)
            for J in products.slices(len(G), block):
                dots = g[J] - G[J, : J.start] @ da[: J.start]
                step = inverse[J] * dots
                gain, curvature = ((step.conj() * t).real.sum(0) for t in (dots, G[J, J] @ step))
                da[J] = plain.safeguard(gain, curvature) * step
        if order is not None:
            da = da[order.argsort()]
        self.a = self.a + da
        self._found = self._system.evaluate(self.a)
        return da

    def residuals(self) -> Tensor:
        squares = self._found.residual.clone()
        squares[-1] += self._system.matrix.ridge * abs2(self.a[:, -1]).sum()
        return squares.sqrt()

    def total_residual(self, residuals: Tensor) -> Tensor:
        return self._system.total_residual(residuals.square())

    def finish(self) -> tuple[Tensor, Tensor | None]:
        return self._system.finish(self.a[:, :-1], self._found.residual[:-1])
