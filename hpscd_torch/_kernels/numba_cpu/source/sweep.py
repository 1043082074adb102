"""The paper's sweeps. `reference.py`, among the routes, has them in plain torch."""

import numpy as np

from .compiler import Array, helper, kernel
from .lines import combine, dot, dots
from .simd import element, least, prefetch_lines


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


@kernel
def short_sweep(
    task: int, worker: int,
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
                steps[c, j] = dot(X_j, e) * inverse_squares[j]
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
                along = dot(X_j, e)
                steps[c, J[at]] = along * inverse_squares[J[at]]
                da = steps[c, J[at]]
                gain += da * along
                for i in range(m):
                    change[i] += X_j[i] * da
            curvature = dot(change, change)
            length = gain / curvature if curvature > 2 * gain else 1.0
            for i in range(m):
                e[i] -= length * change[i]
            for j in J:
                steps[c, j] *= length


@kernel
def update_then_dot(
    task: int, worker: int,
    X: Array, row_step: int, column_step: int, E: Array, done: Array, da: Array, J: Array,
    gram: bool, tiles: Array, Vs: Array, Gs: Array, all_sums: Array, curvatures: Array,
    chunk: int, height: int,
) -> None:  # fmt: skip
    """On one chunk of rows: `E -= X[:, done] da`, then the dots of columns J with E.

    With `gram`, their dots with each other follow. `da`, G and `sums` have padded rows.
    """
    tile = tiles[worker]
    V = Vs[worker]
    G = Gs[worker]
    sums = all_sums[task]
    curvature = curvatures[task]
    K, width = len(E), len(G) // 2
    # Not literals, for which Numba would compile the helpers once more. The tile is in cache, so
    # what is prefetched does not matter.
    no_squares, ahead = K < 0, (K, K)
    start = task * chunk
    stop = least((task + 1) * chunk, E.shape[1])
    for top in range(start, stop, height):
        rows = least(height, stop - top)
        _gather(X, row_step, column_step, done, top, rows, tile, height)
        for c in range(0, K, 2):
            for i in range(2 * height):
                V[i] = 0
            updated = (0, len(done), rows, height)
            combine(tile, updated, da, c * width, width, V, 0, height, no_squares, ahead)
            for pair in range(least(2, K - c)):
                change, e = V[pair * height : pair * height + rows], E[c + pair, top : top + rows]
                curvature[c + pair] += dot(change, change)
                for i in range(rows):
                    e[i] -= change[i]

        _gather(X, row_step, column_step, J, top, rows, tile, height)
        vectors = K + len(J) if gram else K
        for c in range(0, vectors, 2):
            for pair in range(least(2, vectors - c)):
                v = c + pair
                source = E[v, top : top + rows] if v < K else tile[(v - K) * height :]
                for i in range(rows):
                    V[np.uint64(pair * height + i)] = source[i]
            for i in range(len(G)):
                G[i] = 0
            dots(tile, (0, len(J), rows, height), V, 0, height, G, 0, width, no_squares, ahead)
            for i in range(len(G)):
                sums[np.uint64(c * width + i)] += G[i]
