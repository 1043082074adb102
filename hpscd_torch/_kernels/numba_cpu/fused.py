"""The default solver's pass, `Xᵀ W (Y - X P)`, in one read of X."""

import numpy as np
import torch
from torch import Tensor

from .lines import Ahead, combine, copy, dots
from .runtime import Array, buffer, chunks, flat, kernel, padded, run_on_threads
from .simd import add_line_sums, lanes, least, load_lines, store, zeros

# Rows summed in working precision before the sum moves into float64.
_FLUSH_ROWS = 64
# A row-major tile stays in the first-level cache and a column-major one in the second.
_ROW_TILE_BYTES = 1 << 16
_COLUMN_TILE_BYTES = 1 << 18
# Memory is slow to deliver shorter runs of a column, which costs more than missing the cache.
_SHORTEST_RUN_BYTES, _LONG_RUN_BYTES = 1 << 11, 1 << 12
# Shorter rows waste most of a register, so their tiles are transposed first.
_SHORTEST_ROW = 8


@kernel
def _pass(
    X: Array, row_step: int, column_step: int, n: int, by_rows: bool, spare: Array,
    Y: Array, y_step: int, y_next: int, k: int, write_back: bool, weights: Array,
    P: Array, K: int, vectors: int, E: Array, G: Array, sums: Array,
    start: int, stop: int, height: int, first: Ahead, second: Ahead,
) -> None:  # fmt: skip
    """Add rows `start:stop` to `sums`.

    P (negated), G and `sums` hold a vector every `width` elements, and E one every `height`.
    Vectors beyond K are the statistics'.
    """
    width = len(G) // vectors
    for top in range(start, stop, height):
        rows = least(height, stop - top)
        source = X
        tile = (top * row_step, rows, n, row_step) if by_rows else (top, n, rows, column_step)
        if len(spare):
            for j in range(n):
                at = top * row_step + j * column_step
                copy(X, at, row_step, spare, j * height, 1, rows)
            source, tile = spare, (0, n, rows, height)

        for i in range(len(E)):
            E[i] = i >= K * height
        for c in range(k):
            copy(Y, top * y_step + c * y_next, y_step, E, c * height, 1, rows)
        for c in range(0, K, 2):
            if by_rows:
                dots(source, tile, P, c * width, width, E, c * height, height, c >= K, first)
            else:
                combine(source, tile, P, c * width, width, E, c * height, height, c >= K, first)
        for c in range(k * write_back):
            copy(E, c * height, 1, Y, top * y_step + c * y_next, y_step, rows)

        for c in range(vectors):
            energy = zeros(E, (0,))
            for i in range(0, height, lanes(E)):
                e = weighted = load_lines(E, (c * height,), i, rows)
                if len(weights):
                    weighted = e * load_lines(weights, (top,), i, rows)
                store(E, c * height + i, weighted)
                energy = energy + e * weighted
            add_line_sums(G, (c + 1) * width - 1, energy)

        for c in range(0, vectors, 2):
            if by_rows:
                combine(source, tile, E, c * height, height, G, c * width, width, c >= K, second)
            else:
                dots(source, tile, E, c * height, height, G, c * width, width, c >= K, second)

        if (top - start + height) % _FLUSH_ROWS < height or top + height >= stop:
            for i in range(len(G)):
                # What the sum loses stays in G, since float64 data has no wider type to move to.
                total = sums[i] + G[i]
                G[i] -= total - sums[i]
                sums[i] = total


def _tiling(X: Tensor, by_rows: bool, repack: bool) -> tuple[int, Ahead, Ahead]:
    """Rows of a tile, and what its two readings prefetch.

    The second reading is from cache. To keep memory busy then too, each fetches half a later tile.
    """
    n, size, (row_step, column_step) = X.shape[1], X.itemsize, X.stride()
    if by_rows or repack:
        height = min(padded(max(1, _ROW_TILE_BYTES // (n * size))), _FLUSH_ROWS)
        if repack:
            return height, (0, 0), (0, 0)
        return height, (2 * height * row_step, 2), (5 * height // 2 * row_step, 2)
    if n * _SHORTEST_RUN_BYTES > _COLUMN_TILE_BYTES:
        return _LONG_RUN_BYTES // size, (8 * column_step, 4), (8 * column_step, 4)
    height = _SHORTEST_RUN_BYTES // size
    return height, (height, 2), (height + n // 2 * column_step, 2)


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    (m, n), K = X.shape, P.shape[1]
    row_step, column_step = X.stride()
    by_rows = column_step == 1 and n >= _SHORTEST_ROW
    repack = not by_rows and row_step != 1
    height, first, second = _tiling(X, by_rows, repack)

    x, y, p = flat(X), flat(Y), P.numpy()
    w = y[:0] if weights is None else flat(weights.contiguous())
    paired, width = K + K % 2, padded(n) + 16  # the last slot sums the squared residual
    vectors = paired + 2 * statistics
    points = buffer(paired * width, p.dtype)
    points.reshape(paired, width)[:K, :n] = -p.T
    spans = chunks(m, n * P.itemsize // 4, height)
    sums = np.zeros((len(spans), vectors * width))
    y_steps, k = Y.stride(), Y.shape[1]

    def task(index: int) -> None:
        spare = buffer(n * height, x.dtype) if repack else x[:0]
        scratch = buffer(vectors * (height + width), p.dtype)
        E, G = scratch[: vectors * height], scratch[vectors * height :]
        _pass(
            x, row_step, column_step, n, by_rows, spare, y, *y_steps, k, write_back, w,
            points, paired, vectors, E, G, sums[index], *spans[index], height, first, second,
        )  # fmt: skip

    run_on_threads(task, len(spans))
    with np.errstate(all="ignore"):  # the caller reports NaN and Inf
        total = sums.sum(0, np.longdouble if p.itemsize == 8 else None).astype(np.float64)
    total = total.reshape(vectors, width)
    total[: paired + statistics, n] = total[: paired + statistics, -1]
    total[paired + statistics :, n] = 0
    return torch.from_numpy(total[[*range(K), *range(paired, vectors)], : n + 1].T)
