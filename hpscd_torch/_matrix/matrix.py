"""The passes that the solvers may ask of a matrix, wherever its rows are."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._kernels import Kernels, plain
from .._numerics import products
from .._numerics.factor import householder
from .._numerics.scaling import largest, unit_scale
from .._support.devices import (
    abs2,
    double,
    double_device,
    matmul_dtype,
    send,
    to_double,
    widest,
    working,
)
from .._support.errors import NonFiniteError
from .._support.randomness import private_rng
from . import streaming
from .group import ALONE, Group

_SAMPLE_ROWS = 256
# Rows of a Gram panel: enough for BLAS to run at full speed, few enough for a float32 sum.
_GRAM_ROWS = 2048
# Blocks of rows that a sketch sums before it moves them to a second accumulator.
_SKETCH_FLUSH = 32


class Matrix:
    """`scale * data`, computed on in `dtype` on `device`, with optional row weights.

    Results are summed over the group's ranks, in double precision on `self.double_device`. A right-hand
    side Y has this rank's rows, and may live with the data or on the device.
    """

    def __init__(
        self,
        data: Tensor,
        dtype: torch.dtype,
        kernels: Kernels,
        *,
        weights: Tensor | None = None,
        device: torch.device | None = None,
        mapped: bool = False,
        group: Group = ALONE,
        rows: int | None = None,
    ) -> None:
        self.data, self.dtype, self.kernels, self.weights = data, dtype, kernels, weights
        self.group, self.scale = group, 1.0
        self.rows, self.columns = len(data) if rows is None else rows, data.shape[1]
        self._staged = device is not None
        self.streamed = self._staged or mapped
        self.device = device or data.device
        self.double_device = double_device(self.device)

    def panels(
        self, order: Tensor | None = None, multiple: int = 1
    ) -> Iterator[tuple[slice, Tensor]]:
        """Row ranges, of `order` if given, each with its rows ready for the kernels."""
        data = self.data
        height = streaming.PANEL_BYTES // (self.columns * max(data.itemsize, self.dtype.itemsize))
        height = multiple * max(1, height // multiple)
        spans = list(products.slices(len(data), max(1, len(data)) if self.is_whole else height))
        parts: Iterator[Tensor] = (data[s if order is None else order[s]] for s in spans)
        if working(data.dtype) != self.dtype:
            parts = (part.to(self.dtype) for part in parts)
        if self._staged:
            parts = streaming.stream(parts, self.device, min(height, len(data)) * self.columns)
        for part, span in zip(parts, spans):
            yield span, part.resolve_neg() if self.scale == 1 else part.to(self.dtype) * self.scale

    @property
    def is_whole(self) -> bool:
        """Whether the kernels can take the data in one piece, as it is."""
        ready = working(self.data.dtype) == self.dtype and self.scale == 1
        return ready and not self.streamed and not self.data.is_neg()

    def _beside(self, Y: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        for rows, X in self.panels():
            w = self.weights
            yield (
                X,
                send(Y[rows], self.device, self.dtype),
                None if w is None else send(w[rows], self.device, w.dtype),
            )

    def _weighted(self, Y: Tensor, height: int, dtype: torch.dtype) -> Iterator[list[Tensor]]:
        """`√W X` and `√W Y` by `height` rows; on the host if the device has no such dtype."""
        for X, Y_panel, w in self._beside(Y):
            for rows in products.slices(len(X), height):
                parts = [X[rows], Y_panel[rows]] + ([] if w is None else [w[rows]])
                if dtype == double(dtype):
                    parts = [to_double(part) for part in parts]
                yield [
                    t.to(dtype) if w is None else t.to(dtype) * parts[2].sqrt()[:, None]
                    for t in parts[:2]
                ]

    def fused_pass(
        self, P: Tensor, Y: Tensor, write_back: bool = False, statistics: bool = False
    ) -> Tensor:
        """See `Kernels.fused_pass`. With `write_back`, Y must be on the device."""
        P = send(P, self.device, self.dtype)
        parts = (
            self.kernels.fused_pass(X, P, y, w, write_back, statistics)
            for X, y, w in self._beside(Y)
        )
        if self.is_whole and len(self.data):
            return self.group.sum(to_double(next(parts)).contiguous())
        shape = (self.columns + 1, P.shape[1] + 2 * statistics)
        total = products.Total(P.new_zeros(shape, dtype=widest(self.dtype, self.device)))
        for part in parts:
            total.add(part)
        return self.group.sum(to_double(total.value))

    def estimate_survey(self) -> Tensor:
        """The two columns that a survey adds, guessed from a few rows."""
        m = len(self.data)
        rows = slice(_SAMPLE_ROWS) if self.streamed else slice(0, m, max(1, m // _SAMPLE_ROWS))
        X = (
            send(self.data[rows], self.double_device, self.dtype)
            if self._staged
            else self.data[rows]
        )
        X = to_double(X.to(self.dtype)) * self.scale
        X = torch.cat([X, X.new_ones(len(X), 1)], 1)
        w = X.real.new_full((len(X),), m / max(1, len(X)))
        if self.weights is not None:
            w = w * to_double(self.weights[rows]).to(self.double_device)
        return self.group.sum(torch.stack([w.to(X.dtype) @ X.conj(), w @ abs2(X)], 1))

    def rescale(self, at_least: float = 0.0) -> None:
        """Set `scale` to bring the largest entry, or `at_least`, near 1. One pass."""
        self.scale = 1.0
        size = torch.zeros((), dtype=self.dtype.to_real(), device=self.device)
        for _, X in self.panels():
            size = torch.maximum(size, largest(X, (0, 1)))
        top = float(self.group.gather(size).max())
        if not math.isfinite(top):
            raise NonFiniteError
        self.scale = unit_scale(max(top, at_least), self.dtype)

    def gram(self, Y: Tensor, precise: bool) -> tuple[Tensor, Tensor]:
        """`Xᴴ W X` and `Xᴴ W Y`; with `precise`, from products in double precision."""
        dtype = double(self.dtype) if precise else matmul_dtype(self.dtype, self.device)
        device, n = self.double_device if dtype == double(dtype) else self.device, self.columns
        total = torch.zeros(n, n + Y.shape[1], dtype=widest(dtype, device), device=device)
        height = max(_GRAM_ROWS, products.panel_rows(total[:, :n]) // 4)
        for X, Y_panel in self._weighted(Y, height, dtype):
            total[:, :n] += products.self_product(X)
            total[:, n:] += products.long_product(Y_panel.mH, X).mH
        total = self.group.sum(to_double(total))
        return products.hermitian(total[:, :n]), total[:, n:].clone()

    def precise_product(self, Z: Tensor, out: Tensor) -> None:
        """`out = X Z`, from products in double precision."""
        for span, X in self.panels():
            for rows in products.slices(len(X), products.panel_rows(X) // 4):
                out[span][rows] = send((Z.mT @ to_double(X[rows]).mT).mT, out.device, out.dtype)

    def householder(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """R of `√W X = Q R`, and `Qᴴ √W Y`."""
        n, dtype = self.columns, double(self.dtype)
        empty = torch.zeros(n, n + Y.shape[1], dtype=dtype, device=self.double_device)
        # Merged like a binary counter, so rounding grows with the logarithm of the row count.
        levels: list[tuple[int, Tensor]] = []
        for X, Y_panel in self._weighted(Y, max(4 * n, products.panel_rows(empty) // 8), dtype):
            depth, top = 0, torch.cat(householder(X, Y_panel), 1)
            while levels and levels[-1][0] == depth:
                depth, top = depth + 1, _merge([levels.pop()[1], top], n)
            levels.append((depth, top))
        mine = _merge([top for _, top in levels] or [empty], n)
        whole = _merge(list(self.group.gather(mine)), n)
        return whole[:, :n], whole[:, n:]

    def sketch(self, Y: Tensor, height: int) -> tuple["Matrix", Tensor]:
        """Compress this rank's rows of `√W X` and `√W Y` to at most `height`, nearly isometrically.

        Each block of rows is added in with random signs at a random offset. That is a sparse
        sketch whose reads and writes are all sequential, and which needs no atomic operation.
        """
        rng = private_rng(3, self.group.rank)
        height = max(1, min(height, len(self.data)))
        shape, flip = (height, self.columns), self.data.stride(0) < self.data.stride(1)
        S = torch.zeros(shape[::-1] if flip else shape, dtype=self.dtype, device=self.device)
        sums = [S.mT if flip else S, S.new_zeros(height, Y.shape[1])]
        flushed: list[Tensor] = []
        pending, shift = 0, 0
        for X, Y_panel, w in self._beside(Y):
            for rows in products.slices(len(X), height):
                count = rows.stop - rows.start
                signs = torch.from_numpy(2 * rng.integers(2, size=count, dtype="i1") - 1)
                signs = send(signs, self.device, self.dtype.to_real())
                signs = signs if w is None else signs * w[rows].sqrt()
                for total, part in zip(sums, (X, Y_panel)):
                    plain.add_to_sketch(total, part[rows], signs, shift)
                # Short panels continue where the last one ended, so that every row is filled.
                full = pending // height < (pending + count) // height
                shift = int(rng.integers(height)) if full else (shift + count) % height
                pending += count
                if pending >= _SKETCH_FLUSH * height:
                    flushed = [f.add_(t) for f, t in zip(flushed, sums)] or [
                        t.clone() for t in sums
                    ]
                    sums, pending = [t.zero_() for t in sums], 0
        for total, earlier in zip(sums, flushed):
            total += earlier
        return Matrix(sums[0], self.dtype, plain, group=self.group), sums[1]


def _merge(triangles: list[Tensor], n: int) -> Tensor:
    if len(triangles) == 1:
        return triangles[0]
    stacked = torch.cat(triangles)
    return torch.cat(householder(stacked[:, :n], stacked[:, n:]), 1)
