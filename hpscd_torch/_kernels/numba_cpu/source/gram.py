"""`Xᵀ W [X Y]`, and the sums of `W Y²`.

X and Y count as one matrix of *joint* columns. Its Gram matrix is cut into square tiles, of which
only those on and above the diagonal, in the rows of X, are computed. A task is one tile over one
group of rows. `assemble` then adds the groups in a fixed order.
"""

import numpy as np

from .compiler import Array, helper, kernel
from .lines import dot
from .packing import Operand, coming, idle, pack
from .simd import element, least, prefetch_lines, sqrt
from .strips import (
    BLOCK_ROWS,
    BLOCK_STRIPS,
    add_squares,
    list_nonzeros,
    multiply_block,
    strip_width,
)


@helper
def _is_zero(P: Array, count: int) -> bool:
    for i in range(count):  # noqa: SIM110, since Numba has no generator expressions
        if P[i] != 0:
            return False
    return True


@kernel
def dense(
    task: int, worker: int,
    X: Array, x: Operand, Y: Array, y: Operand, weights: Array,
    tiles: Array, sizes: tuple[int, int, int, int], packs: Array, all_roots: Array,
    empties: Array, sums: Array,
) -> None:  # fmt: skip
    """`tiles` has each tile's first joint row and column. Its sums end with a row of `Y²`."""
    m, chunk, depth, side = sizes
    group = task // len(tiles)
    tile = task % len(tiles)
    up, left, out, roots = tiles[tile, 0], tiles[tile, 1], sums[task], all_roots[worker]
    P = packs[worker]
    empty = empties[worker]
    lanes = strip_width(roots)
    second = 0 if up == left else len(P) // 2  # off the diagonal, the tile's rows are packed too
    height = least(side, x[0] - up)
    width = least(side, y[3] + y[0] - left)
    # One spare row keeps the strips out of each other's cache sets.
    packing, line = ((depth + 1) * lanes, lanes), 64 // X.itemsize
    stop = least(m, (group + 1) * chunk)
    # Prefetching is spread over the blocks, since a burst of it would stall them.
    blocks = (height // BLOCK_ROWS) * (width // (BLOCK_STRIPS * lanes)) // (2 if up == left else 1)
    needed = (width + (0 if up == left else height)) // line + 2
    pace = 0
    while needed << (pace + 1) <= blocks and pace < 3:
        pace += 1
    for top in range(group * chunk, stop, depth):
        rows = least(depth, stop - top)
        for r in range(rows if len(weights) else 0):
            roots[np.uint64(r)] = sqrt(weights[np.uint64(top + r)])
        pack(X, x, (top, rows, left, side), roots, P, packing)
        pack(Y, y, (top, rows, left, side), roots, P, packing)
        if up != left:
            pack(X, x, (top, rows, up, side), roots, P[second:], packing)

        for s in range((len(P) if second else len(P) // 2) // packing[0]):
            empty[s] = _is_zero(P[s * packing[0] :], rows * lanes)

        part, fetching = 0, left if top + 2 * depth <= m else -1
        for j in range(0, width, BLOCK_STRIPS * lanes):
            end = least(j + BLOCK_STRIPS * lanes, width)
            for i in range(0, least(height, left + end - up), BLOCK_ROWS):
                ahead = (0, 0, -1, 0)
                while ahead[2] < 0 and fetching >= 0:
                    region = (top + depth, depth, fetching, side)
                    if fetching < x[0]:
                        ahead = coming(X, x, region, part, depth >> pace, pace)
                    else:
                        ahead = coming(Y, y, region, part, depth >> pace, pace)
                    part += 1
                    if ahead[2] < 0:
                        part, fetching = 0, up if fetching != up else -1
                ahead = ahead if ahead[2] >= 0 else idle(P)
                begin = max(j, (up + i - left) // lanes * lanes)  # nothing below the diagonal
                first, last = begin // lanes, (end - 1) // lanes
                # Margins of images, and dummies in sorted tables, are zero over whole strips.
                while first <= last and empty[first]:
                    first += 1
                while first <= last and empty[last]:
                    last -= 1
                if first > last or empty[second // packing[0] + i // lanes]:
                    continue
                columns = second + i // lanes * packing[0] + i % lanes
                right = (first * packing[0], lanes, packing[0], last - first + 1)
                target = (i * side + first * lanes, side)
                multiply_block(P, (columns, lanes, 1), P, right, rows, out, target, ahead)
        if up == 0 and y[0]:
            for j in range(max(0, y[3] - left) // lanes * lanes, width, lanes):
                add_squares(P, j // lanes * packing[0], rows, out, len(out) - side + j)


@kernel
def narrow(
    task: int, worker: int,
    X: Array, x: Operand, Y: Array, y: Operand, weights: Array,
    sizes: tuple[int, int, int, int], packs: Array, sums: Array,
) -> None:  # fmt: skip
    """For too few columns to fill a strip: they are packed as columns, in float64, and dotted."""
    m, chunk, depth, side = sizes
    P, out, n, columns = packs[worker], sums[task], x[0], x[0] + y[0]
    stop = least(m, (task + 1) * chunk)
    for top in range(task * chunk, stop, depth):
        rows = least(depth, stop - top)
        for j in range(n):
            _widen(X, top * x[1] + j * x[2], x[1], P[j, :rows])
        for j in range(y[0]):
            _widen(Y, top * y[1] + j * y[2], y[1], P[n + j, :rows])
        for i in range(columns):
            own = P[i, :rows]
            if len(weights):
                own, w = P[columns, :rows], weights[top:]
                for r in range(rows):
                    own[r] = w[r] * P[i, r]
            for j in range(i, columns if i < n else i + 1):
                out[i * side + j if i < n else len(out) - side + j] += dot(own, P[j, :rows])


@helper
def _widen(A: Array, at: int, step: int, out: Array) -> None:
    if step == 1:  # spelt out, so that it is vectorised
        for r in range(len(out)):
            out[r] = element(A, at + r)
    else:
        for r in range(len(out)):
            out[r] = element(A, at + r * step)


@kernel
def sparse(
    task: int, worker: int,
    X: Array, x: Operand, Y: Array, y: Operand, weights: Array,
    sizes: tuple[int, int, int, int], packs: Array, ones: Array, lists: Array, values: Array,
    sums: Array,
) -> None:  # fmt: skip
    """For rows that are mostly zeros. There is one tile, and all products are in float64."""
    m, chunk, depth, side = sizes
    P, columns, row, out = packs[worker], lists[worker], values[worker], sums[task]
    lanes, n, line = strip_width(P), x[0], 64 // X.itemsize
    stop = least(m, (task + 1) * chunk)
    for top in range(task * chunk, stop, depth):
        rows = least(depth, stop - top)
        pack(X, x, (top, rows, 0, side), ones, P, (lanes, side))
        pack(Y, y, (top, rows, 0, side), ones, P, (lanes, side))
        for r in range(rows):
            if x[2] == 1:
                for j in range(0, n, 2 * line):
                    prefetch_lines(X, (top + depth + r) * x[1] + j, line, 2)
            elif x[1] == 1:
                for j in range(2 * r, n, 2 * depth):
                    prefetch_lines(X, top + 2 * depth + j * x[2], x[2], 2)
            count = 0
            for j in range(0, side, lanes):
                count = list_nonzeros(P, r * side + j, j, columns, count)
            for a in range(count):
                row[np.uint64(a)] = P[np.uint64(r * side + columns[np.uint64(a)])]
            weight = weights[np.uint64(top + r)] if len(weights) else 1.0
            for a in range(count):
                i = columns[np.uint64(a)]
                factor = weight * row[np.uint64(a)]
                if i >= n:
                    out[np.uint64(len(out) - side + i)] += factor * row[np.uint64(a)]
                    continue
                for b in range(a, count):
                    out[np.uint64(i * side + columns[np.uint64(b)])] += factor * row[np.uint64(b)]


@kernel
def assemble(
    task: int, worker: int, sums: Array, tiles: Array, sizes: tuple[int, int], total: Array
) -> None:
    """Add up `BLOCK_ROWS` rows of one tile, and put them and their mirror image in `total`."""
    side, offset = sizes
    blocks, n = side // BLOCK_ROWS, len(total) - 1
    tile, first = task // blocks, task % blocks * BLOCK_ROWS
    up, left, last = tiles[tile, 0], tiles[tile, 1], sums.shape[1] // side - 1
    own = sums[tile]
    for i in range(first, first + BLOCK_ROWS + (first == 0 and up == 0)):
        is_squares = i == first + BLOCK_ROWS
        if up + i >= n and not is_squares:
            continue
        row, at = (n, last * side) if is_squares else (up + i, i * side)
        for group in range(tile + len(tiles), len(sums), len(tiles)):
            other = sums[group]
            for j in range(side):
                own[np.uint64(at + j)] += other[np.uint64(at + j)]
        for j in range(max(left, row), least(left + side, n)):
            total[row, j] = total[j, row] = own[at + j - left]
        for j in range(max(left, offset), least(left + side, offset + total.shape[1] - n)):
            total[row, n + j - offset] = own[at + j - left]
