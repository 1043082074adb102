"""Solving the normal equations of a clear system in registers. See `_numerics/clear.py`.

The factorisation is Cholesky's pivoted elimination in Gauss-Jordan form, the "sweep operator"
(Goodnight, 1979): one rank-one update a step, and no triangular solve.

A tile holds one system, or many tiny ones along a last axis, which gives each a thread. So axes
are counted from the front. `permute` or `keep_dims` would send a tile through shared memory.
"""

import triton
import triton.language as tl

from ..._numerics import clear, error_model, rank

SAFE_SQUARES = tl.constexpr(clear.SAFE_SQUARES)
_LIKE_SQUARES = tl.constexpr(rank.LIKE_SIZE**2)
_MAGNIFIER, _GOLDEN_RATIO = tl.constexpr(clear.MAGNIFIER), tl.constexpr(clear.GOLDEN_RATIO)
# A smaller pivot would fail the test of the condition number, so its column may as well be null.
_LEAST_PIVOT = tl.constexpr(10 / error_model.GRAM_CONDITION**2)


@triton.jit
def down(v: tl.tensor) -> tl.tensor:
    return tl.expand_dims(v, 1)


@triton.jit
def across(v: tl.tensor) -> tl.tensor:
    return tl.expand_dims(v, 0)


@triton.jit
def count_of(holds: tl.tensor) -> tl.tensor:
    return tl.sum(holds.to(tl.int32), 0)


@triton.jit
def most(value: tl.tensor) -> tl.tensor:
    """Return the largest of an integer or a truth that each of the program's systems has."""
    value = value.to(tl.int32)
    if len(value.shape) > 0:
        value = tl.max(value, 0)
    return value


@triton.jit
def diagonal(G: tl.tensor, j: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(down(j) == across(j), G, 0.0), 1)


@triton.jit
def column(G: tl.tensor, is_chosen: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(across(is_chosen), G, 0.0), 1)


@triton.jit
def _add_outer(G: tl.tensor, u: tl.tensor, v: tl.tensor) -> tl.tensor:
    return tl.fma(tl.broadcast_to(down(u), G.shape), tl.broadcast_to(across(v), G.shape), G)


@triton.jit
def times(H: tl.tensor, B: tl.tensor, t: tl.tensor) -> tl.tensor:
    """Return `H B` for a symmetric H. `tl.dot` would need all of H in shared memory."""
    product = tl.zeros_like(B)
    for c in range(B.shape[1]):
        found = tl.sum(H * across(column(B, t == c)), 1)
        product = tl.where(across(t == c), down(found), product)
    return product


@triton.jit
def eliminate(
    G: tl.tensor, B: tl.tensor, rest: tl.tensor, squares: tl.tensor, j: tl.tensor, n: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Solve `G x = B`, where G's diagonal is to be `squares`, and j numbers its n columns.

    Returns the swept matrix of unit columns, the basic solution, what it leaves of the targets'
    squares `rest`, and which columns were pivots. Among those the matrix holds minus their inverse.
    Beside them it says how the others depend on them, and has the others' leftover squares.
    """
    eye, is_live = down(j) == across(j), squares > 0
    scale = tl.where(is_live, 1 / tl.sqrt(squares), 0.0)
    G, B = tl.where(eye, 1.0, G * down(scale) * across(scale)), B * down(scale)
    left = tl.where(is_live, 1.0, -1.0).to(tl.float64)  # negative once a column had its turn
    taken = squares != squares
    for _ in range(n):
        pivot, place = tl.max(left, 0, return_indices=True)
        is_pivot = j == place
        step = tl.where(pivot > _LEAST_PIVOT, -1 / pivot, 0.0)
        # G is finite unless the system is lost anyway, and a product is quicker than `column`.
        u = tl.sum(G * across(is_pivot.to(tl.float64)), 1) - is_pivot.to(tl.float64)
        b = tl.sum(tl.where(down(is_pivot), B, 0.0), 0)
        v = u * step
        G, B, rest = _add_outer(G, v, u), _add_outer(B, v, b), rest + b * b * step
        left = tl.where(is_pivot, -1.0, tl.fma(v, u, left))
        taken |= tl.where(is_pivot, step, 0.0) != 0
    # A pivot's update took its own entry to 2 - 1/d, where -1/d is wanted.
    G = tl.where(eye & down(taken), G - 2, G)
    return G, B * down(tl.where(taken, scale, 0.0)), rest, taken


@triton.jit
def check_dependencies(
    G: tl.tensor, squares: tl.tensor, taken: tl.tensor, j: tl.tensor, n: tl.tensor,
    null_square: tl.tensor, DOUBLE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Return the swept matrix without its dependencies' noise, and whether those are clear."""
    is_free = ~taken & (squares > 0)
    rounding = null_square * (1 + tl.sum(tl.where(down(taken), G * G, 0.0), 0))
    is_null = count_of(is_free & (diagonal(G, j) > rounding)) == 0
    is_dependency = (down(taken) & across(is_free)) | (down(is_free) & across(taken))
    level = tl.where(down(taken), across(rounding), down(rounding))
    G = tl.where(is_dependency & (G * G * n <= level), 0.0, G)
    takes_part = is_free | (count_of(is_dependency & (G != 0)) > 0)
    widest = tl.max(tl.where(takes_part, squares, 0.0), 0)
    is_alike = count_of(takes_part & (squares * _LIKE_SQUARES < widest)) == 0
    return G, is_alike & (is_null | DOUBLE)


@triton.jit
def to_inverse(G: tl.tensor, squares: tl.tensor, taken: tl.tensor) -> tl.tensor:
    """Return the pivots' inverse in the caller's units, and beside it the null vectors.

    A null vector's entry for its own column is 1, and is not stored.
    """
    norms = tl.sqrt(squares)
    scale = tl.where(taken, 1 / norms, norms)
    return -G * down(scale) * across(scale)


@triton.jit
def project(
    H: tl.tensor, squares: tl.tensor, taken: tl.tensor, j: tl.tensor, missing: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Return the pseudo-inverse for what `to_inverse` gave, and a mixture of the null vectors.

    This is Gram-Schmidt within one tile. `H ← (I - q qᵀ) H (I - q qᵀ)` takes a null vector q out of
    the inverse and of the later null vectors at once, and the inverse spreads into q's own place.
    """
    N: tl.constexpr = H.shape[0]
    is_free, probe = ~taken & (squares > 0), tl.zeros_like(squares)
    for _ in range(missing):
        first = tl.min(tl.where(is_free, j, N), 0)
        is_first = j == first
        q = tl.where(is_first, 1.0, tl.where(is_free, 0.0, column(H, is_first)))
        q = tl.where(first < N, q / tl.sqrt(tl.sum(q * q, 0)), 0.0)
        H = tl.where(down(is_first) | across(is_first), 0.0, H)
        w = tl.sum(H * across(q), 1)
        w = tl.sum(q * w, 0) * 0.5 * q - w
        H = _add_outer(_add_outer(H, q, w), w, q)
        turn = first * _GOLDEN_RATIO
        probe += q * (1 + turn - turn.to(tl.int32))
        is_free &= ~is_first
    return H, probe


@triton.jit
def with_dead_columns(probe: tl.tensor, squares: tl.tensor, is_column: tl.tensor) -> tl.tensor:
    return tl.where(is_column & (squares == 0), _MAGNIFIER, probe)
