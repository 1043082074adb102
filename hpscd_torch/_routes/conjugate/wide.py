"""A wide problem, solved through its transpose for the minimum norm."""

import torch
from torch import Tensor

from ..._numerics.scaling import unit_scales
from ..._support.devices import abs2, column_norms, send, to_double
from ..problem import Problem
from .system import Evaluation, Survey, System


class WideSystem(System):
    """Keeps the long coefficient vectors, and adds each move to them.

    Recomputing `T z` would round at the size of z, which leaves a residual of eps * cond.
    """

    is_tall = False
    # Each move rounds at its own size, partly out of T's range, where no later move mends it.
    # Once the moves add up to this many times the point, the vectors are recomputed.
    _LONGEST_DETOUR = 3

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.matrix = matrix = problem.matrix(problem.X.mH)
        self._y = to_double(problem.Y.to(problem.dtype)).to(matrix.double_device)
        self._y_scale = send(problem.in_range(problem.Y)[1], matrix.double_device, torch.float64)
        self._y = self._y * self._y_scale
        if self._weights is not None:
            self._short_weights = to_double(self._weights).to(matrix.double_device)
        self._long = torch.zeros(self.k, matrix.rows, dtype=matrix.dtype, device=matrix.device).mT
        self.Y = self._long[:, :0]
        self._base, self._travel = self.start(), self._zeros(self.k).real
        self.norms = self._zeros(matrix.columns).real

    def start(self) -> Tensor:
        return self._zeros(self.matrix.columns, self.k)

    def survey(self, point: Tensor, rescaled: bool) -> tuple[Evaluation, Survey] | None:
        self._long.zero_()  # a pass that overflowed leaves NaN
        result = super().survey(point, rescaled)
        if result is not None:
            # z is of size y / |row|², which may be out of range even when both are within it.
            scale = unit_scales(column_norms(self._C[:, None] * self._y / self.norms[:, None]))
            self._y, self._y_scale = self._y * scale, self._y_scale * scale
            result[0].gradient[:, : self.k] *= scale
            result[0].residual[: self.k] *= scale.square()
        return result

    def _pass(self, point: Tensor, survey: bool) -> tuple[Evaluation, Tensor]:
        k, K, C, D = self.k, point.shape[1], self._C[:, None], self.norms[:, None]
        target = point[:, :k]
        travel = self._travel + abs2(D * (target - self._base)).sum(0)
        size = abs2(D * target).sum(0)
        goes_on = travel <= self._LONGEST_DETOUR**2 * size
        self._long *= send(goes_on, self.matrix.device, self.matrix.dtype)
        self._travel = torch.where(goes_on, travel, size)
        move = torch.cat([target - self._base * goes_on, point[:, k:]], 1)
        self._base = target

        sums = self.matrix.fused_pass(-C * move, self._long, write_back=True, statistics=survey)
        gradient, self._fit = -sums[:-1, :K], sums[-1, :k].real.sqrt()
        gradient[:, :k] += self._y
        misfit = abs2(gradient[:, :k])
        if self._short_weights is not None:
            misfit = self._short_weights[:, None] * misfit
        return Evaluation(point, C * gradient, torch.cat([misfit.sum(0), sums[-1, k:K].real])), sums

    def anchor(self, z: Tensor) -> None:
        """Set the coefficients to `T C z`, multiplied out in double precision."""
        self.matrix.precise_product(self._C[:, None] * z, self._long)
        self._base, self._travel = z, torch.zeros_like(self._travel)

    def fit(self, found: Evaluation) -> Tensor:
        return self._fit

    def right_hand_side(self, cross: Tensor) -> Tensor:
        return self._C[:, None] * self._y

    def finish(self, z: Tensor, residual: Tensor | None) -> tuple[Tensor, Tensor | None]:
        norms = self._residual_norm(self.evaluate(z).residual)
        # In two halves, since the whole factor may be out of the working dtype's range.
        factor = self.matrix.scale / self._y_scale
        half = unit_scales(factor.rsqrt())
        for part in (half, factor / half):
            self._long *= send(part, self.matrix.device, self.matrix.dtype)
        return self._long, norms
