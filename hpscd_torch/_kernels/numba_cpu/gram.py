"""Launching the Gram kernels. `source/gram.py` describes tiles, groups and joint columns."""

import numpy as np
import torch
from torch import Tensor

from ..speeds import gram_kernel
from .buffers import LINE_BYTES, MOST_TASKS, Array, buffer, chunks, flat, padded, steps
from .native import launch
from .threads import worker_count

# A tile's two packs and its sums together fit the second-level cache.
_WIDEST_TILE, _WIDEST_SINGLE_TILE = 200, 288
# Rows that are packed at a time. Three strips of the dense kernel then fit the first-level cache.
_DEPTH, _SPARSE_DEPTH, _NARROW_DEPTH = 128, 16, 256
# Up to this many targets share X's last strip. More start one of their own, and pack faster.
_SHARING_TARGETS = 7
# The groups' partial sums may take this share of the memory of X and Y, or this much.
_SUMS_SHARE, _SUMS_BYTES = 0.085, 3 << 20


def gram(X: Tensor, Y: Tensor, weights: Tensor | None, precise: bool) -> Tensor:
    (m, n), k = X.shape, Y.shape[1]
    working = np.dtype("f8" if torch.float64 in (X.dtype, Y.dtype) else "f4")
    kind = gram_kernel(X, Y, precise)
    offset = n if k <= _SHARING_TARGETS or kind == "narrow" else padded(n)
    w = np.empty(0) if weights is None else weights.double().contiguous().numpy()
    operands = (flat(X), (n, *steps(X), 0), flat(Y), (k, *steps(Y), offset), w)
    budget = max(_SUMS_BYTES, _SUMS_SHARE * (X.numel() + Y.numel()) * working.itemsize)
    dtype = np.dtype("f8") if precise else working
    if kind == "narrow":
        tiles, side, sums = _narrow(operands, m, n, n + k)
    elif kind == "sparse":
        tiles, side, sums = _sparse(operands, m, n, offset + k, working, budget)
    else:
        tiles, side, sums = _dense(operands, m, n, offset + k, dtype, budget)
    total = torch.zeros(n + 1, n + k, dtype=torch.float64, device="cpu")
    # Threads only repay their start on large sums.
    workers = worker_count(sums.size >> 17)
    launch(
        "gram.assemble", len(tiles) * side // 8, workers, sums, tiles, (side, offset), total.numpy()
    )
    return total


def _dense(
    operands: tuple, m: int, n: int, columns: int, dtype: np.dtype, budget: float
) -> tuple[Array, int, Array]:
    lanes, depth = LINE_BYTES // dtype.itemsize, _DEPTH
    across = 1 if columns <= _WIDEST_SINGLE_TILE else -(-columns // _WIDEST_TILE)
    side = padded(-(-columns // across), lanes)
    corners = [(up, left) for up in range(0, n, side) for left in range(up, columns, side)]
    tiles = np.array(corners, np.int64)
    size = (min(side, padded(n, 8)) + 1) * side
    most = min(int(budget / (8 * size * len(tiles))), -(-MOST_TASKS // len(tiles)))
    groups, chunk = chunks(m, columns, depth, max(most, 2 if len(tiles) == 1 else 1))
    tasks = groups * len(tiles)
    workers = worker_count(tasks)
    sums = buffer(tasks, size, "f8")
    packs = buffer(workers, 2 * side * (depth + 1), dtype)
    roots = buffer(workers, depth, dtype)
    roots[:] = 1
    scratch = (packs, roots, buffer(workers, padded(2 * side // lanes), "i4"))
    launch("gram.dense", tasks, workers, *operands, tiles, (m, chunk, depth, side), *scratch, sums)
    return tiles, side, sums


def _narrow(operands: tuple, m: int, n: int, columns: int) -> tuple[Array, int, Array]:
    side, depth = padded(columns, 8), _NARROW_DEPTH
    tasks, chunk = chunks(m, columns, depth)
    workers = worker_count(tasks)
    sums = buffer(tasks, (n + 1) * side, "f8")
    packs = buffer(workers, (columns + 1) * depth, "f8").reshape(workers, -1, depth)
    launch("gram.narrow", tasks, workers, *operands, (m, chunk, depth, side), packs, sums)
    return np.zeros((1, 2), np.int64), side, sums


def _sparse(
    operands: tuple, m: int, n: int, columns: int, dtype: np.dtype, budget: float
) -> tuple[Array, int, Array]:
    side, depth = padded(columns), _SPARSE_DEPTH
    size = (n + 1) * side
    tasks, chunk = chunks(m, columns, depth, max(2, int(budget / (8 * size))))
    workers = worker_count(tasks)
    sums = buffer(tasks, size, "f8")
    scratch = (
        buffer(workers, side * depth, dtype),
        np.ones(depth, dtype),
        buffer(workers, side + 16, "i4"),
        buffer(workers, side, "f8"),
    )
    launch("gram.sparse", tasks, workers, *operands, (m, chunk, depth, side), *scratch, sums)
    return np.zeros((1, 2), np.int64), side, sums
