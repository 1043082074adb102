"""The paper's sweeps: column by column if the residual fits the cache, else by row chunks."""

import numpy as np
import torch
from torch import Tensor

from .. import plain
from .buffers import Array, buffer, chunks, flat, padded
from .native import launch
from .threads import worker_count

_SHORT_ROWS = plain.SHORT_SWEEP_ROWS
# Algorithm 1 on long columns takes this many steps in one triangular solve: a cache line's worth.
_GROUP = 16
_TILE_ELEMENTS = 1 << 13


def _long_sweep(
    X: Tensor, E: Array, order: Array, inverse: Array, block: int, steps: Array
) -> None:
    x = flat(X)
    strides = X.stride()
    K = len(E)
    gram = block == 1
    size = _GROUP if gram else block
    # An odd number of cache lines, or a tile's columns would all compete for one cache set.
    width = padded(size)
    height = min(512, padded(max(1, _TILE_ELEMENTS // size))) | 16
    tasks, chunk = chunks(len(X), size, height)
    workers = worker_count(tasks)
    factors = buffer(K + 1, width, E.dtype)
    scratch = [buffer(workers, n, E.dtype) for n in (size * height, 2 * height, 2 * width)]

    def advance(done: Array, da: Array, J: Array) -> tuple[Array, Array]:
        factors[:] = 0
        factors[:K, : len(done)] = da
        sums = np.zeros((tasks, (K + gram * size + 1) * width))
        curvature = np.zeros((tasks, K))
        launch(
            "sweep.update_then_dot", tasks, workers,
            x, *strides, E, done, factors.ravel(), J, gram, *scratch, sums, curvature,
            chunk, height,
        )  # fmt: skip
        return sums.sum(0).reshape(-1, width)[:, : len(J)], curvature.sum(0)

    done = order[:0]
    da = np.zeros((K, 0))
    gain = np.zeros(K)
    for first in range(0, len(order) + size, size):
        J = order[first : first + size]
        sums, curvature = advance(done, da, J)
        rose = curvature > 2 * gain
        if not gram and rose.any():  # the safeguard: take back what goes beyond the line search
            length = np.where(rose, gain / np.where(rose, curvature, 1), 1)[:, None]
            sums, _ = advance(done, (length - 1) * da, J)
            da = length * da
        steps[:, done] = da
        done, da = J, sums[:K] * inverse[J]
        for j in range(len(J) if gram else 0):  # each step as it would be after the earlier ones
            da[:, j] -= inverse[J[j]] * (da[:, :j] @ sums[K + j, :j])
        gain = (da * sums[:K]).sum(1)


def sweep(
    X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
) -> Tensor:
    m, n = X.shape
    e = E.mT.numpy()
    inverse = inverse_squares.contiguous().numpy()
    columns = np.arange(n) if order is None else order.contiguous().numpy()
    steps = np.zeros((len(e), n), e.dtype)
    if m > _SHORT_ROWS:
        _long_sweep(X, e, columns, inverse, block, steps)
    else:
        operands = (flat(X), *X.stride(), columns, inverse, block, e, steps)
        launch("sweep.short_sweep", 1, 1, *operands, *buffer(2, m, e.dtype))
    return torch.from_numpy(steps.T)
