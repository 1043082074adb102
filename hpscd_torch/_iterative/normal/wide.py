"""A wide problem, solved through its transpose for the minimum norm."""

import torch
from torch import Tensor

from ..._numerics.scaling import unit_scales
from ..._problem.problem import Problem
from ..._support.devices import abs2, column_norms, send, to_double
from .system import ColumnStatistics, Evaluation, System

# Each move rounds at its own size, partly out of T's range, where no later move mends it. Once
# the moves add up to this many times the point, the coefficients are recomputed.
_LONGEST_DETOUR = 3


class WideSystem(System):
    """Keeps the long coefficient vectors, and adds each move to them.

    Recomputing `T z` would round at the size of z, which leaves a residual of eps * cond.
    """

    is_tall = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.matrix(tall=False))
        matrix = self.matrix
        Y, scale = problem.scaled_targets()
        self._y = matrix.scaled(to_double(Y.to(problem.dtype)).to(matrix.double_device))
        self._y_scale = send(scale, matrix.double_device, scale.dtype)
        self._long = torch.zeros(self.k, matrix.rows, dtype=matrix.dtype, device=matrix.device).mT
        self.Y = self._long[:, :0]
        self._base, self._travel = self.start(), self._zeros(self.k).real
        self.norms = self._zeros(matrix.columns).real
        self._step: Tensor | float = 0.0
        self._beyond: Tensor | float = 0.0

    def start(self) -> Tensor:
        return self._zeros(self.matrix.columns, self.k)

    def set_columns(self, squares: Tensor, traces: Tensor) -> None:
        super().set_columns(squares, traces)
        self._rescaled = torch.ones_like(self._y_scale)
        if self.is_faithful:
            # z is of size y / |row|², which may be out of range even when both are within it.
            self._rescaled = unit_scales(column_norms(self.scaled_targets()))
            self._y, self._y_scale = self._y * self._rescaled, self._y_scale * self._rescaled

    def scaled_targets(self) -> Tensor:
        """b, as it would be if the rows of X had unit norm."""
        return self._y / self.norms[:, None]

    def first_pass(
        self, point: Tensor, rescaled: bool
    ) -> tuple[Evaluation, ColumnStatistics] | None:
        self._long.zero_()  # a pass that overflowed leaves NaN
        result = super().first_pass(point, rescaled)
        if result is not None:
            result[0].gradient[:, : self.k] *= self._rescaled
            result[0].residual[: self.k] *= self._rescaled.square()
        return result

    def _pass(self, point: Tensor, statistics: bool) -> tuple[Evaluation, Tensor]:
        k, K, D = self.k, point.shape[1], self.norms[:, None]
        target = point[:, :k]
        travel = self._travel + abs2(D * (target - self._base)).sum(0)
        size = abs2(D * target).sum(0)
        goes_on = travel <= _LONGEST_DETOUR**2 * size
        if not (goes_on.is_cpu and goes_on.all()):  # The host can look at no cost.
            self._long *= send(goes_on, self.matrix.device, self.matrix.dtype)
        self._travel = torch.where(goes_on, travel, size)
        move = torch.cat([target - self._base * goes_on, point[:, k:]], 1)
        move[:, :k] += self._step
        self._base, self._step = target, 0.0

        sums = self.matrix.fused_pass(-move, self._long, True, statistics)
        gradient = -sums[:-1, :K]
        self._fit = sums[-1, :k].real.sqrt()
        gradient[:, :k] += self._y
        residual = torch.cat([abs2(gradient[:, :k]).sum(0), sums[-1, k:K].real])
        return Evaluation(point, self.without_zero_columns(gradient), residual), sums

    def step_beyond(self, step: Tensor) -> Evaluation:
        """Evaluate one step on from the last pass. Added to z, it would be lost in z's rounding."""
        self._step, self._beyond = step, self._beyond + step
        found = self.evaluate(self._base)
        return found._replace(gradient=found.gradient - self.penalty[:, None] * self._beyond)

    def fit(self, found: Evaluation) -> Tensor:
        return self._fit

    def right_hand_side(self, cross: Tensor) -> Tensor:
        return self.without_zero_columns(self._y)

    def finish(self, z: Tensor, residual: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if residual is None:
            residual = self.evaluate(z).residual
        # In two halves, since the whole factor may be out of the working dtype's range.
        factor = self.matrix.scale / self._y_scale
        half = unit_scales(factor.rsqrt())
        for part in (half, factor / half):
            self._long *= send(part, self.matrix.device, self.matrix.dtype)
        return self._long, self._residual_norm(residual)
