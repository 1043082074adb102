"""Householder QR of a matrix that is read in panels (TSQR: Demmel et al., 2012)."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._numerics import products
from .._numerics.false_directions import Rows
from .._numerics.triangles import Householder, at_least_square, cap_rows, with_penalty
from .._support.devices import abs2, double, put, send
from .matrix import Matrix

# With fewer targets at a time, products would be inefficient.
_LEAST_TARGETS = 32


class PanelQR:
    """`[√W X; penalty I] = Q R`, with `C = Qᴴ √W Y` and `outside = |√W Y - Q C|²`.

    Each panel gives a triangle, and the stack of those is factorised in its turn. Panels and stack
    both have about `√(m n)` rows. A small or near-square matrix, or a batch, is a single panel.

    Args:
        cap: rows whose norm is above it are taken first, or with `capped` scaled down to it.
        dtype: that the factorisation runs in; by default double precision.
        measures: if False, `outside` may be left at zero, which can save a product.
    """

    def __init__(
        self,
        matrix: Matrix,
        Y: Tensor,
        cap: Tensor | None = None,
        capped: bool = False,
        dtype: torch.dtype | None = None,
        measures: bool = True,
    ) -> None:
        self._matrix, self._dtype = matrix, dtype or double(matrix.dtype)
        self._cap, self._capped = cap, capped
        n, k, group = matrix.columns, Y.shape[-1], matrix.group
        self._height = max(4 * n, matrix.panel_height(n), math.isqrt(matrix.rows * n))
        self._only: Householder | None = None
        self._top: Householder | None = None

        parts = []
        if Y.dim() > 2 and not Y.is_cpu and 0 < k <= n:
            # A GPU has no batched product with Q, so a few targets are factorised along with X.
            X, y, _ = next(matrix.weighted(Y, self._height, self._dtype))
            both = Householder(torch.cat([X, y], -1), cap, targets=k).R
            rest = both[..., n:, n:]
            parts.append((both[..., :n, :n], both[..., :n, n:], abs2(rest).sum(-2)))
        for qr, y, root in () if parts else self._panels(Y):
            parts.append((qr.R, *self._split(qr, y, root, measures)))
            self._only = qr if y.shape[-2] == matrix.own_rows else None
        if len(parts) == 1:
            R, C, outside = parts[0]
        else:
            zeros = torch.zeros(n, n + k, dtype=self._dtype, device=matrix.double_device)
            parts = parts or [(zeros[:, :n], zeros[:, n:], zeros[0, n:].real)]
            triangles, targets, rests = zip(*parts)
            R, C, outside = torch.cat(triangles), torch.cat(targets), torch.stack(rests).sum(0)
        if group.shared:
            own = Householder(R, cap)
            C, rest = own.split(C)
            R, C = (group.gather(t).flatten(0, 1) for t in (own.R, C))
            outside = group.sum(outside + rest)
        if matrix.penalty is not None:
            # All rows are sorted, since a heavy penalty that came last would cost the data digits.
            R, cap = self._penalised(R), outside.new_zeros(())
        if R.shape[-2] > n:
            self._top = Householder(R, cap)
            C, rest = self._top.split(at_least_square(C, R.shape[-2]))
            R, outside = self._top.R, outside + rest
        self.R, self.C, self.outside = R, C, outside

    def _penalised(self, rows: Tensor) -> Tensor:
        assert self._matrix.penalty is not None
        return with_penalty(rows, self._matrix.penalty * self._matrix.scale, is_tall=True)

    def _panels(self, Y: Tensor) -> Iterator[tuple[Householder, Tensor, Tensor | None]]:
        n = self._matrix.columns
        for X, y, root in self._matrix.weighted(Y, self._height, self._dtype):
            X, cap = at_least_square(X, n), self._cap
            if self._capped and cap is not None:
                X, cap = cap_rows(X, cap), None
            yield Householder(X, cap, explicit=Y.shape[-1] > n), y, root

    def _split(
        self, qr: Householder, y: Tensor, root: Tensor | None, measures: bool
    ) -> tuple[Tensor, Tensor]:
        """Return a panel's `C` and `outside`. The targets are widened a block at a time."""
        n, k = self._matrix.columns, y.shape[-1]
        C, outside = qr.R.new_empty(*y.shape[:-2], n, k), qr.R.real.new_empty(*y.shape[:-2], k)
        width = k if y.dim() > 2 else 2 * self._matrix.panel_height(len(y))
        for block in products.slices(k, max(_LEAST_TARGETS, width)):
            B = y[..., block].to(self._dtype)
            B = at_least_square(B if root is None else root * B, n)
            part, rest = qr.split(B) if measures else (qr.reduce(B), outside[..., block].zero_())
            if block.stop - block.start == k:
                return part, rest
            C[..., block], outside[..., block] = part, rest
        return C, outside

    def rows(self, on_pass: Callable[[], None]) -> Rows:
        """Return the matrix that was factorised, to be read again."""
        matrix = self._matrix

        def panels() -> Iterator[Tensor]:
            on_pass()
            height = matrix.panel_height(matrix.columns)
            yield from (X for X, _, _ in matrix.weighted(matrix.no_targets, height, self._dtype))
            if matrix.penalty is not None and not matrix.group.rank:
                yield self._penalised(self.R[..., :0, :])

        # Panels and their stack are summed apart, so the roundings add up over no more than these.
        longest = min(matrix.rows, 2 * self._height)
        return Rows(panels, longest, matrix.group.sum, matrix.group.agree)

    @property
    def keeps_reflectors(self) -> bool:
        """Return whether Q is at hand, as it is for a single panel."""
        return self._only is not None

    def reduce(self, Y: Tensor) -> Tensor:
        """Return `Qᴴ Y` for other targets. It needs `keeps_reflectors`, and no weights."""
        assert self._only is not None
        C = self._only.reduce(Y.to(self.R.device).to(self._dtype))
        return C if self._top is None else self._top.reduce(at_least_square(C, 2 * C.shape[-2]))

    def expand(self, W: Tensor) -> Tensor:
        """Return X's rows of `Q W`, in working precision. Several panels take a second pass."""
        matrix, n = self._matrix, self._matrix.columns
        W = send(W, self.R.device, self._dtype)
        W = W if self._top is None else self._top.expand(W)
        out = matrix.no_targets.new_empty(*W.shape[:-2], matrix.own_rows, W.shape[-1])
        none = matrix.no_targets
        panels = self._panels(none) if self._only is None else [(self._only, none, None)]
        start = 0
        for rows, (qr, y, _) in zip(products.slices(W.shape[-2], n), panels):
            height = y.shape[-2]
            width = W.shape[-1] if W.dim() > 2 else 2 * matrix.panel_height(height)
            for block in products.slices(W.shape[-1], max(_LEAST_TARGETS, width)):
                part = qr.expand(W[..., rows, block])[..., :height, :]
                put(out[..., start : start + height, block], part)
            start += height
        return out
