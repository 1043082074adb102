"""What the two ways of stepping have in common."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._numerics.rank import chance_gain
from .._support.devices import epsilon
from .table import Table

# Differences of float64 sums of squares resolve no finer than this share of them.
RESOLUTION = 1e-13
# What is within this many roundings of zero counts as zero.
NOISE_MARGIN = 2.0


def tie_share(dtype: torch.dtype) -> float:
    """Gains that differ by this share are equal within rounding."""
    return 4 * epsilon(dtype) + RESOLUTION


def first_best(gains: Tensor, dtype: torch.dtype) -> tuple[int, float]:
    """The place and size of the largest gain. Ties within rounding go to the first."""
    top = gains.max()
    place = (gains >= top * (1 - tie_share(dtype))).int().argmax()
    found, size = torch.stack([place, top]).tolist()
    return int(found), size


class State(ABC):
    """A selection under way, in the table's scaled units."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.chosen: list[int] = []
        self.errors: list[float] = []  # after each of them
        self.coef = table.cross[:0]
        self.left = table.y_squares.clone()  # each target's squared residual

    @property
    def error(self) -> float:
        return float(self.left.clamp(min=0).sum())

    @property
    def freedom(self) -> int:
        return self.table.m - self.table.centre - len(self.chosen)

    def unexplained(self) -> Tensor:
        """Which targets have more error left than their own rounding."""
        return self.left > self.error_floors()

    def residuals(self) -> Tensor:
        return self.table.Y - self.table.combination(self.chosen, self.coef)

    def _squared(self, dots: Tensor) -> Tensor:
        """Summed over the targets. One that is only rounding must not drown out the others."""
        counted = self.unexplained()
        return dots.square() @ (counted | ~counted.any()).to(dots.dtype)

    def _is_beyond_chance(self, gains: Tensor) -> Tensor:
        """Tell which gains show that a column's last bits are data, and not rounding."""
        chance = chance_gain(1, self.table.n) * self.error / max(1, self.freedom)
        return gains > self.error_floors().sum().clamp(min=chance)

    @abstractmethod
    def error_floors(self) -> Tensor:
        """The error that rounding alone leaves in each target."""

    @abstractmethod
    def direction(self, j: int) -> Tensor:
        """Along which adding column j would move the fit."""

    @abstractmethod
    def gains(self) -> Tensor:
        """What each column would take off the error; -1 for one that cannot be chosen."""

    @abstractmethod
    def best(self) -> tuple[int, float] | None:
        """The next column and its gain, if any is left."""

    @abstractmethod
    def add(self, j: int) -> None: ...

    def _gram_row(self, j: int) -> Tensor:
        return self.table.gram_row(j, lambda count: self.gains().topk(count).indices.tolist())

    def _record(self, j: int) -> None:
        self.chosen.append(j)
        self.errors.append(self.error)
