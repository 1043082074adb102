"""The matrices M of the paper's step `da = M⁻¹ Xᴴe`, each as a root: `M = RᴴR`."""

from typing import Protocol

import torch
from torch import Tensor

from ..._numerics.scaling import reciprocal
from ..._numerics.triangles import Triangle
from ..._support.devices import abs2
from ..normal import ColumnStatistics

# A constant column has no spread, and a nearly constant one's is lost in the rounding of its sums.
_LEAST_VARIANCE = 1e-6


class Preconditioner(Protocol):
    def whiten(self, gradient: Tensor) -> Tensor:
        """`R⁻ᴴ gradient`."""

    def unwhiten(self, step: Tensor) -> Tensor:
        """`R⁻¹ step`."""

    def amplification(self) -> Tensor:
        """Size of the scaled coefficients of a random whitened step of size 1."""

    def condition(self, scales: Tensor) -> float:
        """Of R with its columns divided by `scales`."""


class ColumnPreconditioner:
    """The paper's column norms, with a rank-one term for the means: `R = (I + κ u uᴴ) D`."""

    def __init__(self, statistics: ColumnStatistics) -> None:
        self._squares, self._means = squares, means = statistics
        variances = torch.maximum(squares - abs2(means), _LEAST_VARIANCE * squares)
        self.spread = variances.sqrt()[:, None]
        self._inverse = reciprocal(self.spread)
        self._u = self._inverse * means[:, None]
        root = (1 + abs2(self._u).sum()).sqrt()
        self._grow, self._shrink = 1 / (1 + root), -1 / (root * (1 + root))

    def _bend(self, v: Tensor, by: Tensor) -> Tensor:
        return torch.addmm(v, self._u, by * (self._u.mH @ v))

    def whiten(self, gradient: Tensor) -> Tensor:
        return self._bend(self._inverse * gradient, self._shrink)

    def unwhiten(self, step: Tensor) -> Tensor:
        return self._inverse * self._bend(step, self._shrink)

    def root(self, point: Tensor) -> Tensor:
        """`R point`."""
        return self._bend(self.spread * point, self._grow)

    def _inverse_diagonal(self) -> Tensor:
        """Of `M⁻¹ = D⁻¹ (I + u uᴴ)⁻¹ D⁻¹`, by Sherman and Morrison's formula."""
        along = abs2(self._u[:, 0])
        return self._inverse[:, 0].square() * (1 - along / (1 + along.sum()))

    def amplification(self) -> Tensor:
        return (self._squares * self._inverse_diagonal()).mean().sqrt()

    def condition(self, scales: Tensor) -> float:
        spread = self.spread[:, 0] / scales
        largest = spread.max().square() + abs2(self._means / scales).sum()
        # Two bounds on the inverse. The trace is the sharper where a column is an intercept.
        trace = (scales.square() * self._inverse_diagonal()).sum()
        return float(largest * torch.minimum(trace, spread.min() ** -2)) ** 0.5


class TrianglePreconditioner:
    """The factor of a sketch or of the Gram matrix."""

    def __init__(self, triangle: Triangle, amplification: float) -> None:
        self.whiten, self.unwhiten = triangle.solve_adjoint, triangle.solve
        self._triangle, self.total_amplification = triangle, amplification
        self._amplification = triangle.squares.new_full((), amplification / len(triangle.R) ** 0.5)

    def amplification(self) -> Tensor:
        return self._amplification

    def condition(self, scales: Tensor) -> float:
        return float(self._triangle.condition(scales))
