"""Least squares with a short side of up to 128, in float64, with nothing left for the host to do.

A job is one system and one block of its targets. One program does all of a short job. A long one
goes through the same kernel in stages, with its rows shared among programs and a sum in between:

    REDUCE, sum, FINISH    the Gram matrix, and the solution
    MEASURE, sum, REFINE   for float64 data, a step of iterative refinement
    EXPAND                 for a wide system, `x = Aᵀ z`

Float64 data has one more target, of zeros, whose solution starts as a probe of the directions that
were dropped. Its refined residual shows whether they are null, which the Gram matrix cannot.

A target that is not solved gets NaN; see `_numerics/clear.py` for when.
"""

import triton
import triton.language as tl

from ..._numerics import clear, error_model
from . import elimination, panels
from .elimination import SAFE_SQUARES, across, count_of, down, most
from .launch import kernel

WHOLE, REDUCE, FINISH, MEASURE, REFINE, EXPAND = map(tl.constexpr, range(6))
_LOSSLESS = tl.constexpr(error_model.LOSSLESS_GRAM_CONDITION**2)
_USABLE = tl.constexpr(error_model.GRAM_CONDITION**2)
_MOST_INFLATION = tl.constexpr(clear.MOST_INFLATION)
# Each step of refinement gains a factor of eps cond². One is enough for a lossless Gram matrix.
_MOST_STEPS = tl.constexpr(3)


@triton.jit
def _finish(
    G: tl.tensor, B: tl.tensor, rest: tl.tensor, penalty: tl.tensor, limits: tl.tuple,
    matrix: tl.tuple, weights: tl.tuple, ROWS: tl.constexpr, LANES: tl.constexpr,
    WIDE: tl.constexpr, DOUBLE: tl.constexpr, USABLE: tl.constexpr,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """Return the pseudo-inverse, the solution, its residual, the rank, and the Gram diagonal.

    The rank is -1 unless the matrix is clear. The last value tells whether it is also lossless.
    """
    N: tl.constexpr = G.shape[0]
    K: tl.constexpr = B.shape[1]
    clear_below, null_square, is_square, is_known = limits
    j, t, n = panels.places(N, LANES), panels.places(K, LANES), matrix[4]
    squares = elimination.diagonal(G, j)
    total = tl.sum(squares, 0)
    squares += tl.where(j < n, penalty, 0.0)
    is_safe = (rest == 0) | ((rest * SAFE_SQUARES * SAFE_SQUARES > 1) & (rest < 2.0**900))

    G, x, rest, taken = elimination.eliminate(G, B, rest, squares, j, n)
    inverse = tl.where(taken, -elimination.diagonal(G, j), 0.0)
    inflation, rank = tl.sum(inverse, 0), count_of(taken)
    spread = tl.max(squares, 0) * tl.sum(tl.where(taken, inverse / squares, 0.0), 0)
    in_range = (squares == 0) | ((squares * SAFE_SQUARES > 1) & (squares < SAFE_SQUARES))
    is_clear = (count_of(~in_range) == 0) & (penalty >= 0) & (spread < clear_below)
    is_clear &= inflation <= USABLE
    missing = count_of(~taken & (squares > 0))
    is_plain = (missing == 0) & (inflation <= _LOSSLESS)
    if most(~is_plain) > 0:
        is_even = panels.has_even_rows(matrix, weights, total, is_square, N, ROWS, LANES, WIDE)
        G, is_null = elimination.check_dependencies(G, squares, taken, j, n, null_square, DOUBLE)
        is_null &= (penalty == 0) & (inflation <= (n * _MOST_INFLATION if DOUBLE else _LOSSLESS))
        is_clear &= is_plain | (is_even & ((missing == 0) | is_null))

    probe = tl.zeros_like(squares)
    if DOUBLE or most(missing) > 0:
        G = elimination.to_inverse(G, squares, taken)
        G, probe = elimination.project(G, squares, taken, j, most(missing))
    if most(missing) > 0:
        x = tl.where(missing > 0, elimination.times(G, B, t), x)
    rest -= penalty * tl.sum(x * x, 0)
    x = tl.where(across(is_safe) | (is_known != 0), x, float("nan"))
    if DOUBLE:
        x = tl.where(
            across(t == K - 1), down(elimination.with_dead_columns(probe, squares, j < n)), x
        )
    rank = tl.where(is_clear | (is_known != 0), rank, -1)
    return G, x, rest, rank, squares, inflation <= _LOSSLESS


@triton.jit
def _refine(
    H: tl.tensor, x: tl.tensor, step: tl.tensor, g: tl.tensor, rest: tl.tensor,
    penalty: tl.tensor, t: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Return a better `step`, and the squared residual there, from those at `x + step`."""
    pull = tl.where(penalty == 0, 0.0, penalty * (x + step))
    change = elimination.times(H, g - pull, t)
    return step + change, rest - tl.sum(change * (g + pull + penalty * change), 0)


@triton.jit
def _record(start: tl.tensor, N: tl.constexpr, K: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return pointers to an N x N tile, an N x K tile and K values, stored in reverse order."""
    j, t = tl.arange(0, N), tl.arange(0, K)
    square = start + K + N * K + down(j) * N + across(j)
    return square, start + K + down(j) * K + across(t), start + t


@triton.jit
def _as_product(tile: tl.tensor, n: tl.tensor) -> tl.tensor:
    """Add a product of zeros, which deals the tile out to the threads in squares.

    As loaded, each thread has a strip of it, and so would hold most of every vector too.
    """
    zero = (n < 0).to(tl.float64)
    left, right = panels.zeros(tile.shape[0], 16, 1), panels.zeros(16, tile.shape[1], 1)
    return tl.dot(left + zero, right + zero, tile, input_precision="ieee", out_dtype=tl.float64)


@kernel
def solve_kernel(
    T_ptr: tl.tensor, Y_ptr: tl.tensor, W_ptr: tl.tensor, ridge_ptr: tl.tensor, x_ptr: tl.tensor,
    residuals_ptr: tl.tensor, rank_ptr: tl.tensor, decision_ptr: tl.tensor, status_ptr: tl.tensor,
    scratch_ptr: tl.tensor, ridge: tl.float64, smallest: tl.float64,
    has_rank: tl.int32, has_decision: tl.int32, has_status: tl.int32, is_known: tl.int32,
    T_item: tl.int64, T_row: tl.int64, T_column: tl.int64,
    Y_item: tl.int64, Y_row: tl.int64, Y_column: tl.int64,
    W_item: tl.int64, W_row: tl.int64, ridge_item: tl.int64,
    count: tl.int64, m: tl.int64, n: tl.int32, k: tl.int64, parts: tl.int32, height: tl.int64,
    clear_below: tl.float64, clear_below_penalised: tl.float64, null_square: tl.float64,
    is_square: tl.int32, has_residuals: tl.int32, largest: tl.float64,
    STAGE: tl.constexpr, N: tl.constexpr, K: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
    UNIT: tl.constexpr, VECTOR: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """T is `m x n`. A job has `parts` programs of `height` panels, in the stages that share rows.

    A solution's norm must lie between `smallest` and `largest`. `status` is set to 1 in its first
    place if any target is not solved, and in its second if any rank is deficient. With `is_known`
    an earlier launch has found the matrices clear.
    """
    DOUBLE: tl.constexpr = T_ptr.dtype.element_ty == tl.float64
    WIDTH: tl.constexpr = K - 1 if DOUBLE else K
    SIZE: tl.constexpr = N * N + N * K + K
    job, part = tl.program_id(0).to(tl.int64), 0
    if STAGE == REDUCE or STAGE == MEASURE or STAGE == EXPAND:  # noqa: SIM109
        job, part = job // parts, job % parts
    blocks = tl.cdiv(k, WIDTH)
    item, block, is_own = job // blocks, job % blocks, True
    if LANES > 1:  # Threads past the batch's end repeat its last system.
        item = item * LANES + tl.arange(0, LANES)
        item, is_own = tl.minimum(item, count - 1), item < count
    j, t = panels.places(N, LANES), panels.places(K, LANES)
    target = block * WIDTH + t
    is_target = (t < WIDTH) & (target < k) & is_own
    span = part * height, tl.minimum((part + 1) * height, tl.cdiv(m, ROWS))
    matrix = T_ptr + item * T_item, T_row, T_column, m, n
    targets = Y_ptr + item * Y_item + target * Y_column, Y_row, is_target
    weights = () if W_ptr is None else (W_ptr + item * W_item, W_row)
    solution = x_ptr + item * (m if WIDE else n) * k + target, k, is_target
    penalty = tl.zeros_like(item).to(tl.float64) + ridge
    if ridge_ptr is not None:
        penalty = tl.load(ridge_ptr + item * ridge_item).to(tl.float64)

    if STAGE != WHOLE:
        # A job's scratch has a record for each part, one for their sum, and two for its state.
        own = scratch_ptr + job * (parts + 3) * SIZE
        G_part, B_part, rest_part = _record(own + part * SIZE, N, K)
        own += parts * SIZE
        G_sum, B_sum, rest_sum = _record(own, N, K)
        H_kept, x_kept, _ = _record(own + SIZE, N, K)
        _, step_kept, _ = _record(own + 2 * SIZE, N, K)
        rank_kept, squares_kept = own + SIZE, own + 3 * SIZE - N + j

    if STAGE == WHOLE or STAGE == REDUCE:  # noqa: SIM109
        G, B, rest = panels.gram(
            matrix, targets, weights, span, N, K, ROWS, LANES, UNIT, VECTOR, WIDE
        )
    if STAGE == REDUCE:
        tl.store(G_part, G)
        tl.store(B_part, B)
        tl.store(rest_part, rest)
    if STAGE == FINISH:
        G, B, rest = (
            _as_product(tl.load(G_sum), n),
            _as_product(tl.load(B_sum), n),
            tl.load(rest_sum),
        )
    y = 0.0
    if WIDE:
        y = panels.target_rows(targets, weights, j, n)
        B, rest = y, tl.sum(panels.squared(y), 0)
    if STAGE == WHOLE or STAGE == FINISH:  # noqa: SIM109
        bound = tl.where(penalty > 0, clear_below_penalised, clear_below)
        H, x, rest, rank, squares, is_lossless = _finish(
            G, B, rest, penalty, (bound, null_square, is_square, is_known), matrix, weights,
            ROWS, LANES, WIDE, DOUBLE, _LOSSLESS if DOUBLE and STAGE == FINISH else _USABLE,
        )  # fmt: skip
    elif STAGE != REDUCE:
        x = tl.load(x_kept)
    step = panels.zeros(N, K, LANES)

    if DOUBLE and STAGE == WHOLE:
        for _round in range(tl.where(most(~is_lossless) > 0, _MOST_STEPS, 1)):
            g, rest = panels.gradient(
                matrix, targets, weights, span, x, step, ROWS, LANES, UNIT, VECTOR, WIDE
            )
            step, rest = _refine(H, x, step, g + y, rest, penalty, t)
    if DOUBLE and STAGE == FINISH:
        tl.store(H_kept, H)
        tl.store(x_kept, x)
        tl.store(rank_kept, rank.to(tl.float64))
        tl.store(squares_kept, squares)
    if STAGE == MEASURE:
        g, rest = panels.gradient(
            matrix, targets, weights, span, x, step, ROWS, LANES, UNIT, VECTOR, WIDE
        )
        tl.store(B_part, g)
        tl.store(rest_part, rest)
    if STAGE == REFINE:
        g, rest = tl.load(B_sum), tl.load(rest_sum)
        step, rest = _refine(_as_product(tl.load(H_kept), n), x, step, g + y, rest, penalty, t)
        rank, squares = tl.load(rank_kept).to(tl.int32), tl.load(squares_kept)

    if STAGE == WHOLE or (REFINE if DOUBLE else FINISH) == STAGE:
        scaled = x * down(tl.sqrt(squares))
        scaled = tl.sum(scaled * scaled, 0)
        if DOUBLE:
            is_real = (t == WIDTH) & ~(rest <= null_square * scaled)
            rank = tl.where((count_of(is_real) > 0) & (is_known == 0), -1, rank)
        # In double precision the ranges of the squares already bound the solution's.
        norm = tl.sum(x * (y - penalty * x if WIDE else x), 0)
        fits = norm == norm if DOUBLE else norm < largest * largest
        size, unit = (norm, m) if WIDE else (scaled, tl.sum(squares, 0))
        is_solved = (rank >= 0) & fits & ~((size > 0) & (size < smallest * smallest * unit))
        step = tl.where(across(is_solved), step, float("nan"))
        if not DOUBLE:
            x += step

        rest = tl.where(is_solved, tl.maximum(rest, 0.0), float("nan"))
        panels.store(residuals_ptr + item * k + target, rest, is_target & (has_residuals != 0))
        is_first = (block == 0) & is_own
        tl.store(rank_ptr + item, tl.maximum(rank, 0), is_first & (has_rank != 0))
        tl.store(decision_ptr + 2 * item, tl.maximum(rank, 0), is_first & (has_decision != 0))
        tl.store(decision_ptr + 2 * item + 1, 1, is_first & (has_decision != 0))
        # Programs may race here, but all write the same value.
        tl.store(status_ptr, 1, has_status * most(count_of(is_target & ~is_solved)) > 0)
        tl.store(status_ptr + 1, 1, has_status * most(rank < n) > 0)
        if not WIDE:
            pointers = across(solution[0]) + down(j) * k
            panels.store(pointers, x + step, down(j < n) & across(is_target))
        elif STAGE != WHOLE:
            tl.store(step_kept if DOUBLE else x_kept, step if DOUBLE else x)

    if DOUBLE and STAGE == EXPAND:
        step = tl.load(step_kept)
    if WIDE and (STAGE == WHOLE or STAGE == EXPAND):  # noqa: SIM109
        panels.expand(matrix, solution, weights, span, x, step, ROWS, LANES, UNIT, VECTOR, DOUBLE)


@kernel
def sum_kernel(
    scratch_ptr: tl.tensor, parts: tl.int32, length: tl.int32,
    SIZE: tl.constexpr, PARTS: tl.constexpr, PLACES: tl.constexpr,
) -> None:  # fmt: skip
    """Add up the first `length` values of each job's records, in a fixed order."""
    program, runs = tl.program_id(0).to(tl.int64), tl.cdiv(length, PLACES)
    place = program % runs * PLACES + tl.arange(0, PLACES)
    start = scratch_ptr + program // runs * (parts + 3) * SIZE + place
    total = tl.zeros((PARTS, PLACES), tl.float64)
    for first in range(0, parts, PARTS):
        part = first + tl.arange(0, PARTS)
        mask = down(part < parts) & across(place < length)
        total += tl.load(across(start) + down(part) * SIZE, mask, 0.0)
    tl.store(start + parts * SIZE, tl.sum(total, 0), place < length)
