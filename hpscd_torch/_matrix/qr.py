"""Householder QR of a matrix that is read in panels (TSQR: Demmel et al., 2012)."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._numerics import products
from .._numerics.false_directions import Rows
from .._numerics.triangles import Householder, at_least_square, level_rows
from .._support.devices import double, send, to_double
from .matrix import Matrix

_PANEL_ELEMENTS = 1 << 17


def _panel_height(rows: int, n: int) -> int:
    return max(4 * n, _PANEL_ELEMENTS // n, math.isqrt(rows * n))


class PanelQR:
    """`[√W X; penalty I] = Q R` in double precision, with `C = Qᴴ √W Y` and `outside = |Y - Q C|²`.

    Each panel gives a triangle, and the stack of those is factorised in its turn. Panels and stack
    both have about `√(m n)` rows. The columns are multiplied by `scales`. Rows above `cap` are
    taken first, or with `level` scaled down to it.
    """

    def __init__(
        self,
        matrix: Matrix,
        Y: Tensor,
        penalty: float = 0.0,
        scales: Tensor | None = None,
        cap: Tensor | None = None,
        level: bool = False,
    ) -> None:
        self._matrix, self._cap, self._level = matrix, cap, level
        self._penalty, self._scales = penalty, scales
        n, k, group = matrix.columns, Y.shape[1], matrix.group
        zeros = torch.zeros(n, n + k, dtype=double(matrix.dtype), device=matrix.double_device)
        stack, outside = [], zeros.real.new_zeros(k)
        for qr, y, root in self._panels(Y):
            parts = [qr.R]
            for block in y.split(max(32, _PANEL_ELEMENTS // len(y)), 1) if k else ():
                block = to_double(block) if root is None else root * to_double(block)
                C, rest = qr.split(at_least_square(block, n))
                done = sum(part.shape[1] for part in parts[1:])
                outside[done : done + len(rest)] += rest
                parts.append(C)
            stack.append(torch.cat(parts, 1))
        rows = torch.cat(stack or [zeros])
        if group.shared:
            own = Householder(rows[:, :n], cap)
            C, rest = own.split(rows[:, n:])
            rows = group.gather(torch.cat([own.R, C], 1)).flatten(0, 1)
            outside = group.sum(outside + rest)
        if scales is not None:
            rows[:, :n] *= scales
        if penalty:
            rows = torch.cat(
                [rows, penalty * torch.eye(n, n + k, dtype=rows.dtype, device=rows.device)]
            )
        self._top = Householder(rows[:, :n], cap)
        self.R = self._top.R
        self.C, rest = self._top.split(rows[:, n:])
        self.outside = outside + rest

    def _panels(self, Y: Tensor) -> Iterator[tuple[Householder, Tensor, Tensor | None]]:
        matrix, n = self._matrix, self._matrix.columns
        for X, y, root in matrix.weighted(Y, _panel_height(matrix.own_rows, n)):
            if self._level and self._cap is not None:
                X = level_rows(X, self._cap)
            yield Householder(at_least_square(X, n), self._cap), y, root

    def rows(self, on_pass: Callable[[], None]) -> Rows:
        """Return the matrix that was factorised, to be read again."""
        matrix, n = self._matrix, self._matrix.columns

        def panels() -> Iterator[Tensor]:
            on_pass()
            no_targets = matrix.data.new_empty(matrix.own_rows, 0)
            for X, _, _ in matrix.weighted(no_targets, max(1, _PANEL_ELEMENTS // n)):
                yield X if self._scales is None else X * self._scales
            if self._penalty and not matrix.group.rank:
                yield self._penalty * torch.eye(n, dtype=self.R.dtype, device=self.R.device)

        # Panels and their stack are summed apart, so the roundings add up over no more than these.
        longest = min(matrix.rows, 2 * _panel_height(matrix.rows, n))
        return Rows(panels, longest, matrix.group.sum, matrix.group.agree)

    def expand(self, W: Tensor) -> Tensor:
        """X's rows of `Q W`, in working precision on the device. It takes a second pass."""
        matrix, n = self._matrix, self._matrix.columns
        out = torch.empty(matrix.own_rows, W.shape[1], dtype=matrix.dtype, device=matrix.device)
        top, start = self._top.expand(W), 0
        for block, (qr, y, _) in zip(products.slices(len(top), n), self._panels(out[:, :0])):
            rows = qr.expand(top[block])[: len(y)]
            out[start : start + len(y)] = send(rows, out.device, out.dtype)
            start += len(y)
        return out
