"""The passes of the small solver over the weighted rows of T, the matrix turned tall.

`matrix` is T's pointer, strides and sizes, and `weights` a pointer and a stride. `targets` has the
pointers to the first row, the row stride, and a mask. Tiles are as in `elimination.py`.
"""

import triton
import triton.language as tl

from ..._numerics import clear, rank
from .elimination import SAFE_SQUARES, across, count_of, down
from .launch import tile

_SAMPLE_ROWS, _STIFF = tl.constexpr(clear.SAMPLE_ROWS), tl.constexpr(rank.STIFF)
# Stands for a square that underflows, so that only zeros add up to zero.
_TRACE = tl.constexpr(2.0**-1000)


@triton.jit
def places(COUNT: tl.constexpr, LANES: tl.constexpr) -> tl.tensor:
    place = tl.arange(0, COUNT)
    if LANES > 1:
        place = down(place)
    return place


@triton.jit
def _widened(x: tl.tensor) -> tl.tensor:
    """Triton 3.6 and 3.7 compile a float64 dot of widened halves only if a sum hides them."""
    if x.dtype.primitive_bitwidth < 32 and len(x.shape) == 2:
        x = tl.sum(x.to(tl.float32)[:, :, None], 2)
    return x.to(tl.float64)


@triton.jit
def _weighted(x: tl.tensor, weights: tl.tuple, place: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Return x in double precision, times the roots of the weights at these places."""
    wide = _widened(x)
    if len(weights) > 0:
        w = _widened(tl.load(weights[0] + place * weights[1], place < size, 0.0))
        root = tl.sqrt(w)  # NaN for a bad weight, so the system is declined
        if x.dtype != tl.float64:  # which has no probe to notice a column that underflows
            root = tl.where(root * SAFE_SQUARES < 1, 1 / SAFE_SQUARES, root)
        wide = tl.where(w == 0, 0.0, wide * root)
    return wide


@triton.jit
def _panel(
    matrix: tl.tuple, weights: tl.tuple, rows: tl.tensor, j: tl.tensor,
    UNIT: tl.constexpr, VECTOR: tl.constexpr, WIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    T_ptr, T_row, T_column, m, n = matrix
    if len(j.shape) > 1:
        pointers = T_ptr + down(rows) * T_row + across(j) * T_column
        mask = down(rows < m) & across(j < n)
    else:
        pointers, mask = tile(T_ptr, T_row, T_column, UNIT, VECTOR, rows, m, j, n)
    x = tl.load(pointers, mask, 0.0)
    return _weighted(x, weights, across(j), n) if WIDE else _weighted(x, weights, down(rows), m)


@triton.jit
def target_rows(targets: tl.tuple, weights: tl.tuple, rows: tl.tensor, m: tl.tensor) -> tl.tensor:
    Y_ptr, Y_row, is_target = targets
    y = tl.load(across(Y_ptr) + down(rows) * Y_row, down(rows < m) & across(is_target), 0.0)
    return _weighted(y, weights, down(rows), m)


@triton.jit
def squared(y: tl.tensor) -> tl.tensor:
    return tl.where(y == 0, 0.0, y * y + _TRACE)


@triton.jit
def _add_products(total: tl.tensor, a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """Return `total + aᵀ b`."""
    if len(a.shape) > 2:
        total += tl.sum(tl.expand_dims(a, 2) * down(b), 0)
    else:
        total = tl.dot(tl.trans(a), b, total, input_precision="ieee", out_dtype=tl.float64)
    return total


@triton.jit
def _product(a: tl.tensor, z: tl.tensor) -> tl.tensor:
    if len(a.shape) > 2:
        product = tl.sum(tl.expand_dims(a, 2) * across(z), 1)
    else:
        product = tl.dot(a, z, input_precision="ieee", out_dtype=tl.float64)
    return product


@triton.jit
def zeros(ROWS: tl.constexpr, COLUMNS: tl.constexpr, LANES: tl.constexpr) -> tl.tensor:
    return tl.zeros((ROWS, COLUMNS, LANES) if LANES > 1 else (ROWS, COLUMNS), tl.float64)


@triton.jit
def gram(
    matrix: tl.tuple, targets: tl.tuple, weights: tl.tuple, span: tl.tuple,
    N: tl.constexpr, K: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
    UNIT: tl.constexpr, VECTOR: tl.constexpr, WIDE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Return `Tᵀ T` over a span of rows, and for a tall system `Tᵀ Y` and the squares of Y."""
    G, B, squares = zeros(N, N, LANES), zeros(N, K, LANES), zeros(ROWS, K, LANES)
    for panel in range(span[0], span[1]):
        rows = panel * ROWS + places(ROWS, LANES)
        a = _panel(matrix, weights, rows, places(N, LANES), UNIT, VECTOR, WIDE)
        G = _add_products(G, a, a)
        if not WIDE:
            y = target_rows(targets, weights, rows, matrix[3])
            B, squares = _add_products(B, a, y), squares + squared(y)
    return G, B, tl.sum(squares, 0)


@triton.jit
def gradient(
    matrix: tl.tuple, targets: tl.tuple, weights: tl.tuple, span: tl.tuple,
    x: tl.tensor, step: tl.tensor, ROWS: tl.constexpr, LANES: tl.constexpr,
    UNIT: tl.constexpr, VECTOR: tl.constexpr, WIDE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """With `E = Y - T (x + step)`, return `Tᵀ E` and the squares of E. If it is wide, Y is 0."""
    g, squares = tl.zeros_like(x), zeros(ROWS, x.shape[1], LANES)
    for panel in range(span[0], span[1]):
        rows = panel * ROWS + places(ROWS, LANES)
        a = _panel(matrix, weights, rows, places(x.shape[0], LANES), UNIT, VECTOR, WIDE)
        if WIDE:  # rounded as `expand` does, so that the step mends that rounding too
            e = -(_product(a, x) + _product(a, step))
        else:
            e = target_rows(targets, weights, rows, matrix[3]) - _product(a, x + step)
        g, squares = _add_products(g, a, e), squares + e * e
    return g, tl.sum(squares, 0)


@triton.jit
def expand(
    matrix: tl.tuple, solution: tl.tuple, weights: tl.tuple, span: tl.tuple,
    z: tl.tensor, step: tl.tensor, ROWS: tl.constexpr, LANES: tl.constexpr,
    UNIT: tl.constexpr, VECTOR: tl.constexpr, DOUBLE: tl.constexpr,
) -> None:  # fmt: skip
    """Store `T (z + step)`, the solution of a wide system. It is addressed as targets are."""
    x_ptr, x_row, is_target = solution
    for panel in range(span[0], span[1]):
        rows = panel * ROWS + places(ROWS, LANES)
        a = _panel(matrix, weights, rows, places(z.shape[0], LANES), UNIT, VECTOR, True)
        x = _product(a, z)
        if DOUBLE:
            x += _product(a, step)
        store(across(x_ptr) + down(rows) * x_row, x, down(rows < matrix[3]) & across(is_target))


@triton.jit
def store(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Narrow by way of float32, since not every GPU converts from float64 to a half type."""
    if pointers.dtype.element_ty != tl.float64:
        values = values.to(tl.float32)
    tl.store(pointers, values, mask)


@triton.jit
def has_even_rows(
    matrix: tl.tuple, weights: tl.tuple, total: tl.tensor, is_square: tl.tensor,
    N: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr, WIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """See `clear.has_even_rows`. `total` is the sum of T's squares."""
    m = matrix[3]
    stride = m // _SAMPLE_ROWS | 1
    rows, light = tl.zeros_like(total).to(tl.int32), tl.zeros_like(total).to(tl.int32)
    for top in range(0, tl.cdiv(m, stride), ROWS):
        chosen = (top + places(ROWS, LANES)) * stride
        a = _panel(matrix, weights, chosen, places(N, LANES), -1, 1, WIDE)
        squares = tl.sum(a * a, 1)
        rows += count_of(squares > 0)
        light += count_of((squares > 0) & (squares * m * _STIFF * _STIFF < total))
    return light * tl.where(is_square != 0, m, 2) < rows
