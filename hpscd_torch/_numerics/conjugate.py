"""Conjugate gradients on `H x = b`, for each column of b. Each caller has its own stopping rule."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def dots(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b, dim=0).real


class Step(NamedTuple):
    length: Tensor  # 0 for a column that has not moved
    direction: Tensor
    curvature: Tensor  # of H along it, for a direction of length 1


class Conjugate:
    """The gradient `b - H x`, and the direction to search next.

    `mask` projects on the subspace in which x may move, and may overwrite its argument.
    """

    def __init__(
        self, gradient: Tensor, precondition: Map = lambda g: g, mask: Map = lambda g: g
    ) -> None:
        self._precondition, self._mask, self.gradient = precondition, mask, mask(gradient)
        self.direction = mask(precondition(self.gradient))
        self.squares = dots(self.gradient, self.direction)  # in the preconditioner's norm

    def step(self, multiply: Map, x: Tensor, moves: Tensor, flat: float = 0.0) -> Step:
        """Take those columns of x that may move to their minimum along the direction, in place.

        One whose curvature is not above `flat` stays.
        """
        direction = self.direction
        image = self._mask(multiply(direction))
        along = dots(direction, image)
        curvature = along / dots(direction, direction)
        moves = moves & (curvature > flat)
        length = (self.squares / along).where(moves, 0)
        x.addcmul_(direction, length)
        self.turn(image, length, moves)
        return Step(length, direction, curvature)

    def turn(self, image: Tensor, length: Tensor, goes_on: Tensor) -> None:
        """Follow a step of this length, given H times the direction. Other columns start anew."""
        self.gradient = self._mask(torch.addcmul(self.gradient, image, length, value=-1))
        steepest = self._mask(self._precondition(self.gradient))
        # Polak and Ribière's formula, which tolerates inexact gradients.
        carried = (-length * dots(steepest, image) / self.squares).where(goes_on, 0).clamp(min=0)
        self.squares = dots(self.gradient, steepest)
        self.direction = torch.addcmul(steepest, self.direction, carried)
