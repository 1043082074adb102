"""The default solver's pass, `Xᵀ W (Y - X P)`, in one launch."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import plain
from .launch import MOST_PROGRAMS, launch, load_tile

# Vectors that one launch carries. With more, matrix products read X less often.
_VECTORS, _MOST_VECTORS = 4, 8
# A tile that spans a whole row stays in registers for both products, up to this many bytes a row.
_ROW_BYTES = 4096
_WIDTHS = (64, 256, 1024)
_TILE_BYTES = 1 << 14
# Longer rows are read in pieces, twice. A program's rows are few enough to be in cache still.
_PIECE, _PIECE_ROWS = 256, 16
# Tiles that a program sums in working precision before it adds them to its float64 sums.
_FLUSH_TILES = 64
# Only what decides the loads of X is specialised on, which keeps the variants to compile few.
_ANY_VALUE = [
    "Y_ptr",
    "W_ptr",
    "K",
    "k",
    "Y_row_stride",
    "Y_column_stride",
    "tiles",
    "has_weights",
    "write_back",
    "statistics",
]


@triton.jit
def _residuals(
    Y_ptr: tl.tensor,
    W_ptr: tl.tensor,
    product: tl.tensor,
    rows: tl.tensor,
    c: tl.tensor,
    k: tl.tensor,
    m: tl.tensor,
    Y_row_stride: tl.tensor,
    Y_column_stride: tl.tensor,
    has_weights: tl.tensor,
    write_back: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """`e = y - product` for vector c, and `w e`. Both are zero beyond the last row."""
    pointers = Y_ptr + rows * Y_row_stride + tl.cast(c, tl.int64) * Y_column_stride
    mask = (rows < m) & (c < k)
    e = tl.load(pointers, mask=mask, other=0.0) - product
    if write_back:
        tl.debug_barrier()  # several threads may have loaded the same y
        tl.store(pointers, e, mask=mask)
    weighted = e
    if has_weights:
        weighted = e * tl.load(W_ptr + rows, mask=rows < m, other=0.0)
    return e, weighted


@triton.jit
def _accumulate(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Add to sums that only this program touches."""
    total = tl.load(pointers, mask=mask, other=0.0) + values.to(tl.float64)
    tl.debug_barrier()
    tl.store(pointers, total, mask=mask)


@triton.jit(do_not_specialize=_ANY_VALUE)
def _whole_rows_kernel(
    X_ptr: tl.tensor,
    P_ptr: tl.tensor,
    Y_ptr: tl.tensor,
    W_ptr: tl.tensor,
    S_ptr: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    K: tl.tensor,
    k: tl.tensor,
    X_row_stride: tl.tensor,
    X_column_stride: tl.tensor,
    Y_row_stride: tl.tensor,
    Y_column_stride: tl.tensor,
    tiles: tl.tensor,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    FLUSH: tl.constexpr,
    has_weights: tl.tensor,
    write_back: tl.tensor,
    statistics: tl.tensor,
) -> None:
    """`S[program, c] += Xᵀ w (y_c - X p_c)` over `tiles` tiles, each loaded once."""
    dtype = P_ptr.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    columns, vectors = tl.arange(0, BLOCK_N), tl.arange(0, BLOCK_K)
    live = columns < n
    S_ptr += program * (K + 2) * (n + 1)
    for first in range(0, tiles, FLUSH):
        G, energy = tl.zeros((BLOCK_K, BLOCK_N), dtype), tl.zeros((BLOCK_K,), dtype)
        sums, squares = tl.zeros((BLOCK_N,), dtype), tl.zeros((BLOCK_N,), dtype)
        for tile in range(first, tl.minimum(first + FLUSH, tiles)):
            rows = (program * tiles + tile) * BLOCK_M + tl.arange(0, BLOCK_M)
            mask = (rows < m)[:, None] & live[None, :]
            x = load_tile(X_ptr, rows, columns, mask, X_row_stride, X_column_stride, dtype)
            for c in range(K):
                p = tl.load(P_ptr + c * n + columns, mask=live, other=0.0)
                e, weighted = _residuals(
                    Y_ptr, W_ptr, tl.sum(x * p[None, :], 1), rows, c, k, m,
                    Y_row_stride, Y_column_stride, has_weights, write_back,
                )  # fmt: skip
                G += tl.where(vectors[:, None] == c, tl.sum(x * weighted[:, None], 0)[None, :], 0.0)
                energy += tl.where(vectors == c, tl.sum(e * weighted), 0.0)
            if statistics:
                wx = x
                if has_weights:
                    wx = x * tl.load(W_ptr + rows, mask=rows < m, other=0.0)[:, None]
                sums += tl.sum(wx, 0)
                squares += tl.sum(wx * x, 0)
        starts = S_ptr + vectors * (n + 1)
        _accumulate(starts[:, None] + columns[None, :], G, (vectors < K)[:, None] & live[None, :])
        _accumulate(starts + n, energy, vectors < K)
        if statistics:
            _accumulate(S_ptr + K * (n + 1) + columns, sums, live)
            _accumulate(S_ptr + (K + 1) * (n + 1) + columns, squares, live)


@triton.jit(do_not_specialize=_ANY_VALUE)
def _long_rows_kernel(
    X_ptr: tl.tensor,
    P_ptr: tl.tensor,
    Y_ptr: tl.tensor,
    W_ptr: tl.tensor,
    S_ptr: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    K: tl.tensor,
    k: tl.tensor,
    X_row_stride: tl.tensor,
    X_column_stride: tl.tensor,
    Y_row_stride: tl.tensor,
    Y_column_stride: tl.tensor,
    tiles: tl.tensor,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    has_weights: tl.tensor,
    write_back: tl.tensor,
    statistics: tl.tensor,
) -> None:
    """The same for rows too long for registers: forwards for `X p`, then back again from cache."""
    dtype = P_ptr.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    vectors, pieces = tl.arange(0, BLOCK_K), tl.cdiv(n, BLOCK_N)
    S_ptr += program * (K + 2) * (n + 1)
    for tile in range(tiles):
        rows = (program * tiles + tile) * BLOCK_M + tl.arange(0, BLOCK_M)
        E = tl.zeros((BLOCK_K, BLOCK_M), dtype)
        for piece in range(pieces):
            columns = piece * BLOCK_N + tl.arange(0, BLOCK_N)
            mask = (rows < m)[:, None] & (columns < n)[None, :]
            x = load_tile(X_ptr, rows, columns, mask, X_row_stride, X_column_stride, dtype)
            for c in range(K):
                p = tl.load(P_ptr + c * n + columns, mask=columns < n, other=0.0)
                E += tl.where(vectors[:, None] == c, tl.sum(x * p[None, :], 1)[None, :], 0.0)

        energy = tl.zeros((BLOCK_K,), dtype)
        for c in range(K):
            this = vectors[:, None] == c
            e, weighted = _residuals(
                Y_ptr, W_ptr, tl.sum(tl.where(this, E, 0.0), 0), rows, c, k, m,
                Y_row_stride, Y_column_stride, has_weights, write_back,
            )  # fmt: skip
            E = tl.where(this, weighted[None, :], E)
            energy += tl.where(vectors == c, tl.sum(e * weighted), 0.0)
        _accumulate(S_ptr + vectors * (n + 1) + n, energy, vectors < K)

        for piece in range(pieces):
            columns = (pieces - 1 - piece) * BLOCK_N + tl.arange(0, BLOCK_N)
            mask = (rows < m)[:, None] & (columns < n)[None, :]
            x = load_tile(X_ptr, rows, columns, mask, X_row_stride, X_column_stride, dtype)
            for c in range(K):
                weighted = tl.sum(tl.where(vectors[:, None] == c, E, 0.0), 0)
                g = tl.sum(x * weighted[:, None], 0)
                _accumulate(S_ptr + c * (n + 1) + columns, g, columns < n)
            if statistics:
                wx = x
                if has_weights:
                    wx = x * tl.load(W_ptr + rows, mask=rows < m, other=0.0)[:, None]
                _accumulate(S_ptr + K * (n + 1) + columns, tl.sum(wx, 0), columns < n)
                _accumulate(S_ptr + (K + 1) * (n + 1) + columns, tl.sum(wx * x, 0), columns < n)


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    (m, n), K = X.shape, P.shape[1]
    if K > _MOST_VECTORS:
        return plain.fused_pass(X, P, Y, weights, write_back, statistics)
    if K > _VECTORS:
        head = fused_pass(X, P[:, :_VECTORS], Y[:, :_VECTORS], weights, write_back, False)
        rest = fused_pass(X, P[:, _VECTORS:], Y[:, _VECTORS:], weights, write_back, statistics)
        return torch.cat([head, rest], 1)

    width = next((width for width in _WIDTHS if n <= width), n)
    if width * P.itemsize <= _ROW_BYTES:
        height = _TILE_BYTES // (width * P.itemsize)
        kernel, shape = _whole_rows_kernel, {"BLOCK_N": width, "FLUSH": _FLUSH_TILES}
    else:
        kernel, height, shape = _long_rows_kernel, _PIECE_ROWS, {"BLOCK_N": _PIECE}
    # Each program has its own sums, so it needs enough rows for those to stay small beside X.
    tiles = max(triton.cdiv(m, height * MOST_PROGRAMS), triton.cdiv(min(m, 256), height))
    programs = triton.cdiv(m, height * tiles)
    S = torch.zeros(programs, K + 2, n + 1, dtype=torch.float64, device=X.device)
    points = P.mT.contiguous()
    launch(
        kernel, (programs,), X, points, Y if Y.numel() else points,
        points if weights is None else weights.contiguous(), S, m, n, K, Y.shape[1],
        *X.stride(), *Y.stride(), tiles, BLOCK_M=height, BLOCK_K=_VECTORS, **shape,
        has_weights=int(weights is not None), write_back=int(write_back),
        statistics=int(statistics),
    )  # fmt: skip
    total = S.sum(0)
    if not statistics:
        return total[:K].mT
    total[K, n:].add_(m if weights is None else weights.sum(dtype=torch.float64))
    return total.mT
