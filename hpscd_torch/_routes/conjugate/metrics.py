"""The metrics M of the paper's step `da = M⁻¹ Xᴴe`, each as a root: `M = RᴴR`."""

import math
from typing import Protocol

import torch
from torch import Tensor

from ..._numerics.factor import Factor
from ..._support.devices import abs2
from .system import Survey

# A constant column has no spread, and a nearly constant one's is lost in the rounding of its sums.
_LEAST_VARIANCE = 1e-6


class Metric(Protocol):
    name: str

    def whiten(self, gradient: Tensor) -> Tensor:
        """`R⁻ᴴ gradient`."""

    def unwhiten(self, step: Tensor) -> Tensor:
        """`R⁻¹ step`."""

    def reachable(self, probe: Tensor) -> Tensor:
        """The part of a whitened vector that `unwhiten` does not send to zero."""

    def amplification(self) -> Tensor:
        """Size of the scaled coefficients of a random whitened step of size 1."""

    def unscaled_condition(self) -> float:
        """An upper bound on R's condition number, over the directions that it keeps."""


class ColumnMetric:
    """The paper's column norms, with a rank-one term for the means: `R = (I + κ u uᴴ) D`."""

    name = "cg-columns"

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        variance = torch.maximum(
            survey.squares - abs2(survey.means), _LEAST_VARIANCE * survey.squares
        )
        self.spread = variance.sqrt()[:, None]
        self._inverse = torch.where(self.spread > 0, 1 / self.spread, 0)
        self._u = self._inverse * survey.means[:, None]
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

    def reachable(self, probe: Tensor) -> Tensor:
        return probe

    def amplification(self) -> Tensor:
        # The squared row norms of R⁻¹ D are the diagonal of (I + u uᴴ)⁻¹.
        along = abs2(self._u[:, 0])
        rows = self._survey.squares * self._inverse[:, 0].square() * (1 - along / (1 + along.sum()))
        return rows.mean().sqrt()

    def unscaled_condition(self) -> float:
        top = self.spread.max().square() + abs2(self._survey.means).sum()
        return float(top.sqrt() / self.spread.min())


class FactorMetric:
    """The triangle of a sketch or of the Gram matrix. Its steps stay clear of the null space."""

    def __init__(self, name: str, factor: Factor) -> None:
        self.name, self._factor = name, factor
        self.whiten, self.unwhiten = factor.solve_adjoint, factor.solve

    def reachable(self, probe: Tensor) -> Tensor:
        if not self._factor.deficient:
            return probe
        kept = self._factor.U[0, :, : int(self._factor.rank)]
        return kept @ (kept.mH @ probe)

    def amplification(self) -> Tensor:
        return self._factor.amplification / math.sqrt(len(self._factor.R))

    def unscaled_condition(self) -> float:
        values = torch.linalg.svdvals(self._factor.R)
        return float(values[0] / values[max(0, int(self._factor.rank) - 1)])
