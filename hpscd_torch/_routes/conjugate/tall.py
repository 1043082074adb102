"""A tall problem, through its normal equations."""

import torch
from torch import Tensor

from ..._support.devices import double, send, to_double
from ..problem import Problem
from .system import Evaluation, System


class TallSystem(System):
    """Also the normal equations of a wide X, for the paper's methods."""

    is_tall = True
    _pin: Evaluation | None = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.matrix = problem.matrix(problem.X, self._weights)
        self.Y, scale = problem.in_range(problem.Y)
        self._y_scale = send(scale, self.matrix.double_device, scale.dtype)

    def start(self) -> Tensor:
        initial = self.problem.initial
        if initial is None:
            return self._zeros(self.matrix.columns, self.k)
        initial = to_double(initial).to(self.matrix.double_device, double(self.matrix.dtype))
        return initial * self._y_scale / self.matrix.scale

    def _pass(self, point: Tensor, survey: bool) -> tuple[Evaluation, Tensor]:
        k, K, pin = self.k, point.shape[1], self._pin
        move = point.clone()
        if pin is not None:
            move[:, :k] -= pin.point
        move[:, :k] = move[:, :k].to(self.matrix.dtype)  # as the kernels will see it
        Y, C = self.Y if pin is None else self.Y[:, :0], self._C[:, None]
        sums = self.matrix.fused_pass(C * move if self.dead else move, Y, statistics=survey)
        gradient, residual = C * sums[:-1, :K], sums[-1, :K].real
        if pin is not None:
            residual[:k] += pin.residual - 2 * (move[:, :k].conj() * pin.gradient).real.sum(0)
            move[:, :k] += pin.point
            gradient[:, :k] += pin.gradient
        return Evaluation(move, gradient, residual.clamp(min=0)), sums

    def pin(self, found: Evaluation | None) -> None:
        """From now on, evaluate only the change from `found`; None undoes that.

        A point in working precision is up to eps from any target. The error that this leaves is
        in X's strong directions, but an inexact metric spreads it into the weak ones, where it
        would exceed QR's. A small change rounds at its own size.
        """
        self._pin = None
        if found is not None:
            point, gradient, residual = (t[..., : self.k] for t in found)
            self._pin = Evaluation(point, gradient + self._penalty[:, None] * point, residual)

    def fit(self, found: Evaluation) -> Tensor:
        return torch.zeros_like(found.residual[: self.k])

    def right_hand_side(self, cross: Tensor) -> Tensor:
        return cross

    def finish(self, z: Tensor, residual: Tensor | None) -> tuple[Tensor, Tensor | None]:
        z = self.matrix.group.agree(z)
        if residual is None and self.problem.want_residual:
            residual = self.evaluate(z).residual
        norms = None if residual is None else self._residual_norm(residual)
        return z * (self.matrix.scale / self._y_scale), norms
