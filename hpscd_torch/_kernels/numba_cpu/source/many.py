"""The iteration's pass for several vectors in single precision, as two blocked products."""

import numpy as np

from .compiler import Array, helper, kernel
from .packing import Ahead, Operand, Region, coming, idle, pack
from .simd import least
from .strips import BLOCK_ROWS, BLOCK_STRIPS, multiply_block, strip_width

# Terms that are added in single precision, down a column and along a row. A tile is packed in
# segments of the latter width: whole blocks, and an odd number of cache lines.
_COLUMN_TERMS, SEGMENT = 64, 144


@helper
def _ahead(X: Array, x: Operand, region: Region, part: int, pace: int) -> Ahead:
    """What one block prefetches of the next tile."""
    ahead = coming(X, x, region, part, SEGMENT // 4, pace)
    return ahead if ahead[2] >= 0 and region[1] else idle(X)


@kernel
def many_pass(
    task: int, worker: int,
    X: Array, x: Operand, Y: Array, targets: tuple[int, int, int, int], weights: Array, P: Array,
    sizes: tuple[int, int, int, int, int], tiles: Array, ones: Array, fits: Array, Es: Array,
    all_sums: Array,
) -> None:  # fmt: skip
    """Add `Xᵀ W (Y - X P)` over one chunk of rows to its sums, which hold a vector every `side`.

    The last slot of each sums `W |E|²`. P, the fit and E have `width` slots for the K vectors.
    """
    m, chunk, height, side, K = sizes
    y_step, y_next, k, write_back = targets
    n = x[0]
    T, fit, E, sums = tiles[worker], fits[worker], Es[worker], all_sums[task]
    lanes, width = strip_width(T), len(E) // height
    stop = least(m, (task + 1) * chunk)
    for top in range(task * chunk, stop, height):
        rows = least(height, stop - top)
        following = (top + height, height if top + 2 * height <= m else 0, 0, n)
        part = 0
        for i in range(len(fit)):
            fit[i] = 0
        for j in range(0, n, SEGMENT):
            segment, terms = T[j * height :], least(SEGMENT, n - j)
            pack(X, x, (top, rows, j, SEGMENT), ones, segment, (lanes, SEGMENT))
            for r in range(0, rows, BLOCK_ROWS):
                for c in range(0, width, BLOCK_STRIPS * lanes):
                    ahead, part = _ahead(X, x, following, part, 2), part + 1
                    strips = least(BLOCK_STRIPS, (width - c) // lanes)
                    left, right = (r * SEGMENT, 1, SEGMENT), (j * width + c, width, lanes, strips)
                    target = (r * width + c, width)
                    multiply_block(segment, left, P, right, terms, fit, target, ahead)

        for c in range(K):
            energy = 0.0
            for r in range(rows):
                at = np.uint64(r * width + c)
                y = np.uint64((top + r) * y_step + c * y_next)
                e = np.float32((Y[y] if c < k else 0.0) - fit[at])
                if write_back and c < k:
                    Y[y] = e
                E[at] = e * weights[np.uint64(top + r)] if len(weights) else e
                energy += np.float64(e) * E[at]
            sums[np.uint64((c + 1) * side - 1)] += energy

        for r in range(0, rows, _COLUMN_TERMS):
            terms = least(_COLUMN_TERMS, rows - r)
            for j in range(0, n, BLOCK_STRIPS * lanes):
                strips = least(BLOCK_STRIPS, (n - j + lanes - 1) // lanes)
                first = j // SEGMENT * SEGMENT * height + r * SEGMENT + j % SEGMENT
                for c in range(0, K, BLOCK_ROWS):
                    ahead, part = _ahead(X, x, following, part, 0), part + 1
                    left, right = (r * width + c, width, 1), (first, SEGMENT, lanes, strips)
                    multiply_block(E, left, T, right, terms, sums, (c * side + j, side), ahead)
