"""The default solver's pass, `Xᵀ W (Y - X P)`, in one read of X for every two vectors."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..layout import layout_of
from ..speeds import MOST_TRITON_VECTORS
from . import products
from .launch import (
    MOST_PROGRAMS,
    add_scaled,
    kernel,
    launch,
    operand,
    require,
    require_cover,
    strided,
    tile,
)

# A tile spans whole rows, and stays in registers for both products beside a sum for each entry.
_TILE_BYTES, _TILE_ROWS = 1 << 14, 1 << 10
# Tiles that a thread sums in working precision. Each program has its own sums, so it also needs
# enough rows for those to stay small beside X.
_MOST_TILES, _LEAST_ROWS = 128, 128
_STATISTICS_COLUMNS = 256
# With 256 threads a program, this lets two of them share a multiprocessor.
_REGISTERS = 128


@triton.jit
def _residuals(
    product: tl.tensor, Y_ptr: tl.tensor, Y_row: tl.tensor, rows: tl.tensor, inside: tl.tensor,
    WRITE_BACK: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    e = tl.load(Y_ptr + rows * Y_row, mask=inside, other=0.0) - product
    if WRITE_BACK:
        tl.debug_barrier()  # several threads may have loaded the same y
        tl.store(Y_ptr + rows * Y_row, e, mask=inside)
    return e


@kernel
def _pass_kernel(
    X_ptr: tl.tensor, X_item: tl.int64, X_row: tl.int64, X_column: tl.int64,
    P_ptr: tl.tensor, P_item: tl.int64, P_row: tl.int64, P_column: tl.int64,
    Y_ptr: tl.tensor, Y_item: tl.int64, Y_row: tl.int64, Y_column: tl.int64,
    W_ptr: tl.tensor, S_ptr: tl.tensor, S_stride: tl.int64,
    m: tl.int64, n: tl.int32, tiles: tl.int32, parts: tl.int32,
    X_UNIT: tl.constexpr, X_VECTOR: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr,
    VECTORS: tl.constexpr, TARGETS: tl.constexpr, WEIGHTED: tl.constexpr, WRITE_BACK: tl.constexpr,
) -> None:  # fmt: skip
    """`S[program, c] = Xᵀ w (y_c - X p_c)` over a part of the rows, and after it `|e_c|²`.

    Every thread keeps the sums of its own entries, so the loop never reduces over rows.
    """
    dtype = P_ptr.dtype.element_ty
    program = tl.program_id(0).to(tl.int64)
    item, top = program // parts, program % parts * tiles * BLOCK_M
    P_ptr, Y_ptr, W_ptr = P_ptr + item * P_item, Y_ptr + item * Y_item + top * Y_row, W_ptr + top
    lines, columns = tl.arange(0, BLOCK_M), tl.arange(0, BLOCK_N)
    X_ptr += item * X_item + top * X_row
    height = tl.minimum(m - top, tiles * BLOCK_M).to(tl.int32)
    p0 = tl.load(P_ptr + columns * P_row, mask=columns < n, other=0.0)
    g0 = tl.zeros((BLOCK_M, BLOCK_N), dtype)
    squares0 = tl.zeros((BLOCK_M,), dtype)
    g1, squares1 = g0, squares0
    if VECTORS == 2:
        p1 = tl.load(P_ptr + P_column + columns * P_row, mask=columns < n, other=0.0)
    for start in range(0, height, BLOCK_M):
        rows = tl.multiple_of(start, BLOCK_M) + lines
        pointers, mask = tile(X_ptr, X_row, X_column, X_UNIT, X_VECTOR, rows, height, columns, n)
        x = tl.load(pointers, mask=mask, other=0.0).to(dtype)
        inside = rows < height
        w = 1.0
        if WEIGHTED:
            w = tl.load(W_ptr + rows, mask=inside, other=0.0)
        fit = tl.sum(x * p0[None, :], 1)
        e = _residuals(fit, Y_ptr, Y_row, rows, inside, WRITE_BACK) if TARGETS > 0 else -fit
        g0 = add_scaled(g0, x, w * e)
        squares0 = tl.fma(w * e, e, squares0)
        if VECTORS == 2:
            fit, y = tl.sum(x * p1[None, :], 1), Y_ptr + Y_column
            e = _residuals(fit, y, Y_row, rows, inside, WRITE_BACK) if TARGETS > 1 else -fit
            g1 = add_scaled(g1, x, w * e)
            squares1 = tl.fma(w * e, e, squares1)
    S_ptr += program * S_stride
    tl.store(S_ptr + columns, tl.sum(g0, 0).to(tl.float64), mask=columns < n)
    tl.store(S_ptr + n, tl.sum(squares0).to(tl.float64))
    if VECTORS == 2:
        tl.store(S_ptr + n + 1 + columns, tl.sum(g1, 0).to(tl.float64), mask=columns < n)
        tl.store(S_ptr + 2 * n + 1, tl.sum(squares1).to(tl.float64))


@kernel
def _statistics_kernel(
    X_ptr: tl.tensor, X_item: tl.int64, X_row: tl.int64, X_column: tl.int64,
    W_ptr: tl.tensor, S_ptr: tl.tensor, m: tl.int64, n: tl.int32, tiles: tl.int32,
    X_UNIT: tl.constexpr, X_VECTOR: tl.constexpr, BLOCK_M: tl.constexpr, BLOCK_N: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:  # fmt: skip
    """The weighted sums and sums of squares of some columns, over a part of the rows."""
    dtype = W_ptr.dtype.element_ty
    program = tl.program_id(0)
    pieces = tl.cdiv(n, BLOCK_N)
    part = (program // pieces).to(tl.int64)
    columns = program % pieces * BLOCK_N
    top = part * tiles * BLOCK_M
    columns = columns + tl.arange(0, BLOCK_N)
    X_ptr = X_ptr + top * X_row
    height = tl.minimum(m - top, tiles * BLOCK_M).to(tl.int32)
    sums, squares = tl.zeros((BLOCK_M, BLOCK_N), dtype), tl.zeros((BLOCK_M, BLOCK_N), dtype)
    for start in range(0, height, BLOCK_M):
        rows = tl.multiple_of(start, BLOCK_M) + tl.arange(0, BLOCK_M)
        pointers, mask = tile(X_ptr, X_row, X_column, X_UNIT, X_VECTOR, rows, height, columns, n)
        x = tl.load(pointers, mask=mask, other=0.0).to(dtype)
        wx = x
        if WEIGHTED:
            wx = x * tl.load(W_ptr + top + rows, mask=rows < height, other=0.0)[:, None]
        sums, squares = sums + wx, tl.fma(wx, x, squares)
    S_ptr += part * 2 * (n + 1) + columns
    tl.store(S_ptr, tl.sum(sums, 0).to(tl.float64), mask=columns < n)
    tl.store(S_ptr + n + 1, tl.sum(squares, 0).to(tl.float64), mask=columns < n)


def _tile_elements(X: Tensor, itemsize: int) -> int:
    """Half as many if they are loaded one by one, since their addresses then fill registers too."""
    return _TILE_BYTES // itemsize // (1 if layout_of(X).vector > 1 else 2)


def _tiling(X: Tensor, width: int, itemsize: int) -> tuple[int, dict[str, int]]:
    """Into how many parts to cut the rows, and the arguments that say so."""
    m, n = X.shape[-2:]
    height = min(_TILE_ROWS, _tile_elements(X, itemsize) // width)
    require(height > 0, "a tile holds a whole row")
    tiles = triton.cdiv(X.numel() // n, height * MOST_PROGRAMS)
    tiles = min(_MOST_TILES, max(tiles, triton.cdiv(_LEAST_ROWS, height)))
    # `tile` rounds a program's height down to whole vectors, so it must consist of them.
    tiles += -tiles % max(1, layout_of(X).vector // height)
    shape = {"m": m, "n": n, "tiles": tiles, "BLOCK_M": height, "BLOCK_N": width}
    parts = triton.cdiv(m, height * tiles)
    require_cover(X, parts, height * tiles)
    return parts, shape


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    weights = None if weights is None else weights.contiguous()
    fits = X.shape[-1] <= _tile_elements(X, P.itemsize)
    fits &= P.shape[-1] <= MOST_TRITON_VECTORS
    sums = (_in_registers if fits else products.many_vectors)(X, P, Y, weights, write_back)
    return torch.cat([sums, _statistics(X, weights, P)], -1) if statistics else sums


def _in_registers(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool
) -> Tensor:
    batch, n, K = X.shape[:-2], X.shape[-1], P.shape[-1]
    parts, shape = _tiling(X, triton.next_power_of_2(n), P.itemsize)
    S = X.new_empty((*batch, parts, K, n + 1), dtype=torch.float64)
    for first in range(0, K, 2):
        p, y = P[..., first : first + 2], Y[..., first : first + 2]
        launch(
            _pass_kernel, batch.numel() * parts, _REGISTERS,
            **operand(X, "X"), **strided(p, "P"), **strided(y if y.numel() else p, "Y"),
            W_ptr=P if weights is None else weights, S_ptr=S[..., first : first + 2, :],
            S_stride=K * (n + 1), parts=parts, **shape, VECTORS=p.shape[-1], TARGETS=y.shape[-1],
            WEIGHTED=weights is not None, WRITE_BACK=write_back,
        )  # fmt: skip
    return S.sum(-3).mT


def _statistics(X: Tensor, weights: Tensor | None, like: Tensor) -> Tensor:
    m, n = X.shape
    width = min(triton.next_power_of_2(n), _STATISTICS_COLUMNS)
    parts, shape = _tiling(X, width, like.itemsize)
    S = X.new_zeros((parts, 2, n + 1), dtype=torch.float64)
    launch(
        _statistics_kernel, parts * triton.cdiv(n, width), **operand(X, "X"),
        W_ptr=like if weights is None else weights, S_ptr=S, **shape, WEIGHTED=weights is not None,
    )  # fmt: skip
    total = S.sum(0)
    total[0, n:].add_(m if weights is None else weights.sum(dtype=torch.float64))
    return total.mT
