"""The centred table, as selection sees it: norms, dots with the targets, rows of the Gram matrix.

All of it is taken in float64 after centring, so no choice depends on a column's units or offset.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._core.stream import Stream
from .._numerics import products
from .._numerics.centring import centre_, typical_places, typical_row
from .._numerics.scaling import largest, unit_scales
from .._support.devices import abs2, column_norms, double_device, epsilon, to_double, working
from .._support.errors import NonFiniteError

# A pass is bound by memory up to about this many candidates, so they cost little more.
_CANDIDATES = 24
_TILE_ELEMENTS, _TILE_COLUMNS = 1 << 19, 1 << 12
_FUSED_ELEMENTS = 1 << 20
# Centring after the sums loses the square of this ratio of a column's offset to its spread.
_LARGEST_OFFSET = 10


class Chosen(NamedTuple):
    """A finished selection, in float64 and in the units of X and Y."""

    indices: Tensor
    coef: Tensor
    intercept: Tensor
    errors: list[float]


class Table:
    """Values are scaled by `x_scale` and `y_scale`.

    `rows` picks some rows without copying X. `weights` are for all rows, in float64 and at most 1.
    The first pass fetches the Gram rows of `likely`. `single_columns` is as in `RankRule`.
    """

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        centre: bool,
        rows: Tensor | None = None,
        weights: Tensor | None = None,
        likely: Sequence[int] = (),
        single_columns: tuple[bool, ...] | None = None,
    ) -> None:
        self._X = X
        self._rows = rows
        self.centre = centre
        self.device = double_device(X.device)
        self.m = len(X) if rows is None else len(rows)
        self.n = X.shape[1]
        self.dtype = working(X.dtype) if X.is_floating_point() else torch.float64

        if weights is not None and rows is not None:
            weights = weights[rows.to(weights.device)]
        self._root = None if weights is None else weights.sqrt()[:, None]
        y_eps = epsilon(Y.dtype if Y.is_floating_point() else torch.float64)
        Y = to_double(Y if rows is None else Y[rows])
        self.y_scale = unit_scales(largest(Y, (0, 1)))
        self.ones = ones = torch.ones_like(Y[:, :1]) if self._root is None else self._root
        total, Y = ones.square().sum(), Y * self.y_scale
        self.y_noise = y_eps * column_norms(ones * Y)
        places = typical_places(self.m, weights)
        self.y_mean = torch.add(*centre_(Y, weights)) if centre else torch.zeros_like(Y[0])
        self.Y = Y = Y.mul_(ones)
        self.y_squares = abs2(Y).sum(0)

        self.x_scale = self._extreme_scales() if X.dtype == torch.float64 else None
        self.x_mean: Tensor | None = None
        self._is_fused = rows is None and weights is None and X.dtype == torch.float32
        # The kernel also multiplies the targets by each other.
        self._is_fused &= not X.is_neg() and Y.shape[1] <= self.n
        self._is_fused &= _kernels.preferred("auto", X.device, X.dtype) == "native"
        if centre:  # near enough to the means that the correction below cancels nothing
            rows_there = places.to(X.device) if isinstance(places, Tensor) else places
            sample = self._read(rows_there, slice(None), weighted=False)
            self.x_mean = typical_row(sample)
            spread = (sample - self.x_mean).abs().amax(0)
            self._is_fused &= bool((self.x_mean.abs() <= _LARGEST_OFFSET * spread).all())
        k, raw = Y.shape[1], Y.new_zeros(self.n)
        sums = self.dots(torch.cat([Y, ones], 1), list(likely), raw)
        if not (sums.sum() + raw.sum() + self.y_squares.sum()).isfinite():
            raise NonFiniteError
        self.cross = sums[:k].T.contiguous()
        self.squares = raw
        gram = sums[k + 1 :]
        if self.x_mean is not None:
            shift = sums[k] / total
            self.x_mean = self.x_mean + shift
            self.squares = (raw - total * shift.square()).clamp(min=0)
            gram = gram - total * shift[list(likely), None] * shift
            raw = self.squares + total * self.x_mean.square()
        self._gram = dict(zip(likely, gram))
        eps = raw.new_full((self.n,), epsilon(self.dtype))
        if single_columns is not None:
            eps.masked_fill_(raw.new_tensor(single_columns) > 0, epsilon(torch.float32))
        # Rounding goes by the size of the values, so a column's offset counts. But the last bits of
        # a counter are exact, and then only the least noise is there.
        self.noise, self.least_noise = eps * raw.sqrt(), eps * self.squares.sqrt()

    def _extreme_scales(self) -> Tensor | None:
        """Only float64 can be too large or too small to square in float64."""
        spans = products.slices(self.m, max(1, _TILE_ELEMENTS // self.n))
        parts = (self._X[span if self._rows is None else self._rows[span]] for span in spans)
        scales = unit_scales(functools.reduce(torch.maximum, (largest(t, 0) for t in parts)))
        return scales if (scales.log2().abs() > 100).any() else None

    def columns(self, indices: list[int]) -> Tensor:
        return self._read(slice(None), torch.tensor(indices, dtype=torch.long, device=self.device))

    def combination(self, indices: list[int], coef: Tensor) -> Tensor:
        """`X_indices coef`."""
        index = torch.tensor(indices, dtype=torch.long, device=self.device)
        spans = products.slices(self.m, max(1024, _TILE_ELEMENTS // max(1, len(indices))))
        return torch.cat([self._read(rows, index) @ coef for rows in spans])

    def _read(
        self,
        rows: slice | Tensor,
        columns: slice | Tensor,
        out: Tensor | None = None,
        weighted: bool = True,
    ) -> Tensor:
        """Scaled, centred and weighted values, in a tensor that the caller may overwrite."""
        X = self._X
        picked = rows if self._rows is None else self._rows[rows]
        index = columns.to(X.device) if isinstance(columns, Tensor) else columns
        both = isinstance(picked, Tensor) and isinstance(index, Tensor)
        part = (X[picked[:, None], index] if both else X[picked, index]).to(self.device)  # type: ignore[index]
        if out is None:
            tile = part.to(torch.float64, copy=True)
        elif part.stride(0) < part.stride(1):
            tile = out[: part.numel()].view(part.shape[::-1]).T.copy_(part)
        else:
            tile = out[: part.numel()].view(part.shape).copy_(part)
        if self.x_scale is not None:
            tile *= self.x_scale[columns]
        if self.x_mean is not None:
            tile -= self.x_mean[columns]
        return tile if self._root is None or not weighted else tile.mul_(self._root[rows])

    def _tiles(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """One pass. Each tile is valid until the next."""
        elements = _TILE_ELEMENTS * (1 if self.device.type == "cpu" else 64)
        by_columns = self._X.stride(0) < self._X.stride(1)
        width = min(self.n, _TILE_COLUMNS // 16 if by_columns else _TILE_COLUMNS)
        height = min(self.m, elements // width)
        buffer = self.Y.new_empty(height * width)
        for rows in products.slices(self.m, height):
            for columns in products.slices(self.n, width):
                yield rows, columns, self._read(rows, columns, buffer)

    def dots(self, V: Tensor, wanted: list[int], squares: Tensor | None = None) -> Tensor:
        """`[V X_wanted]ᵀ X` in one pass, which can also add up the columns' `squares`."""
        index = torch.tensor(wanted, dtype=torch.long, device=self.device)
        if self._is_fused:
            return self._fused_dots(V, index, squares)
        total = V.new_zeros(V.shape[1] + len(wanted), self.n)
        for rows, columns, tile in self._tiles():
            if columns.start == 0:
                whole = tile.shape[1] == self.n
                picked = tile.index_select(1, index) if whole else self._read(rows, index)
                left = torch.cat([V[rows], picked], 1).T
            total[:, columns].addmm_(left, tile)
            if squares is not None:
                squares[columns] += tile.square_().sum(0)
        return total

    def _fused_dots(self, V: Tensor, index: Tensor, squares: Tensor | None) -> Tensor:
        """The same by the Gram kernel, with X as its targets. X is centred after the sums."""
        kernels = _kernels.choose("auto", self.device, self.dtype, self._X.numel())
        width = 1 + V.shape[1] + len(index)
        total = V.new_zeros(width + 1, width + self.n)
        for rows in products.slices(self.m, max(1024, _FUSED_ELEMENTS // width)):
            left = V.new_ones(rows.stop - rows.start, width)
            left[:, 1 : 1 + V.shape[1]] = V[rows]
            picked = left[:, 1 + V.shape[1] :].copy_(self._X[rows].index_select(1, index))
            if self.x_mean is not None:
                picked -= self.x_mean[index]
            total += kernels.gram(left, self._X[rows], None, True)
        dots, sums, raw = total[1:width, width:], total[0, width:], total[width, width:]
        if self.x_mean is not None:
            dots = dots - total[1:width, :1] * self.x_mean
            raw = raw - self.x_mean * (2 * sums - self.m * self.x_mean)
        if squares is not None:
            squares += raw
        return dots

    def gram_row(self, j: int, likely: Callable[[int], list[int]] | None = None) -> Tensor:
        """Column j's dots with every column. A pass for it also fetches the `likely` next ones."""
        if j not in self._gram:
            others = likely(min(self.n, 2 * _CANDIDATES)) if likely else []
            wanted = [j, *(i for i in others if i != j and i not in self._gram)][:_CANDIDATES]
            total = self.dots(self.Y[:, :0], wanted)
            self._gram.update(zip(wanted, (row.clone() for row in total)))
        return self._gram[j]

    def forget(self, needed: list[int]) -> None:
        """Drop the oldest wrong guesses, so that the rows never add up to n x n."""
        spare = [j for j in self._gram if j not in set(needed)]
        for j in spare[: -4 * _CANDIDATES]:
            del self._gram[j]

    def exact_fit(self, indices: list[int]) -> Tensor:
        """Return the scaled coefficients of independent columns, at the data's full precision."""
        index = torch.tensor(indices, device=self.device)
        stream = Stream(len(indices), torch.float64, self.centre)
        for rows in products.slices(self.m, max(1024, _TILE_ELEMENTS // len(indices))):
            ones = self.ones[rows]
            joint = torch.cat([self._read(rows, index, weighted=False), self.Y[rows] / ones], 1)
            stream = stream.add(joint, None if self._root is None else ones[:, 0].square())
        reduced, x_scale, y_scale = stream.whole().reduced()
        return reduced.solve_independent() * x_scale / y_scale

    def in_units(self, indices: list[int], coef: Tensor) -> tuple[Tensor, Tensor]:
        """The caller's coefficients and intercept, from those of the scaled, centred problem."""
        index = torch.tensor(indices, dtype=torch.long, device=self.device)
        intercept = self.y_mean if self.x_mean is None else self.y_mean - self.x_mean[index] @ coef
        coef = coef if self.x_scale is None else coef * self.x_scale[index, None]
        return coef / self.y_scale, intercept / self.y_scale
