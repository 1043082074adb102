"""A tall problem, through its normal equations."""

import torch
from torch import Tensor

from ..._problem.problem import Problem
from ..._support.devices import double, send, to_double
from .system import Evaluation, System


class TallSystem(System):
    """Also the normal equations of a wide X, for the paper's methods."""

    is_tall = True
    _origin: Evaluation | None = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.matrix(tall=True))
        self.Y, scale = problem.scaled_targets()
        self._y_scale = send(scale, self.matrix.double_device, scale.dtype)

    def start(self) -> Tensor:
        initial, matrix = self.problem.initial, self.matrix
        if initial is None:
            return self._zeros(matrix.columns, self.k)
        initial = to_double(initial).to(matrix.double_device, double(matrix.dtype))
        return initial * self._y_scale / matrix.scale

    def _pass(self, point: Tensor, statistics: bool) -> tuple[Evaluation, Tensor]:
        k, K, origin = self.k, point.shape[1], self._origin
        move = point.clone()
        move[:, :k] = move[:, :k].to(self.matrix.dtype)  # as the kernels will see it
        Y = self.Y if origin is None else self.Y[:, :0]
        sums = self.matrix.fused_pass(move, Y, statistics=statistics)
        gradient = sums[:-1, :K].clone()
        residual = sums[-1, :K].real.clone()
        if origin is not None:
            pull = origin.gradient + self.penalty[:, None] * origin.point  # Xᴴ W e there
            residual[:k] += origin.residual - 2 * (move[:, :k].conj() * pull).real.sum(0)
            gradient[:, :k] += origin.gradient
        return Evaluation(move, gradient, residual.clamp(min=0)), sums

    def move_origin(self, found: Evaluation | None) -> None:
        """From now on, points are changes from that of `found`; None undoes that.

        A point in working precision is up to eps from any target. The error that this leaves is
        in X's strong directions, but an inexact preconditioner spreads it into the weak ones,
        where it would exceed QR's. A small change rounds at its own size.
        """
        self._origin = None if found is None else Evaluation(*(t[..., : self.k] for t in found))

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
