"""The Gram matrix, and the pass with many vectors, as tiled products of float32 data.

`tl.dot` is told which arithmetic to use, so torch's TF32 switch changes neither bits nor cost. It
is IEEE, but for the centred Gram matrix, which only preconditions and goes to the matrix units.
Products in double precision are left to torch, whose switch does not touch them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import plain
from .launch import (
    MOST_PROGRAMS,
    has_matrix_units,
    kernel,
    launch,
    operand,
    require,
    require_cover,
    strided,
    tile,
)

# Terms that one `tl.dot` adds, which is also the least size of a tile that it takes.
_DEPTH = 16
_WIDE_TILE = 64
# Rows that are summed in float32 before they join the float64 sums. Widening is slow on consumer
# cards, and a Gram matrix only preconditions, so it takes longer runs than a gradient does.
_GRAM_RUN, _GRADIENT_RUN = 1024, 256


@triton.jit
def _rounded(x: tl.tensor) -> tl.tensor:
    """Round to TF32's 11 significant bits. The matrix units would only cut the rest off."""
    return ((x.to(tl.int32, bitcast=True) + 0x1000) & -0x2000).to(tl.float32, bitcast=True)


@kernel
def _cross_kernel(
    X_ptr: tl.tensor, X_item: tl.int64, X_row: tl.int64, X_column: tl.int64,
    Y_ptr: tl.tensor, Y_item: tl.int64, Y_row: tl.int64, Y_column: tl.int64,
    W_ptr: tl.tensor, O_ptr: tl.tensor, S_ptr: tl.tensor, S_row: tl.int64,
    m: tl.int64, n: tl.int32, k: tl.int32, part_rows: tl.int32, run: tl.int32, parts: tl.int32,
    X_UNIT: tl.constexpr, X_VECTOR: tl.constexpr, Y_UNIT: tl.constexpr, Y_VECTOR: tl.constexpr,
    BLOCK_N: tl.constexpr, BLOCK_K: tl.constexpr, DEPTH: tl.constexpr,
    WEIGHTED: tl.constexpr, SYMMETRIC: tl.constexpr, CENTRED: tl.constexpr, TF32: tl.constexpr,
) -> None:  # fmt: skip
    """A tile of `S[item, part] = Xᵀ W Y` over a part of the rows, above the sums of `W Y²`.

    If Y is X, only the tiles of the lower triangle are computed, and the last row is zero.
    If CENTRED, the row at `O_ptr` is subtracted from those of X.
    """
    program = tl.program_id(0)
    across = tl.cdiv(k, BLOCK_K)
    down = tl.cdiv(n, BLOCK_N)
    j, i, piece = program % across, program // across % down, program // (across * down)
    if SYMMETRIC and j > i:
        return
    item = (piece // parts).to(tl.int64)
    top = (piece % parts).to(tl.int64) * part_rows
    X_ptr, Y_ptr = X_ptr + item * X_item + top * X_row, Y_ptr + item * Y_item + top * Y_row
    left, right = i * BLOCK_N + tl.arange(0, BLOCK_N), j * BLOCK_K + tl.arange(0, BLOCK_K)
    height = tl.minimum(m - top, part_rows).to(tl.int32)
    total = tl.zeros((BLOCK_N, BLOCK_K), tl.float64)
    squares = tl.zeros((BLOCK_K,), tl.float64)
    if CENTRED:
        x_origin = tl.load(O_ptr + left, mask=left < n, other=0.0)[None, :]
        y_origin = tl.load(O_ptr + right, mask=(right < n) & SYMMETRIC, other=0.0)[None, :]
    for first in range(0, height, run):
        sums, own = tl.zeros((BLOCK_N, BLOCK_K), tl.float32), tl.zeros((DEPTH, BLOCK_K), tl.float32)
        for start in range(first, tl.minimum(first + run, height), DEPTH):
            rows = tl.multiple_of(start, DEPTH) + tl.arange(0, DEPTH)
            at, mask = tile(X_ptr, X_row, X_column, X_UNIT, X_VECTOR, rows, height, left, n)
            x = tl.load(at, mask=mask, other=0.0).to(tl.float32)
            if CENTRED:
                x = tl.where(mask, x - x_origin, 0.0)
            at, mask = tile(Y_ptr, Y_row, Y_column, Y_UNIT, Y_VECTOR, rows, height, right, k)
            y = tl.load(at, mask=mask, other=0.0).to(tl.float32)
            if CENTRED and SYMMETRIC:
                y = y - y_origin
            wy = y
            if WEIGHTED:
                wy = y * tl.load(W_ptr + top + rows, mask=rows < height, other=0.0)[:, None]
            if TF32:
                sums = tl.dot(tl.trans(_rounded(x)), _rounded(wy), sums, input_precision="tf32")
            else:
                sums = tl.dot(tl.trans(x), wy, sums, input_precision="ieee")
            if not SYMMETRIC:
                own = tl.fma(wy, y, own)
        total = total + sums.to(tl.float64)
        squares = squares + tl.sum(own, 0).to(tl.float64)
    S_ptr += piece.to(tl.int64) * (n + 1) * S_row
    mask = (left < n)[:, None] & (right < k)[None, :]
    if SYMMETRIC:
        above = left[:, None] > right[None, :]
        mask = mask & (left[:, None] >= right[None, :])
        tl.store(S_ptr + right[None, :] * S_row + left[:, None], total, mask=mask & above)
    tl.store(S_ptr + left[:, None] * S_row + right[None, :], total, mask=mask)
    if i == down - 1:
        tl.store(S_ptr + n * S_row + right, squares, mask=right < k)


@kernel
def _residual_kernel(
    X_ptr: tl.tensor, X_item: tl.int64, X_row: tl.int64, X_column: tl.int64,
    P_ptr: tl.tensor, P_item: tl.int64, P_row: tl.int64, P_column: tl.int64,
    Y_ptr: tl.tensor, Y_item: tl.int64, Y_row: tl.int64, Y_column: tl.int64,
    E_ptr: tl.tensor, m: tl.int64, n: tl.int32, K: tl.int32, k: tl.int32,
    X_UNIT: tl.constexpr, X_VECTOR: tl.constexpr,
    BLOCK_M: tl.constexpr, BLOCK_K: tl.constexpr, DEPTH: tl.constexpr, RUN: tl.constexpr,
) -> None:  # fmt: skip
    """A tile of the contiguous `E = Y - X P`, where Y has only the first k of the K columns."""
    program = tl.program_id(0)
    across = tl.cdiv(K, BLOCK_K)
    down = tl.cdiv(m, BLOCK_M)
    item, top = program // across // down, program // across % down * BLOCK_M
    rows = tl.arange(0, BLOCK_M)
    vectors = program % across * BLOCK_K + tl.arange(0, BLOCK_K)
    X_ptr, Y_ptr = X_ptr + item * X_item + top * X_row, Y_ptr + item * Y_item + top * Y_row
    P_ptr = P_ptr + item * P_item
    height = tl.minimum(m - top, BLOCK_M).to(tl.int32)
    fit = tl.zeros((BLOCK_M, BLOCK_K), tl.float32)
    for first in range(0, n, RUN):
        sums = tl.zeros((BLOCK_M, BLOCK_K), tl.float32)
        for start in range(first, tl.minimum(first + RUN, n), DEPTH):
            columns = tl.multiple_of(start, DEPTH) + tl.arange(0, DEPTH)
            at, mask = tile(X_ptr, X_row, X_column, X_UNIT, X_VECTOR, rows, height, columns, n)
            x = tl.load(at, mask=mask, other=0.0).to(tl.float32)
            at, mask = tile(P_ptr, P_row, P_column, -1, 1, columns, n, vectors, K)
            sums = tl.dot(x, tl.load(at, mask=mask, other=0.0), sums, input_precision="ieee")
        fit += sums
    at, mask = tile(Y_ptr, Y_row, Y_column, -1, 1, rows, height, vectors, k)
    e = tl.load(at, mask=mask, other=0.0) - fit
    at, mask = tile(E_ptr + (item * m + top) * K, K, 1, 1, 1, rows, height, vectors, K)
    tl.store(at, e, mask=mask)


def _tile_size(size: int) -> int:
    return _DEPTH if size <= 2 * _DEPTH else _WIDE_TILE


def _cross(
    X: Tensor, targets: list[Tensor], weights: Tensor | None, run: int, origin: Tensor | None = None
) -> Tensor:
    """Return `(X - origin)ᵀ W Y` for each of the targets Y, side by side."""
    batch = X.shape[:-2]
    m, n = X.shape[-2:]
    widths = [Y.shape[-1] for Y in targets]
    tiles = batch.numel() * triton.cdiv(n, _WIDE_TILE) * triton.cdiv(max(widths), _WIDE_TILE)
    part_rows = run * triton.cdiv(m, run * max(1, MOST_PROGRAMS // tiles))
    parts = triton.cdiv(m, part_rows)
    S = X.new_empty((*batch, parts, n + 1, sum(widths)), dtype=torch.float64)
    for place, (Y, sums) in enumerate(zip(targets, S.split(widths, -1))):
        k, is_symmetric = Y.shape[-1], place == 0 and Y is X
        height, width = _tile_size(n), _tile_size(k)
        require_cover(X, parts, part_rows)
        require_cover(Y, parts, part_rows)
        require(run % _DEPTH == 0, "a run is whole tiles")
        launch(
            _cross_kernel, batch.numel() * parts * triton.cdiv(n, height) * triton.cdiv(k, width),
            **operand(X, "X"), **operand(Y, "Y"), W_ptr=S if weights is None else weights,
            S_ptr=sums, S_row=S.shape[-1], m=m, n=n, k=k, part_rows=part_rows, run=run,
            parts=parts, BLOCK_N=height, BLOCK_K=width, DEPTH=_DEPTH,
            WEIGHTED=weights is not None, SYMMETRIC=is_symmetric,
            O_ptr=S if origin is None else origin, CENTRED=origin is not None,
            TF32=is_symmetric and origin is not None and has_matrix_units(X.device),
        )  # fmt: skip
    return S.sum(-3)


def gram(X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool) -> Tensor:
    if in_float64 or Y.dtype == torch.float64:
        return plain.gram(X, Y, weights, in_float64)
    weights = None if weights is None else weights.contiguous()
    return _cross(X, [X, Y] if Y.shape[-1] else [X], weights, _GRAM_RUN)


def centred_gram(X: Tensor, origin: Tensor, Y: Tensor, weights: Tensor | None) -> Tensor:
    weights = None if weights is None else weights.contiguous()
    # The matrix units cut each sum off rather than round it, so their runs are kept short.
    return _cross(X, [X, Y], weights, _GRADIENT_RUN, origin.contiguous())


def many_vectors(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool
) -> Tensor:
    """`fused_pass` in two reads of X: one for the residuals, and one for their products."""
    if P.dtype == torch.float64:
        return plain.fused_pass(X, P, Y, weights, write_back, False)
    batch = X.shape[:-2]
    m, n = X.shape[-2:]
    K = P.shape[-1]
    k = Y.shape[-1]
    E = P.new_empty(*batch, m, K)
    width = _tile_size(K)
    require_cover(X, triton.cdiv(m, _WIDE_TILE), _WIDE_TILE)
    launch(
        _residual_kernel, batch.numel() * triton.cdiv(m, _WIDE_TILE) * triton.cdiv(K, width),
        **operand(X, "X"), **strided(P, "P"), **strided(Y if k else P, "Y"), E_ptr=E,
        m=m, n=n, K=K, k=k, BLOCK_M=_WIDE_TILE, BLOCK_K=width, DEPTH=_DEPTH, RUN=_GRADIENT_RUN,
    )  # fmt: skip
    if write_back:
        Y.copy_(E[..., :k])
    return _cross(X, [E], weights, _GRADIENT_RUN)
