"""The iteration's pass, `Xᵀ W (Y - X P)`, in one read of X."""

from .compiler import Array, kernel
from .lines import Ahead, combine, copy, dots
from .simd import add_line_sums, lanes, least, load_lines, store, zeros

# Rows summed in working precision before the sum moves into float64.
_FLUSH_ROWS = 64


@kernel
def fused_pass(
    task: int, worker: int,
    X: Array, layout: tuple[int, int, int, int, int], spares: Array,
    Y: Array, targets: tuple[int, int, int, int], weights: Array,
    P: Array, counts: tuple[int, int], Es: Array, Gs: Array, all_sums: Array,
    tiling: tuple[int, int, int], first: Ahead, second: Ahead,
) -> None:  # fmt: skip
    """Add one chunk of rows to its row of `all_sums`.

    P (negated), G and `sums` hold a vector every `width` elements, and E one every `height`.
    Vectors beyond K are the statistics'. If there is a `spare` tile, X is transposed into it.
    Rows are taken by segments, each of which meets all the vectors while it is in cache.
    """
    m, n, row_step, column_step, by_rows = layout
    y_step, y_next, k, write_back = targets
    (K, vectors), (chunk, height, segment) = counts, tiling
    spare, E, G, sums = spares[worker], Es[worker], Gs[worker], all_sums[task]
    width = len(G) // vectors
    start = task * chunk
    stop = least((task + 1) * chunk, m)
    for i in range(len(G)):
        G[i] = 0
    for top in range(start, stop, height):
        rows = least(height, stop - top)
        source = X
        tile = (top * row_step, rows, n, row_step) if by_rows else (top, n, rows, column_step)
        if len(spare):
            for j in range(n):
                at = top * row_step + j * column_step
                copy(X, at, row_step, spare, j * height, 1, rows)
            source, tile = spare, (0, n, rows, height)

        for i in range(K * height):
            E[i] = 0
        for i in range(K * height, len(E)):  # the statistics' vectors
            E[i] = 1
        for c in range(k):
            copy(Y, top * y_step + c * y_next, y_step, E, c * height, 1, rows)
        for j in range(0, n, segment):
            part = (tile[0] + j, rows, least(segment, n - j), row_step) if by_rows else tile
            for c in range(0, K, 2):
                v, e = c * width + j, c * height
                if by_rows:
                    dots(source, part, P, v, width, E, e, height, c >= K, first)
                else:
                    combine(source, part, P, v, width, E, e, height, c >= K, first)
        for c in range(k if write_back else 0):
            copy(E, c * height, 1, Y, top * y_step + c * y_next, y_step, rows)

        for c in range(vectors):
            energy = zeros(E, (0,))
            for i in range(0, height, lanes(E)):
                own = weighted = load_lines(E, (c * height,), i, rows)
                if len(weights):
                    weighted = own * load_lines(weights, (top,), i, rows)
                store(E, c * height + i, weighted)
                energy = energy + own * weighted
            add_line_sums(G, (c + 1) * width - 1, energy)

        for j in range(0, n, segment):
            part = (tile[0] + j, rows, least(segment, n - j), row_step) if by_rows else tile
            for c in range(0, vectors, 2):
                e, g = c * height, c * width + j
                if by_rows:
                    combine(source, part, E, e, height, G, g, width, c >= K, second)
                else:
                    dots(source, part, E, e, height, G, g, width, c >= K, second)

        if (top - start + height) % _FLUSH_ROWS < height or top + height >= stop:
            for i in range(len(G)):
                # What the sum loses stays in G, since float64 data has no wider type to move to.
                total = sums[i] + G[i]
                G[i] -= total - sums[i]
                sums[i] = total
