"""The paper's sweeps: column by column if the residual fits the cache, else by row chunks."""

import numpy as np
import torch
from torch import Tensor

from .lines import combine, dots
from .runtime import (
    Array,
    buffer,
    chunks,
    flat,
    helper,
    kernel,
    padded,
    reordering_helper,
    run_on_threads,
)
from .simd import element, least, prefetch_lines

# Up to this many rows, handing a step to other threads costs more than the step.
_SHORT_ROWS = 1 << 14
# Algorithm 1 on long columns takes this many steps in one triangular solve: a cache line's worth.
_GROUP = 16
_TILE_ELEMENTS = 1 << 13


@helper
def _gather(
    X: Array,
    row_step: int,
    column_step: int,
    J: Array,
    top: int,
    rows: int,
    out: Array,
    height: int,
) -> None:
    """Columns J of rows `top:top + rows`, widened, one every `height` elements of `out`."""
    # Reads go in memory order, and fetch the same part of the next tile meanwhile.
    if row_step == 1:
        for j in range(len(J)):
            at = top + J[j] * column_step
            for i in range(0, rows, 64):
                prefetch_lines(X, at + rows + i, 16, 4)
            for i in range(rows):
                out[np.uint64(j * height + i)] = element(X, at + i)
    elif len(J):
        for i in range(rows):
            at = (top + i) * row_step
            prefetch_lines(X, at + 16 * row_step + J[0] * column_step, 16, 2)
            for j in range(len(J)):
                out[np.uint64(j * height + i)] = element(X, at + J[j] * column_step)


@reordering_helper
def _dot(u: Array, v: Array) -> float:
    total = 0.0
    for i in range(len(u)):
        total += np.float64(u[i]) * v[i]
    return total


@kernel
def _short_sweep(
    X: Array, row_step: int, column_step: int, order: Array, inverse_squares: Array, block: int,
    E: Array, steps: Array, X_j: Array, change: Array,
) -> None:  # fmt: skip
    """The paper's listings. `X_j` and `change` are scratch columns; `steps` receives each `da`."""
    m = len(X_j)
    if block == 1:  # Algorithm 1
        for at in range(len(order)):
            j = order[at]
            _gather(X, row_step, column_step, order[at : at + 1], 0, m, X_j, m)
            for c in range(len(E)):
                e = E[c]
                steps[c, j] = _dot(X_j, e) * inverse_squares[j]
                da = steps[c, j]
                for i in range(m):
                    e[i] -= X_j[i] * da
        return
    for first in range(0, len(order), block):  # Algorithm 2
        J = order[first : first + block]
        for c in range(len(E)):
            e, gain = E[c], 0.0
            for i in range(m):
                change[i] = 0
            for at in range(len(J)):
                _gather(X, row_step, column_step, J[at : at + 1], 0, m, X_j, m)
                dot = _dot(X_j, e)
                steps[c, J[at]] = dot * inverse_squares[J[at]]
                da = steps[c, J[at]]
                gain += da * dot
                for i in range(m):
                    change[i] += X_j[i] * da
            curvature = _dot(change, change)
            length = gain / curvature if curvature > 2 * gain else 1.0
            for i in range(m):
                e[i] -= length * change[i]
            for j in J:
                steps[c, j] *= length


@kernel
def _update_then_dot(
    X: Array, row_step: int, column_step: int, E: Array, done: Array, da: Array, J: Array,
    gram: bool, tile: Array, V: Array, G: Array, sums: Array, curvature: Array,
    start: int, stop: int, height: int,
) -> None:  # fmt: skip
    """On rows `start:stop`: `E -= X[:, done] da`, then the dots of columns J with E.

    With `gram`, their dots with each other follow. `da`, G and `sums` have padded rows.
    """
    K, width = len(E), len(G) // 2
    for top in range(start, stop, height):
        rows = least(height, stop - top)
        _gather(X, row_step, column_step, done, top, rows, tile, height)
        for c in range(0, K, 2):
            for i in range(2 * height):
                V[i] = 0
            combine(
                tile,
                (0, len(done), rows, height),
                da,
                c * width,
                width,
                V,
                0,
                height,
                c < 0,
                (c, c),
            )
            for pair in range(least(2, K - c)):
                change, e = V[pair * height : pair * height + rows], E[c + pair, top : top + rows]
                curvature[c + pair] += _dot(change, change)
                for i in range(rows):
                    e[i] -= change[i]

        _gather(X, row_step, column_step, J, top, rows, tile, height)
        vectors = K + gram * len(J)
        for c in range(0, vectors, 2):
            for pair in range(least(2, vectors - c)):
                v = c + pair
                source = E[v, top : top + rows] if v < K else tile[(v - K) * height :]
                for i in range(rows):
                    V[np.uint64(pair * height + i)] = source[i]
            for i in range(len(G)):
                G[i] = 0
            dots(tile, (0, len(J), rows, height), V, 0, height, G, 0, width, c < 0, (c, c))
            for i in range(len(G)):
                sums[np.uint64(c * width + i)] += G[i]


def _long_sweep(
    X: Tensor, E: Array, order: Array, inverse: Array, block: int, steps: Array
) -> None:
    x, strides, K, gram = flat(X), X.stride(), len(E), block == 1
    size = _GROUP if gram else block
    # An odd number of cache lines, or a tile's columns would all compete for one cache set.
    width, height = padded(size), min(512, padded(max(1, _TILE_ELEMENTS // size))) | 16
    spans = chunks(len(X), 4 * size, height)
    factors = buffer((K + 1) * width, E.dtype)

    def advance(done: Array, da: Array, J: Array) -> tuple[Array, Array]:
        factors[:] = 0
        factors.reshape(-1, width)[:K, : len(done)] = da
        sums = np.zeros((len(spans), (K + gram * size + 1) * width))
        curvature = np.zeros((len(spans), K))

        def task(i: int) -> None:
            scratch = (buffer(length, E.dtype) for length in (size * height, 2 * height, 2 * width))
            _update_then_dot(
                x, *strides, E, done, factors, J, gram, *scratch, sums[i], curvature[i],
                *spans[i], height,
            )  # fmt: skip

        run_on_threads(task, len(spans))
        return sums.sum(0).reshape(-1, width)[:, : len(J)], curvature.sum(0)

    done, da, gain = order[:0], np.zeros((K, 0)), np.zeros(K)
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
        for j in range(len(J) * gram):  # each step as it would be after the earlier ones
            da[:, j] -= inverse[J[j]] * (da[:, :j] @ sums[K + j, :j])
        gain = (da * sums[:K]).sum(1)


def sweep(
    X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
) -> Tensor:
    m, n = X.shape
    e, inverse = E.mT.numpy(), inverse_squares.contiguous().numpy()
    columns = np.arange(n) if order is None else order.numpy()
    steps = np.zeros((len(e), n), e.dtype)
    if m > _SHORT_ROWS:
        _long_sweep(X, e, columns, inverse, block, steps)
    else:
        scratch = (buffer(m, e.dtype) for _ in range(2))
        _short_sweep(flat(X), *X.stride(), columns, inverse, block, e, steps, *scratch)
    return torch.from_numpy(steps.T)
