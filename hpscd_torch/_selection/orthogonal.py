"""Forward selection's statistics from the columns themselves, to float64's full precision."""

import torch
from torch import Tensor

from .._support.devices import abs2
from .table import Table

# A column with under this share of its squares left is projected in full, not downdated.
_NEARLY_SPANNED = 1e-4
_BLOCK_ELEMENTS = 1 << 21


class Orthogonalised:
    """Holds an orthonormal basis Q of the chosen columns, and the residuals E."""

    def __init__(self, table: Table) -> None:
        self._table, self._E = table, table.Y.clone()
        # The constant belongs to it, as a mean that was rounded leaves some of that in a column.
        self._Q = table.ones / table.ones.norm() if table.centre else table.Y[:, :0]
        self._cross = table.cross

    def _outside(self, V: Tensor) -> Tensor:
        for _ in range(2):  # twice is enough (Kahan and Parlett)
            V = V - self._Q @ (self._Q.T @ V)
        return V

    def add(self, j: int) -> tuple[Tensor, Tensor, Tensor]:
        """The size of column j's new part, and every column's and target's part along it."""
        q = self._outside(self._table.columns([j]))
        size = q.norm()
        q = q / size
        fit = (q.T @ self._E)[0]
        self._Q = torch.cat([self._Q, q], 1)
        self._E = self._outside(self._E)
        dots = self._table.dots(torch.cat([q, self._E], 1), [])
        self._cross = dots[1:-1].T.contiguous()
        return size, dots[0], fit

    def statistics(self, basis: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What is left of the columns' squares, their dots with the residuals, and the errors."""
        table = self._table
        squares = table.squares - abs2(basis).sum(0)
        cross = self._cross
        doubtful = (squares < _NEARLY_SPANNED * table.squares).nonzero()[:, 0]
        for index in doubtful.split(max(1, _BLOCK_ELEMENTS // table.m)):
            Z = self._outside(table.columns(index.tolist()))
            squares[index], cross[index] = abs2(Z).sum(0), Z.T @ self._E
        return squares, cross, abs2(self._E).sum(0)
