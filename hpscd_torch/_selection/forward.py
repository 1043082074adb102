"""Exact forward selection, and the exchange of chosen features, on rows of the Gram matrix."""

import torch
from torch import Tensor

from .orthogonal import Orthogonalised
from .state import NOISE_MARGIN, RESOLUTION, State, first_best
from .table import Table

# A squared norm under this share of what it was has lost too many digits.
CANCELLED = 1e-8
# The square of what orthogonalising leaves of a column in the span, relative to its norm.
_EXACT_RESOLUTION = 1e-29
# An exchange must take this share off the error, which rounding alone cannot.
_WORTH_EXCHANGING = 1e-10


class Forward(State):
    """Every column and target, with the chosen columns projected out.

    Adding column j lowers the refitted `|e|²` by `<X_j, e>² / |X_j|²`: the paper's criterion, but
    with X_j reduced to its part that is independent of the chosen ones.

    Differences of squares hold half the digits. That is all of them for single-precision data.
    Once they run out for double, it starts again from the columns themselves, at a pass a step.
    """

    def __init__(self, table: Table, chosen: list[int] | None = None) -> None:
        self._start(table, None)
        for j in chosen or []:
            self.add(j)

    def _start(self, table: Table, exact: Orthogonalised | None) -> None:
        super().__init__(table)
        self._exact = exact
        self._resolution = RESOLUTION if exact is None else _EXACT_RESOLUTION
        self.squares, self.cross = table.squares.clone(), table.cross.clone()
        self._basis = table.squares.new_zeros(0, table.n)  # X in an orthonormal basis of them
        self._mix = self._basis.clone()  # coefficients of every column on them

    def _floor(self, mix: Tensor, noise: Tensor, own_noise: Tensor, own_squares: Tensor) -> Tensor:
        """What rounding leaves of a squared norm once `mix` of the chosen columns is taken off."""
        table = self.table
        index = torch.tensor(self.chosen, dtype=torch.long, device=mix.device)
        chosen = (NOISE_MARGIN * noise[index]).square()
        chosen = chosen + self._resolution * table.squares[index]
        own = (NOISE_MARGIN * own_noise).square() + self._resolution * own_squares
        return own + chosen @ mix.square()

    def column_floor(self) -> Tensor:
        return self._floor(self._mix, self.table.noise, self.table.noise, self.table.squares)

    def error_floors(self) -> Tensor:
        return self._floor(
            self.coef, self.table.least_noise, self.table.y_noise, self.table.y_squares
        )

    def direction(self, j: int) -> Tensor:
        mix = torch.cat([-self._mix[:, j], self._mix.new_ones(1)])
        return self.table.combination([*self.chosen, j], mix)

    def gains(self) -> Tensor:
        table, gains = self.table, self._squared(self.cross) / self.squares
        least = self._floor(self._mix, table.least_noise, table.least_noise, table.squares)
        usable = (self.squares > self.column_floor()) | (
            self.squares > least
        ) & self._is_beyond_chance(gains)
        return torch.where(usable & (self.freedom > 0), gains, -1)

    def best(self) -> tuple[int, float] | None:
        j, gain = first_best(self.gains(), self.table.dtype)
        return None if gain < 0 else (j, gain)

    def add(self, j: int) -> None:
        if self._exact is None:
            size = self.squares[j].sqrt()
            along = (self._gram_row(j) - self._basis[:, j] @ self._basis) / size
            fit = self.cross[j] / size
            self.squares -= along.square()
            self.cross -= along[:, None] * fit
            self.left -= fit.square()
        else:
            size, along, fit = self._exact.add(j)
            self.squares, self.cross, self.left = self._exact.statistics(
                torch.cat([self._basis, along[None]])
            )
        self.squares[j] = 0
        overlap = self._mix[:, j, None]
        self.coef = torch.cat([self.coef - overlap * (fit / size), (fit / size)[None]])
        self._mix = torch.cat([self._mix - overlap * (along / size), (along / size)[None]])
        self._basis = torch.cat([self._basis, along[None]])
        self._record(j)
        if self._exact is None and self.table.dtype == torch.float64 and self._is_losing_digits():
            chosen = self.chosen
            self._start(self.table, Orthogonalised(self.table))
            for i in chosen:
                self.add(i)

    def _is_losing_digits(self) -> bool:
        table, before = self.table, self.table.squares.clone()
        before[self.chosen] = 0
        # Large coefficients cancel digits too.
        before += (table.squares[self.chosen] @ self._mix.square()) * (before > 0)
        cancelled = (self.squares < CANCELLED * before) & (before > 0)
        return bool(cancelled.any() | (self.left < CANCELLED * table.y_squares).any())

    def best_exchange(self, fixed: int) -> tuple[int, int] | None:
        """(place, column) of the exchange that lowers the error most; the first `fixed` stay.

        Dropping a chosen column gives one direction back, along which every column's part is
        known from its coefficient. So all exchanges are scored without a pass.
        """
        if len(self.chosen) <= fixed:
            return None
        R = self._basis[:, self.chosen].triu()
        identity = torch.eye(len(R), dtype=R.dtype, device=R.device)
        lengths = torch.linalg.solve_triangular(R, identity, upper=True).norm(dim=1, keepdim=True)
        freed, lost = (self._mix / lengths)[fixed:], (self.coef / lengths)[fixed:]
        squares = self.squares + freed.square()
        cross = self.cross.square().sum(1) + 2 * freed * (lost @ self.cross.T)
        loss = lost.square().sum(1, keepdim=True)
        gains = (cross + freed.square() * loss) / squares - loss
        # A column within the chosen span, such as a duplicate, cannot improve on it.
        gains = gains.where(self.squares > self.column_floor(), 0)
        at, gain = first_best(gains.flatten(), self.table.dtype)
        floor = float(self.error_floors()[self.unexplained() | ~self.unexplained().any()].sum())
        if gain <= max(floor, _WORTH_EXCHANGING * self.error):
            return None
        return fixed + at // self.table.n, at % self.table.n


def swap_until_stable(state: Forward, fixed: int) -> Forward:
    while exchange := state.best_exchange(fixed):
        place, j = exchange
        trial = Forward(state.table, [*state.chosen[:place], *state.chosen[place + 1 :], j])
        if not trial.error < state.error:  # the gain was rounding
            break
        state = trial
        state.table.forget(state.chosen)
    return state
