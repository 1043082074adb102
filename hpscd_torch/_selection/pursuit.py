"""The paper's Algorithm 3, HPSCDF: take the best single step, and never refit."""

import torch
from torch import Tensor

from .state import NOISE_MARGIN, RESOLUTION, State, first_best
from .table import Table

# Correlated chosen columns can trade ever smaller steps for very long before a new one wins.
_MOST_REVISITS = 2000


class Pursuit(State):
    """A column that wins again has its step added to its coefficient, and is not listed twice.

    The residual is carried as `Xᵀe`, so such a step costs no pass.
    """

    def __init__(self, table: Table) -> None:
        super().__init__(table)
        self._a = torch.zeros_like(table.cross)
        self._dots = table.cross.clone()
        self._new = table.squares > 0
        self._may_be_rounding = table.squares <= (NOISE_MARGIN * table.noise).square()
        self._old = torch.zeros_like(self._new)
        self._revisits: list[tuple[int, Tensor]] = []

    def error_floors(self) -> Tensor:
        return (NOISE_MARGIN * self.table.y_noise).square() + RESOLUTION * self.table.y_squares

    def direction(self, j: int) -> Tensor:
        return self.table.columns([j])[:, 0]

    def _gains(self, dots: Tensor, allowed: Tensor) -> Tensor:
        gains = self._squared(dots) / self.table.squares
        return torch.where(
            allowed & (~self._may_be_rounding | self._is_beyond_chance(gains)), gains, -1
        )

    def gains(self) -> Tensor:
        return self._gains(self._dots, self._new)

    def best(self) -> tuple[int, float] | None:
        """The next new column. The steps that come before it are taken only by `add`."""
        table = self.table
        dots = self._dots
        floor = float(self.error_floors().min())
        self._revisits = []
        while len(self._revisits) < _MOST_REVISITS:
            j, gain = first_best(self._gains(dots, self._new | self._old), table.dtype)
            if j not in self.chosen or gain <= floor:
                break
            da = dots[j] / table.squares[j]
            dots = dots - table.gram_row(j)[:, None] * da
            self._revisits.append((j, da))
        j, gain = first_best(self._gains(dots, self._new), table.dtype)
        return None if gain < 0 else (j, gain)

    def _step(self, j: int, da: Tensor, row: Tensor) -> None:
        self._a[j] += da
        self._dots -= row[:, None] * da
        self.left -= self.table.squares[j] * da.square()

    def add(self, j: int) -> None:
        table = self.table
        for i, da in self._revisits:
            self._step(i, da, table.gram_row(i))
        self._revisits = []
        row = self._gram_row(j)
        self._step(j, self._dots[j] / table.squares[j], row)
        self._record(j)
        self.coef = self._a[self.chosen]
        # Its duplicates, in whatever units, leave the running with it.
        slope = row / table.squares[j]
        independent = table.squares - slope * row

        def floor(noise: Tensor) -> Tensor:
            both = noise.square() + (slope * noise[j]).square()
            return NOISE_MARGIN**2 * both + RESOLUTION * table.squares

        self._new &= independent > floor(table.least_noise)
        self._may_be_rounding |= independent <= floor(table.noise)
        self._new[j], self._may_be_rounding[j], self._old[j] = False, False, True
