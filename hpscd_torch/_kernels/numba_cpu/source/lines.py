"""The two register-blocked products from which every pass is built.

A *line* is a contiguous run of X: a row if X is row-major, else a column. So `X p` is `dots`
in one layout and `combine` in the other, and `Xᵀe` the reverse. Both take four lines and two
vectors at a time: the vectors start at `v` and `v + v_next`, and their results at `o` and
`o + o_next`. With `square`, the second vector meets the squares of X.
"""

import numpy as np

from .compiler import Array, helper, reordering_helper
from .simd import (
    add_line_sums,
    add_registers,
    factors,
    lanes,
    least,
    load,
    load_lines,
    prefetch_lines,
    store,
    zeros,
)

# First element, number of lines, length of a line, distance between lines.
Tile = tuple[int, int, int, int]
# How many elements further on to prefetch, and whether 2 or 4 lines for each 4 that are read.
Ahead = tuple[int, int]


@helper
def dots(
    X: Array, tile: Tile, V: Array, v: int, v_next: int,
    out: Array, o: int, o_next: int, square: bool, ahead: Ahead,
) -> None:  # fmt: skip
    """`out[o + i] += <line i, V[v:]>`."""
    first, count, length, step = tile
    last = first + (count - 1) * step
    for i in range(0, count, 4):
        a, coming = first + i * step, first + ahead[0] + i // 4 * ahead[1] * step
        # Past the end the last line repeats, into padding that nobody reads.
        starts = (a, least(a + step, last), least(a + 2 * step, last), least(a + 3 * step, last))
        sum0 = sum1 = zeros(X, starts)
        for j in range(0, length, lanes(X)):
            prefetch_lines(X, coming + j, step, ahead[1])
            x = load_lines(X, starts, j, length)
            sum0 = sum0 + x * load(V, v + j)
            if square:
                x = x * x
            sum1 = sum1 + x * load(V, v + v_next + j)
        add_line_sums(out, o + i, sum0)
        add_line_sums(out, o + o_next + i, sum1)


@helper
def combine(
    X: Array, tile: Tile, V: Array, v: int, v_next: int,
    out: Array, o: int, o_next: int, square: bool, ahead: Ahead,
) -> None:  # fmt: skip
    """`out[o:] += sum(V[v + i] * line i)`. V is zero in the padding after the last line."""
    first, count, length, step = tile
    last = first + (count - 1) * step
    for i in range(0, count, 4):
        a, coming = first + i * step, first + ahead[0] + i // 4 * ahead[1] * step
        starts = (a, least(a + step, last), least(a + 2 * step, last), least(a + 3 * step, last))
        v0 = factors(V, v + i)
        v1 = factors(V, v + v_next + i)
        for j in range(0, length, lanes(X)):
            prefetch_lines(X, coming + j, step, ahead[1])
            x = load_lines(X, starts, j, length)
            store(out, o + j, add_registers(load(out, o + j), x * v0))
            if square:
                x = x * x
            at = o + o_next + j
            store(out, at, add_registers(load(out, at), x * v1))


@helper
def copy(A: Array, a: int, a_step: int, B: Array, b: int, b_step: int, count: int) -> None:
    for i in range(count):
        # Unsigned indices spare Numba's test for negative ones.
        B[np.uint64(b + i * b_step)] = A[np.uint64(a + i * a_step)]


@reordering_helper
def dot(u: Array, v: Array) -> float:
    total = 0.0
    for i in range(len(u)):
        total += np.float64(u[i]) * v[i]
    return total
