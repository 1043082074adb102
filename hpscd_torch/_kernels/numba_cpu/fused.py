"""Launching the fused pass."""

import numpy as np
import torch
from torch import Tensor

from .. import plain, speeds
from .buffers import buffer, chunks, flat, padded, pairwise_sum, steps
from .native import launch
from .threads import worker_count

# With several pairs of vectors, a segment of a tile is reread from the first-level cache.
_SEGMENT_BYTES = 1 << 14
_HIGHEST_ROW_TILE = 64
_PACKED_COLUMNS = 144  # `SEGMENT` of `source/many.py`, which cannot be imported without Numba
# A task's partial sums are under a hundredth of its rows if it has this many for each vector.
_ROWS_PER_VECTOR = 200
# A row-major tile stays in the first-level cache and a column-major one in the second.
_ROW_TILE_BYTES = 1 << 16
_COLUMN_TILE_BYTES = 1 << 18
# Memory is slow to deliver shorter runs of a column, which costs more than missing the cache.
_SHORTEST_RUN_BYTES, _LONG_RUN_BYTES = 1 << 11, 1 << 12
# Shorter rows waste most of a register, so their tiles are transposed first.
_SHORTEST_ROW = 8


Ahead = tuple[int, int]  # see `source/lines.py`


def _tiling(X: Tensor, by_rows: bool, repack: bool, vectors: int) -> tuple[int, Ahead, Ahead]:
    """Rows of a tile, and what its two readings prefetch.

    The second reading is from cache. To keep memory busy then too, each fetches half a later tile.
    """
    n = X.shape[1]
    size = X.itemsize
    row_step, column_step = X.stride()
    if by_rows or repack:
        tile = _ROW_TILE_BYTES if vectors <= 2 else _SEGMENT_BYTES
        height = min(padded(max(1, tile // (n * size))), _HIGHEST_ROW_TILE)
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
    if speeds.takes_blocked_pass(n, K, P.itemsize) and not statistics:
        return _many_pass(X, P, Y, weights, write_back)
    if speeds.MOST_FUSED_VECTORS["numba"] < K:
        return plain.fused_pass(X, P, Y, weights, write_back, statistics)
    row_step, column_step = X.stride()
    by_rows = column_step == 1 and n >= _SHORTEST_ROW
    repack = not by_rows and row_step != 1
    height, first, second = _tiling(X, by_rows, repack, K)
    segment = padded(_SEGMENT_BYTES // (height * X.itemsize)) if by_rows and K > 2 else n

    x, y, p = flat(X), flat(Y), P.numpy()
    w = y[:0] if weights is None else flat(weights.contiguous())
    paired, width = K + K % 2, padded(n) + 16  # the last slot sums the squared residual
    vectors = paired + 2 * statistics
    points = buffer(paired, width, p.dtype)
    points[:K, :n] = -p.T
    tasks, chunk = chunks(m, n, height, most=m // (_ROWS_PER_VECTOR * vectors))
    workers = worker_count(tasks)
    sums = buffer(tasks, vectors * width, "f8")
    launch(
        "fused.fused_pass", tasks, workers,
        x, (m, n, row_step, column_step, by_rows), buffer(workers, repack * n * height, x.dtype),
        y, (*Y.stride(), Y.shape[1], write_back), w,
        points.ravel(), (paired, vectors),
        buffer(workers, vectors * height, p.dtype), buffer(workers, vectors * width, p.dtype), sums,
        (chunk, height, segment), first, second,
    )  # fmt: skip
    total = pairwise_sum(sums).reshape(vectors, width)
    total[: paired + statistics, n] = total[: paired + statistics, -1]
    total[paired + statistics :, n] = 0
    return torch.from_numpy(total[[*range(K), *range(paired, vectors)], : n + 1].T)


def _many_pass(X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool) -> Tensor:
    (m, n), K = X.shape, P.shape[1]
    side, width = padded(n) + 16, padded(K)  # the last slot sums the squared residual
    height = _HIGHEST_ROW_TILE
    points, y = buffer(n, width, "f4"), flat(Y)
    points[:, :K] = P.numpy()
    w = y[:0] if weights is None else flat(weights.contiguous())
    tasks, chunk = chunks(m, n, height, most=m // (_ROWS_PER_VECTOR * padded(K, 8) // 3))
    workers = worker_count(tasks)
    sums = buffer(tasks, padded(K, 8) * side, "f8")
    tiles = buffer(workers, height * padded(n, _PACKED_COLUMNS), "f4")
    launch(
        "many.many_pass", tasks, workers,
        flat(X), (n, *steps(X), 0), y, (*Y.stride(), Y.shape[1], write_back), w, points.ravel(),
        (m, chunk, height, side, K), tiles, np.ones(height, "f4"),
        buffer(workers, height * width, "f8"), buffer(workers, height * width, "f4"), sums,
    )  # fmt: skip
    total = pairwise_sum(sums).reshape(-1, side)[:K]
    total[:, n] = total[:, -1]
    return torch.from_numpy(total[:, : n + 1].T.copy())
