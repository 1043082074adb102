"""The fused column update of Algorithms 1 and 2.

A *step* is a block of Algorithm 2, or GROUP columns of Algorithm 1. It has two halves.

`_update_and_dot` reads rows. It applies the last step to the residual and takes this step's dot
products. Algorithm 2's safeguard needs `|X da|` over all rows before e may change, so there the
change `q = X da` waits one step more, and the dots are taken with both e and q.

`_divide` turns the summed dots into `da`. For Algorithm 1 it also has the group's Gram matrix,
through which each column sees the steps before it, exactly as if e had been updated in between.

One program runs a whole sweep if the rows are few. Otherwise many share the rows, and the launch
boundary between the two halves is their barrier.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import plain
from ..layout import layout_of
from .launch import MOST_PROGRAMS, add_scaled, kernel, launch, require, require_cover, tile

# Sixteen columns fill a memory transaction of a row-major X, and are the least that tl.dot takes.
_GROUP = 16
_TILE_ROWS = 128
_ONE_PROGRAM_ROWS = plain.SHORT_SWEEP_ROWS
_PROGRAM_ROWS = 1 << 12
# `tl.dot` takes float64 by this release, and not in 3.3.
_DOUBLE_DOT = tl.constexpr(tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 7))


@triton.jit
def _columns(
    order_ptr: tl.tensor, first: tl.tensor, stop: tl.tensor, GROUP: tl.constexpr, ordered: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    places = first + tl.arange(0, GROUP)
    live = (places >= 0) & (places < stop)
    columns = places.to(tl.int64)
    if ordered:
        columns = tl.load(order_ptr + places, mask=live, other=0)
    return columns, live


@triton.jit
def _load(
    X_ptr: tl.tensor, X_row: tl.int64, X_column: tl.int64, X_UNIT: tl.constexpr,
    rows: tl.tensor, bottom: tl.tensor, columns: tl.tensor, live: tl.tensor, dtype: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The columns may be any, so no load takes more than one element."""
    pointers, _ = tile(X_ptr, X_row, X_column, X_UNIT, 1, rows, bottom, columns, 0)
    return tl.load(pointers, mask=(rows < bottom)[:, None] & live[None, :], other=0.0).to(dtype)


@triton.jit
def _gram(x: tl.tensor, GROUP: tl.constexpr) -> tl.tensor:
    if _DOUBLE_DOT or x.dtype == tl.float32:
        G = tl.dot(tl.trans(x), x, input_precision="ieee", out_dtype=x.dtype)
    else:
        lanes = tl.arange(0, GROUP)
        G = tl.zeros((GROUP, GROUP), x.dtype)
        for j in range(GROUP):
            column = tl.sum(tl.where(lanes[None, :] == j, x, 0.0), 1)
            G += tl.where(lanes[:, None] == j, tl.sum(x * column[:, None], 0)[None, :], 0.0)
    return G


@triton.jit
def _update_and_dot(
    X_ptr: tl.tensor,
    E_ptr: tl.tensor,
    Q_ptr: tl.tensor,
    A_ptr: tl.tensor,
    order_ptr: tl.tensor,
    S_ptr: tl.tensor,
    T_ptr: tl.tensor,
    top: tl.tensor,
    bottom: tl.tensor,
    first: tl.tensor,
    block: tl.tensor,
    n: tl.tensor,
    X_row: tl.int64,
    X_column: tl.int64,
    X_UNIT: tl.constexpr,
    BLOCK_M: tl.constexpr,
    GROUP: tl.constexpr,
    SERIAL: tl.constexpr,
    ordered: tl.tensor,
) -> None:
    """For one right-hand side and rows `top:bottom`. The step starts at place `first`.

    S receives `|q|²`, the dots with e, and then the Gram matrix or the dots with q. Every
    thread keeps the dots of its own entries, so the loops never reduce over rows.
    """
    dtype = E_ptr.dtype.element_ty
    lanes = tl.arange(0, GROUP)
    last_stop = tl.minimum(first, n)
    stop = tl.minimum(first + block, n)
    if SERIAL:
        done, was = _columns(order_ptr, first - block, last_stop, GROUP, ordered)
        da = tl.load(A_ptr + done, mask=was, other=0.0)
        columns, live = _columns(order_ptr, first, stop, GROUP, ordered)
        dots, G = tl.zeros((BLOCK_M, GROUP), dtype), tl.zeros((GROUP, GROUP), dtype)
        for start in range(top, bottom, BLOCK_M):
            rows = start + tl.arange(0, BLOCK_M)
            inside = rows < bottom
            x = _load(X_ptr, X_row, X_column, X_UNIT, rows, bottom, done, was, dtype)
            e = tl.load(E_ptr + rows, mask=inside, other=0.0) - tl.sum(x * da[None, :], 1)
            tl.debug_barrier()  # several threads may have loaded the same e
            tl.store(E_ptr + rows, e, mask=inside)
            x = _load(X_ptr, X_row, X_column, X_UNIT, rows, bottom, columns, live, dtype)
            dots = add_scaled(dots, x, e)
            G += _gram(x, GROUP)
        tl.store(S_ptr + 1 + lanes, tl.sum(dots, 0).to(tl.float64))
        tl.store(S_ptr + 1 + GROUP + lanes[:, None] * GROUP + lanes[None, :], G.to(tl.float64))
    else:
        length = tl.load(T_ptr).to(dtype)
        curvature = tl.zeros((BLOCK_M,), tl.float64)
        for start in range(top, bottom, BLOCK_M):
            rows = start + tl.arange(0, BLOCK_M)
            inside = rows < bottom
            q = tl.load(Q_ptr + rows, mask=inside, other=0.0)
            e = tl.load(E_ptr + rows, mask=inside, other=0.0) - length * q
            q = tl.zeros((BLOCK_M,), dtype)
            for at in range(tl.maximum(first - block, 0), last_stop, GROUP):
                done, was = _columns(order_ptr, at, last_stop, GROUP, ordered)
                x = _load(X_ptr, X_row, X_column, X_UNIT, rows, bottom, done, was, dtype)
                q += tl.sum(x * tl.load(A_ptr + done, mask=was, other=0.0)[None, :], 1)
            tl.debug_barrier()
            tl.store(E_ptr + rows, e, mask=inside)
            tl.store(Q_ptr + rows, q, mask=inside)
            curvature += (q * q).to(tl.float64)
        tl.store(S_ptr, tl.sum(curvature))
        tl.debug_barrier()
        for at in range(first, stop, GROUP):
            columns, live = _columns(order_ptr, at, stop, GROUP, ordered)
            with_e, with_q = tl.zeros((BLOCK_M, GROUP), dtype), tl.zeros((BLOCK_M, GROUP), dtype)
            for start in range(top, bottom, BLOCK_M):
                rows = start + tl.arange(0, BLOCK_M)
                inside = rows < bottom
                x = _load(X_ptr, X_row, X_column, X_UNIT, rows, bottom, columns, live, dtype)
                e = tl.load(E_ptr + rows, mask=inside, other=0.0)
                q = tl.load(Q_ptr + rows, mask=inside, other=0.0)
                with_e, with_q = add_scaled(with_e, x, e), add_scaled(with_q, x, q)
            sums = S_ptr + 1 + at - first + lanes
            tl.store(sums, tl.sum(with_e, 0).to(tl.float64), mask=live)
            tl.store(sums + block, tl.sum(with_q, 0).to(tl.float64), mask=live)


@triton.jit
def _divide(
    A_ptr: tl.tensor,
    inverse_ptr: tl.tensor,
    order_ptr: tl.tensor,
    S_ptr: tl.tensor,
    T_ptr: tl.tensor,
    first: tl.tensor,
    block: tl.tensor,
    n: tl.tensor,
    GROUP: tl.constexpr,
    SERIAL: tl.constexpr,
    ordered: tl.tensor,
) -> None:
    """`da = <X_j, e> / <X_j, X_j>` into A. T holds the last step's length, then this one's gain."""
    dtype = A_ptr.dtype.element_ty
    lanes = tl.arange(0, GROUP)
    stop = tl.minimum(first + block, n)
    if SERIAL:
        columns, live = _columns(order_ptr, first, stop, GROUP, ordered)
        inverse = tl.load(inverse_ptr + columns, mask=live, other=0.0).to(tl.float64)
        da = tl.load(S_ptr + 1 + lanes) * inverse
        for j in range(GROUP - 1):
            overlap = tl.load(S_ptr + 1 + GROUP + j * GROUP + lanes, mask=lanes > j, other=0.0)
            da -= inverse * overlap * tl.sum(tl.where(lanes == j, da, 0.0))
        tl.store(A_ptr + columns, da.to(dtype), mask=live)
    else:
        curvature = tl.load(S_ptr)
        gain = tl.load(T_ptr + 1)
        rose = (curvature > 2 * gain) & (curvature > 0)
        length = tl.where(rose, gain / tl.where(rose, curvature, 1.0), 1.0)
        last_stop = tl.minimum(first, n)
        for at in range(tl.maximum(first - block, 0), last_stop, GROUP):
            done, was = _columns(order_ptr, at, last_stop, GROUP, ordered)
            shortened = tl.load(A_ptr + done, mask=was, other=0.0) * length.to(dtype)
            tl.debug_barrier()
            tl.store(A_ptr + done, shortened, mask=was)
        gains = tl.zeros((GROUP,), tl.float64)
        for at in range(first, stop, GROUP):
            columns, live = _columns(order_ptr, at, stop, GROUP, ordered)
            sums = S_ptr + 1 + at - first + lanes
            dots = tl.load(sums, mask=live, other=0.0) - length * tl.load(
                sums + block, mask=live, other=0.0
            )
            da = dots * tl.load(inverse_ptr + columns, mask=live, other=0.0)
            tl.store(A_ptr + columns, da.to(dtype), mask=live)
            gains += da * dots
        tl.debug_barrier()
        tl.store(T_ptr, length)
        tl.store(T_ptr + 1, tl.sum(gains))


@kernel
def _sweep_kernel(
    X_ptr: tl.tensor,
    E_ptr: tl.tensor,
    Q_ptr: tl.tensor,
    A_ptr: tl.tensor,
    inverse_ptr: tl.tensor,
    order_ptr: tl.tensor,
    S_ptr: tl.tensor,
    T_ptr: tl.tensor,
    m: tl.int64,
    n: tl.tensor,
    block: tl.tensor,
    end: tl.tensor,
    S_stride: tl.tensor,
    X_row: tl.int64,
    X_column: tl.int64,
    X_UNIT: tl.constexpr,
    BLOCK_M: tl.constexpr,
    GROUP: tl.constexpr,
    SERIAL: tl.constexpr,
    ordered: tl.tensor,
) -> None:
    """A whole sweep; a program takes one right-hand side."""
    c = tl.program_id(0).to(tl.int64)
    A_ptr, S_ptr, T_ptr = A_ptr + c * n, S_ptr + c * S_stride, T_ptr + 2 * c
    for first in range(0, end, block):
        _update_and_dot(
            X_ptr, E_ptr + c * m, Q_ptr + c * m, A_ptr, order_ptr, S_ptr, T_ptr, 0, m, first,
            block, n, X_row, X_column, X_UNIT, BLOCK_M, GROUP, SERIAL, ordered,
        )  # fmt: skip
        tl.debug_barrier()
        _divide(
            A_ptr, inverse_ptr, order_ptr, S_ptr, T_ptr, first, block, n, GROUP, SERIAL, ordered
        )
        tl.debug_barrier()


@kernel
def _update_and_dot_kernel(
    X_ptr: tl.tensor,
    E_ptr: tl.tensor,
    Q_ptr: tl.tensor,
    A_ptr: tl.tensor,
    order_ptr: tl.tensor,
    S_ptr: tl.tensor,
    T_ptr: tl.tensor,
    m: tl.int64,
    n: tl.tensor,
    K: tl.tensor,
    block: tl.tensor,
    first: tl.tensor,
    height: tl.int64,
    S_stride: tl.tensor,
    X_row: tl.int64,
    X_column: tl.int64,
    X_UNIT: tl.constexpr,
    BLOCK_M: tl.constexpr,
    GROUP: tl.constexpr,
    SERIAL: tl.constexpr,
    ordered: tl.tensor,
) -> None:
    """Neighbouring programs take the same rows for different right-hand sides, sharing cache."""
    program = tl.program_id(0).to(tl.int64)
    c, top = program % K, program // K * height
    _update_and_dot(
        X_ptr, E_ptr + c * m, Q_ptr + c * m, A_ptr + c * n, order_ptr, S_ptr + program * S_stride,
        T_ptr + 2 * c, top, tl.minimum(top + height, m), first, block, n,
        X_row, X_column, X_UNIT, BLOCK_M, GROUP, SERIAL, ordered,
    )  # fmt: skip


@kernel
def _divide_kernel(
    A_ptr: tl.tensor,
    inverse_ptr: tl.tensor,
    order_ptr: tl.tensor,
    S_ptr: tl.tensor,
    T_ptr: tl.tensor,
    n: tl.tensor,
    block: tl.tensor,
    first: tl.tensor,
    S_stride: tl.tensor,
    GROUP: tl.constexpr,
    SERIAL: tl.constexpr,
    ordered: tl.tensor,
) -> None:
    c = tl.program_id(0).to(tl.int64)
    _divide(
        A_ptr + c * n, inverse_ptr, order_ptr, S_ptr + c * S_stride, T_ptr + 2 * c, first, block, n,
        GROUP, SERIAL, ordered,
    )  # fmt: skip


def sweep(
    X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
) -> Tensor:
    (m, n), K, serial = X.shape, E.shape[1], block == 1
    block = _GROUP if serial else block
    # The steps after the last column only apply what is pending.
    end = (triton.cdiv(n, block) + (1 if serial else 2)) * block
    height = _PROGRAM_ROWS * triton.cdiv(m, _PROGRAM_ROWS * MOST_PROGRAMS)
    programs = 1 if m <= _ONE_PROGRAM_ROWS else triton.cdiv(m, height)
    if programs > 1:
        require_cover(X, programs, height)
    require(E.mT.is_contiguous(), "the residual is stored by columns")
    require(end < 2**31, "the places of the columns fit in 32 bits")
    stride = 1 + block + (block * block if serial else block)

    A = E.new_zeros(K, n)
    Q = E if serial else E.new_zeros(K, m)
    S, T = (E.new_zeros(shape, dtype=torch.float64) for shape in ((programs, K, stride), (K, 2)))
    places = E.new_zeros(1, dtype=torch.long) if order is None else order.contiguous()
    step: dict[str, Any] = {"A_ptr": A, "order_ptr": places, "T_ptr": T, "S_stride": stride}
    step |= {"n": n, "block": block, "GROUP": _GROUP, "SERIAL": serial}
    step["ordered"] = int(order is not None)
    rows: dict[str, Any] = {
        "X_ptr": X,
        "X_row": X.stride(0),
        "X_column": X.stride(1),
        "X_UNIT": layout_of(X).unit,
    }
    rows |= {"E_ptr": E, "Q_ptr": Q, "S_ptr": S, "m": m, "BLOCK_M": _TILE_ROWS}
    inverse = inverse_squares.contiguous()
    if programs == 1:
        launch(_sweep_kernel, K, **step, **rows, inverse_ptr=inverse, end=end)
        return A.mT
    for first in range(0, end, block):
        step["first"] = first
        launch(_update_and_dot_kernel, programs * K, **step, **rows, K=K, height=height)
        launch(_divide_kernel, K, **step, inverse_ptr=inverse, S_ptr=S.sum(0))
    return A.mT
